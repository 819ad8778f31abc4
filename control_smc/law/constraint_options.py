"""Constraint options other than input limits: rate limit, output limits, wrapping and extra inputs."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import (
    broadcast_to_channels,
    is_vector,
    order_by_label,
    parse_array,
    parse_indices,
    parse_integer,
    parse_number,
    parse_positive_number,
)
from ..errors import DesignError
from ..formatting import format_numbers, format_single_line
from ..plant.model import AnyModel
from ..type_aliases import Array

MAX_REFERENCE_ORDER = 6
type OutputLimits = Mapping[int, ArrayLike] | Mapping[str, ArrayLike] | Mapping[int | str, ArrayLike]
type Wrap = Mapping[int, float] | Mapping[str, float] | Mapping[int | str, float]


@dataclass(frozen=True)
class ConstraintOptions:
    """The validated options, in the user's units. Outputs are identified by index."""

    rate_limit: tuple[float, ...] | None = None  # One value per input.
    output_limits: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    wrap: Mapping[int, float] = field(default_factory=dict)
    reference_order: int = 0
    # Maps each measured disturbance's index among the disturbance inputs to its label, in the order of r.
    feedforward: Mapping[int, str] = field(default_factory=dict)
    preview: float = 0.0  # The preview time. In a request, True selects it automatically.

    def to_keywords(self) -> dict[str, object]:
        """Return the keyword arguments that reproduce these options, omitting defaults."""
        return {name: value for name, value in vars(self).items() if value}

    def describe_options(self, outputs: Sequence[str]) -> list[str]:
        """Return one line of description per active option. `outputs` holds the output labels."""
        lines = [] if self.rate_limit is None else [f"rate limit {format_numbers(self.rate_limit)}"]
        for index, (lower, upper) in self.output_limits.items():
            lines.append(f"keeps {format_single_line(outputs[index])} from {lower:g} to {upper:g}")
        lines += [
            f"{format_single_line(outputs[index])} wraps every {period:g}"
            for index, period in self.wrap.items()
        ]
        if self.reference_order:
            lines.append(f"takes the derivatives of r up to order {self.reference_order}")
        if self.preview:
            lines.append(f"takes r at t + {self.preview:g} (preview)")
        if self.feedforward:
            lines.append(f"feeds forward {', '.join(map(format_single_line, self.feedforward.values()))}")
        return lines


class SignalLabels(NamedTuple):
    """The labels of a controller's signals, where they are not those of a plant model."""

    input_labels: Sequence[str]
    output_labels: Sequence[str]
    disturbance_labels: Sequence[str] = ()


def parse_constraint_options(
    plant: AnyModel | SignalLabels,
    *,
    rate_limit: object = None,
    output_limits: object = None,
    wrap: object = None,
    reference_order: object = 0,
    feedforward: object = None,
    preview: object = False,
) -> ConstraintOptions:
    """Validate the options against the labels of `plant`."""
    outputs = plant.output_labels
    bounds = {
        index: _parse_output_bounds(value, outputs[index])
        for index, value in _parse_output_mapping(
            outputs, output_limits, "output_limits", "(lower, upper)"
        ).items()
    }
    periods = {
        index: parse_positive_number(value, f"the period of {outputs[index]!r} in wrap")
        for index, value in _parse_output_mapping(outputs, wrap, "wrap", "its period").items()
    }
    bounds = {index: pair for index, pair in bounds.items() if np.isfinite(pair).any()}
    if conflicts := set(bounds) & set(periods):
        raise DesignError(
            f"{outputs[min(conflicts)]!r} is in both wrap and output_limits, but a wrapped angle has no "
            "bounds; remove it from one of them"
        )
    order = parse_integer(reference_order, "reference_order", 0, MAX_REFERENCE_ORDER)
    rate_limit = order_by_label(rate_limit, plant.input_labels, "rate_limit", np.inf)
    measured = _parse_feedforward(feedforward, plant.disturbance_labels)
    return ConstraintOptions(
        _parse_rate_limit(rate_limit, len(plant.input_labels)),
        bounds,
        periods,
        order,
        measured,
        _parse_preview(preview, order),
    )


def _parse_preview(value: object, reference_order: int) -> float:
    preview = bool(value) if isinstance(value, bool | np.bool_) else parse_number(value, "preview")
    if preview < 0:
        raise DesignError(f"preview is {preview:g}; pass True, False or a non-negative time")
    if preview and not reference_order:
        raise DesignError(
            f"preview={preview} needs the derivatives of r, but reference_order is 0; specify reference_order"
        )
    return preview


def _parse_feedforward(value: object, disturbances: Sequence[str]) -> dict[int, str]:
    if value is None or (isinstance(value, Sized) and not len(value)):
        return {}
    if not disturbances:
        raise DesignError(
            f"feedforward={value!r:.40} must name disturbance inputs, but this plant has only actuators; "
            "add the disturbance to the model, and name the actuators with Plant(sys, inputs=[...])"
        )
    indices = parse_indices(disturbances, value, "feedforward", "input that disturbs the plant")
    return {index: disturbances[index] for index in indices}


def _parse_rate_limit(value: object, input_count: int) -> tuple[float, ...] | None:
    if value is None:
        return None
    rates = parse_array(value, "rate_limit", kinds="iuf", finite=False)
    if not is_vector(rates) or not rates.size or rates.min() <= 0:
        raise DesignError(
            f"rate_limit is {rates.tolist()!r:.60}; pass the maximum absolute change of u per unit of "
            "time: one positive number, or one per input"
        )
    rates = broadcast_to_channels(rates.ravel(), input_count, "rate_limit")
    return tuple(rates.tolist()) if np.isfinite(rates).any() else None


def _parse_output_mapping(
    outputs: Sequence[str], value: object, name: str, value_description: str
) -> dict[int, object]:
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise DesignError(
            f"{name} is {value!r:.40}; pass a dict from an output's label or index to {value_description}"
        )
    indices = parse_indices(outputs, list(value), name, "output")
    return dict(sorted(zip(indices, value.values(), strict=True)))


def _parse_output_bounds(value: object, label: str) -> tuple[float, float]:
    name = f"the entry of output_limits for {label!r}"
    pair: Array = parse_array(value, name, kinds="iuf", finite=False).ravel()
    if pair.size != 2 or pair[0] >= pair[1]:
        raise DesignError(
            f"{name} is {pair.tolist()!r:.60}; pass (lower, upper) with lower below upper, and infinity "
            "for an unbounded side"
        )
    return float(pair[0]), float(pair[1])
