"""The labels of a law's references."""

from collections.abc import Sequence

from ..plant.tracking.tracked_outputs import make_reference_labels


def build_trajectory_labels(tracked_count: int, order: int) -> list[str]:
    """Return the labels ``r[i]``, then ``dr[i]``, ``d2r[i]`` and so on."""
    prefixes = ["", "d", *(f"d{power}" for power in range(2, order + 1))][: order + 1]
    return [prefix + label for prefix in prefixes for label in make_reference_labels(tracked_count)]


def count_reference_inputs(labels: Sequence[str]) -> int:
    """Return the number of trailing inputs with reference labels. At least one input must remain for y."""
    if "r[0]" not in labels[1:]:
        return 0
    trailing = list(labels[labels.index("r[0]") :])
    tracked_count = sum(label.startswith("r[") for label in trailing)
    return len(trailing) * (
        trailing == build_trajectory_labels(tracked_count, len(trailing) // tracked_count - 1)
    )
