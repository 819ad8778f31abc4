"""The law of a nonlinear design."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ...type_aliases import Array
from ..element import Region
from ..law import Law
from .linearisation import Lineariser, ParameterRange


@dataclass(frozen=True, eq=False)
class InvertingLaw(Law):
    """A feedback-linearising law. Its output "parameters" holds the estimates minus their nominal values."""

    lineariser: Lineariser = field(kw_only=True)
    has_drift: bool = False  # If True, some states keep moving while the outputs follow the reference.
    report: tuple[str, ...] = ()  # The verification's results, as lines of the printout.

    @property
    def parameters(self) -> Mapping[str, ParameterRange]:
        return self.lineariser.parameters

    @property
    def is_linear(self) -> bool:
        return False

    @property
    def regions(self) -> list[Region]:
        return self.unconstrained.regions

    def linearise_at(self, y: Array, u: Array, parameter_values: Mapping[str, float]) -> Law:
        """Return the linearisation at the equilibrium (y, u), with the estimates at `parameter_values`."""
        law = self.lineariser.linearise_at(y, u, parameter_values)
        limit_stage = self.stages[-1].with_rows(law.stages[-1].rows)
        return replace(law, stages=(*law.stages[:-1], limit_stage), limits=self.limits)


def label_parameter_estimates(law: Law, deviations: Array) -> dict[str, Array]:
    """Return the parameter estimates by name, from the `deviations` in the law's output "parameters"."""
    parameters = law.parameters if isinstance(law, InvertingLaw) else {}
    return {
        name: parameter.nominal + deviation
        for (name, parameter), deviation in zip(parameters.items(), deviations, strict=True)
    }
