"""The block of a gain-scheduled controller."""

from collections.abc import Sequence

import control as ct
from numpy.typing import ArrayLike

from ..arguments import copy_read_only, parse_number
from ..errors import DesignError
from ..formatting import format_numbers, format_single_line
from ..law.assembly import schedule_interpolation
from ..law.element import Region
from ..type_aliases import Array
from .block import LawBlock


class ScheduledController(LawBlock):
    """A discrete ``control.NonlinearIOSystem``, made by `scheduled_controller`.

    Attributes
    ----------
    controllers : tuple
    points : ndarray
        Both in ascending order of the points.
    by : str or None
        The label of the scheduling output. If it is None, the last input is ``schedule``.

    See Also
    --------
    scheduled_controller
    """

    def __init__(
        self,
        controllers: Sequence[ct.NonlinearIOSystem],
        schedule: schedule_interpolation.LawSchedule,
        measured: Sequence[str],
        name: str | None,
    ) -> None:
        super().__init__(
            schedule_interpolation.build_scheduled_law(schedule),
            measured,
            controllers[schedule.base_index].output_labels,
            name,
        )
        self._controllers, self._schedule = tuple(controllers), schedule

    @property
    def controllers(self) -> tuple[ct.NonlinearIOSystem, ...]:
        return self._controllers

    @property
    def points(self) -> Array:
        return copy_read_only(self._schedule.points)

    @property
    def by(self) -> str | None:
        return None if self._schedule.by is None else self.input_labels[self._schedule.by]

    def frozen(self, value: float) -> LawBlock:
        """Return the controller with its scheduling variable fixed at `value`, for linear analysis."""
        law = schedule_interpolation.freeze_schedule(
            self._schedule, parse_number(value, "the scheduling value")
        )
        return LawBlock(law, self.input_labels[: law.measurement_count], self.output_labels, None)

    def to_ss(self, region: Region | None = None) -> ct.StateSpace:
        """Raise `DesignError`, since there is no single linear form. Use ``frozen(value).to_ss()``."""
        raise DesignError(
            "a scheduled controller has no single linear form; use controller.frozen(value).to_ss()"
        )

    def initial_state(self, y0: ArrayLike) -> Array:
        raise DesignError("a scheduled controller has no single linear form; use controller.frozen(value)")

    def _describe_settings(self) -> list[str]:
        source = "an outside signal" if self.by is None else format_single_line(self.by)
        return [
            f"controller scheduled on {source}",
            f"dt = {self.dt:g}, points {format_numbers(self.points, 100)}",
            "only frozen loops are checked, which proves nothing about fast changes",
        ]
