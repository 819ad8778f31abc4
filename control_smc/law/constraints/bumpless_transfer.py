"""Bumpless transfer from an input allocation that differs from the law's own."""

from ..augmentation import LawAugmentation
from ..law import Law
from .governor.prediction import BUMPLESS_TRANSFER_TIME, compute_decay_factor


def with_bumpless_transfer(law: Law, mean_time: float) -> Law:
    """Add an offset to the demand that starts as the allocation difference and decays exponentially.

    `mean_time` is the reference model's mean response time, in samples.
    """
    augmentation = LawAugmentation(law, states={"transfer_offset": law.input_count})
    transfer_offset = augmentation.new["transfer_offset"]
    update = {"transfer_offset": compute_decay_factor(BUMPLESS_TRANSFER_TIME * mean_time) * transfer_offset}
    return augmentation.build_law(update=update, demand=augmentation.demand + transfer_offset)
