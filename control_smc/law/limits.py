"""Actuator options: limits on u, and the computational delay."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import broadcast_to_channels, is_vector, parse_array, parse_integer
from ..errors import DesignError, warn
from ..formatting import format_numbers
from ..type_aliases import Array
from .box_saturation import Box, create_unbounded_box, is_unbounded
from .element import Element

MAX_DELAY = 100
MAX_QUEUE_LENGTH = 5000  # The stability check takes time cubic in the queue length.
LIMIT_FORMS_HINT = "pass one positive number for symmetric limits on all inputs, or a pair (lower, upper)"


class Limit(ABC):
    """A set to which the absolute input u is constrained."""

    @abstractmethod
    def build_element(self, equilibrium_input: Array) -> Element:
        """Return the saturation onto this set, acting on deviations from `equilibrium_input`.

        The set must contain `equilibrium_input`.
        """

    def permute_inputs(self, order: Array) -> Self:
        """Return the same limit for the inputs permuted by `order`."""
        return self


@dataclass(frozen=True, eq=False, repr=False)
class Bounds(Limit):
    lower: Array
    upper: Array

    def __repr__(self) -> str:
        return f"({self.lower.tolist()}, {self.upper.tolist()})"

    def build_element(self, equilibrium_input: Array) -> Box:
        lower = broadcast_to_channels(self.lower, len(equilibrium_input), "the lower bound in limits")
        upper = broadcast_to_channels(self.upper, len(equilibrium_input), "the upper bound in limits")
        if (lower > equilibrium_input).any() or (upper < equilibrium_input).any() or (lower == upper).any():
            pairs, hint = np.array([lower, upper]), "such as ([-2, -3], [2, 3])"
            if _is_valid_per_input(pairs, equilibrium_input):
                hint = f"so for one pair for each input write {_format_transposed(list(pairs))}"
            raise DesignError(
                f"limits reads as lower bounds {lower.tolist()} and upper bounds {upper.tolist()}, which do "
                f"not enclose the operating point u = {format_numbers(equilibrium_input)}; "
                f"{LIMIT_FORMS_HINT}, {hint}. Plant(sys, operating_point=...) sets another operating point"
            )
        below, above = lower - equilibrium_input, upper - equilibrium_input
        # Adding the equilibrium input back must not round to a value outside a bound.
        below = np.where(equilibrium_input + below < lower, np.nextafter(below, 0), below)
        return Box(below, np.where(equilibrium_input + above > upper, np.nextafter(above, 0), above))

    def permute_inputs(self, order: Array) -> Self:
        return type(self)(*(np.broadcast_to(bound, len(order))[order] for bound in (self.lower, self.upper)))


type LimitsLike = ArrayLike | tuple[ArrayLike, ArrayLike] | Limit


class ActuatorOptions(NamedTuple):
    limits: Limit | None
    element: Element
    delay: int


def parse_actuator_options(
    limits: object, delay: object, equilibrium_input: Array, feedthrough: bool = False
) -> ActuatorOptions:
    """Validate `limits` and `delay`. A plant with `feedthrough` needs a delay of at least one sample."""
    delay_samples = (
        int(feedthrough) if delay is None else parse_integer(delay, "delay (in samples)", 0, MAX_DELAY)
    )
    if feedthrough and not delay_samples:
        raise DesignError(
            "D is not zero, so with delay=0 u and y would form an algebraic loop; specify delay=1 or more"
        )
    if delay_samples * len(equilibrium_input) > MAX_QUEUE_LENGTH:
        raise DesignError(
            f"delay={delay_samples} on {len(equilibrium_input)} inputs needs "
            f"{delay_samples * len(equilibrium_input)} states, and the limit is {MAX_QUEUE_LENGTH}; "
            f"increase dt, so that the delay is at most {MAX_QUEUE_LENGTH // len(equilibrium_input)} samples"
        )
    limit = parse_limits(limits)
    _warn_if_ambiguous(limits, limit, equilibrium_input)
    element = (
        create_unbounded_box(len(equilibrium_input))
        if limit is None
        else limit.build_element(equilibrium_input)
    )
    return ActuatorOptions(None if is_unbounded(element) else limit, element, delay_samples)


def parse_limits(limits: object) -> Limit | None:
    if limits is None or isinstance(limits, Limit):
        return limits
    if not isinstance(limits, list | tuple):
        array = parse_array(limits, "limits", kinds="iuf", finite=False)
        if array.size == 1:
            return Bounds(-array.ravel(), array.flatten())
        limits = array.ravel() if is_vector(array) else array
    pair = cast(Sequence[ArrayLike], limits)
    if len(pair) != 2:
        hint = (
            f". For one pair for each input, write {_format_transposed(pair)}"
            if _is_pair_sequence(pair)
            else ""
        )
        raise DesignError(f"limits has {len(pair)} entries; {LIMIT_FORMS_HINT}{hint}")
    return Bounds(parse_bound(pair[0], "lower"), parse_bound(pair[1], "upper"))


def parse_bound(value: object, side: str) -> Array:
    bound = parse_array(value, f"the {side} bound in limits", kinds="iuf", finite=False)
    if not is_vector(bound):
        raise DesignError(
            f"the {side} bound in limits has shape {bound.shape}; pass a scalar, or one value per input"
        )
    return bound.flatten()


def _is_pair_sequence(entries: Sequence[ArrayLike]) -> bool:
    return len(entries) > 0 and all(np.shape(np.asarray(entry, object)) == (2,) for entry in entries)


def _format_transposed(pairs: Sequence[ArrayLike]) -> str:
    return f"limits={tuple(parse_array(pairs, 'limits', finite=False).T.tolist())}"


def _is_valid_per_input(pairs: Array, equilibrium_input: Array) -> bool:
    """Return whether the rows of `pairs` are valid limits as one (lower, upper) per input."""
    if pairs.shape != (len(equilibrium_input), 2):
        return False
    return bool(
        (
            (pairs[:, 0] <= equilibrium_input)
            & (equilibrium_input <= pairs[:, 1])
            & (pairs[:, 0] < pairs[:, 1])
        ).all()
    )


def _warn_if_ambiguous(user_limits: object, limit: Limit | None, equilibrium_input: Array) -> None:
    """Warn if 2 x 2 limits are also valid transposed, unless they are a tuple of two lists or arrays."""
    if (
        isinstance(user_limits, Limit)
        or not isinstance(limit, Bounds)
        or len(limit.lower) != len(limit.upper)
    ):
        return
    pairs = np.array([limit.lower, limit.upper])
    is_documented_form = isinstance(user_limits, tuple) and not isinstance(user_limits[0], tuple)
    if (
        not is_documented_form
        and _is_valid_per_input(pairs, equilibrium_input)
        and _is_valid_per_input(pairs.T, equilibrium_input)
        and pairs[0, 1] != pairs[1, 0]
    ):
        warn(
            f"limits reads as lower bounds {limit.lower.tolist()} and upper bounds {limit.upper.tolist()}. "
            f"If you meant one pair for each input, write {_format_transposed(list(pairs))}; otherwise write "
            f"{_format_transposed(list(pairs.T))}"
        )
