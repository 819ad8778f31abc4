"""Plan the large-signal steps of a nonlinear design across its operating range, and simulate them.

The simulations are samples and not a proof: a few steps on the nominal plant, at the corners of the parameter
ranges, and with an actuator gain error.
"""

from dataclasses import replace
from math import ceil
from typing import NamedTuple

import numpy as np

from ...law.inversion.assembly import build_inverting_law, build_lineariser
from ...law.inversion.law import InvertingLaw
from ...law.inversion.linearisation import Lineariser
from ...law.inversion.model import InversionDesign
from ...law.inversion.program_element import ProgramElement
from ...law.inversion.steady_motion import compute_cruise_rates
from ...law.law import Law
from ...plant.traced import TracedPlant, clamp_to_domains
from ...tracing.differentiation import compute_symbolic_jacobian, substitute_nodes
from ...tracing.graph import make_vector
from ...tracing.program_builder import ProgramBuilder, compile_expressions
from ..findings import DIVERGED, Finding
from ..simulated_plants import ElementPlant
from ..step_simulation import CaseResult, Step, StepCase, StepSequence, list_gain_cases, simulate_case
from .equilibrium_scan import EquilibriumScan, ScannedInstance
from .model_reduction import compute_model_bandwidth, remove_hard_stops
from .request import NonlinearRequest

MAX_SUBSTEP_COUNT = 50
MAX_EIGENVALUE_PER_SUBSTEP = 1.5  # The midpoint rule is stable up to 2 on the real axis.
# A simulation with a gain error steps this fraction of the way, since its admissible range is smaller.
PERTURBED_STEP_FRACTION = 0.7
# The samples of each case at which the model's stiffness is measured, and at which its trace is verified.
STIFFNESS_SAMPLE_COUNT = 40
TRACE_SAMPLE_COUNT = 8


class Verification(NamedTuple):
    law: InvertingLaw
    scan: EquilibriumScan
    cases: list[StepCase]
    results: list[CaseResult]

    @property
    def findings(self) -> list[Finding]:
        return [finding for result in self.results for finding in result.findings]

    @property
    def fails_on_declared_range(self) -> bool:
        corners = zip(self.cases[1:], self.results[1:], strict=True)
        return any(case.is_declared and result.findings for case, result in corners)


def verify_design(
    request: NonlinearRequest, design: InversionDesign, linear_law: Law, lineariser: Lineariser
) -> Verification:
    scan = EquilibriumScan(request, design)
    design = replace(design, reference_bounds=scan.reference_bounds, step_sizes=scan.step_sizes)
    instances = [instance for instance in scan.instances if instance.branches]
    stiffness_meter = _StiffnessMeter(design)
    while True:
        law = build_inverting_law(design, linear_law, lineariser)
        cases, results = _plan_cases(request, design, scan, instances), []
        for case in cases:
            result = simulate_case(
                law,
                case,
                design.settling_time,
                output_labels=request.outputs,
                input_spans=design.upper - design.lower,
            )
            # A model can be much stiffer in motion than at equilibrium, as with quadratic drag.
            required_count = stiffness_meter.count_substeps(result)
            if required_count > design.substep_count:
                break
            results.append(result)
        else:
            break
        substep_count = min(max(required_count, 2 * design.substep_count), MAX_SUBSTEP_COUNT)
        design = replace(design, substep_count=substep_count)
        lineariser = build_lineariser(design, linear_law)
    for instance, result in zip(instances, results, strict=False):
        if all(finding.severity < DIVERGED for finding in result.findings):
            instance.plant.verify_at(*_sample_trajectory(result, TRACE_SAMPLE_COUNT))
    return Verification(law, scan, cases, results)


def _plan_cases(
    request: NonlinearRequest,
    design: InversionDesign,
    scan: EquilibriumScan,
    instances: list[ScannedInstance],
) -> list[StepCase]:
    """Return a case for each of `instances`, of which the first is nominal, and then the gain errors."""
    cases: list[StepCase] = []
    for instance in instances:
        centre, branches = instance.branches[0].equilibria[0], instance.branches
        if not cases and len(request.track) > 1:
            branches = [*scan.axis_branches, *branches]
        setpoints = scan.select_setpoints(instance, branches)
        return_steps = [Step(centre.y)] if len(branches) == 2 else []
        sequences = [
            StepSequence(low.x, [Step(high.y), *return_steps], low.y)
            for low, high in zip(setpoints[::2], setpoints[1::2], strict=True)
        ]
        cases.append(
            StepCase(instance.name, _discretise_plant(scan.remove_drift(instance.plant), design), sequences)
        )
    # With a gain error, the equilibrium is known only at the operating point.
    nominal = instances[0]
    centre = nominal.branches[0].equilibria[0]
    ends = scan.select_setpoints(nominal, nominal.branches)[::-1]
    steps = [Step(centre.y + PERTURBED_STEP_FRACTION * (end.y - centre.y)) for end in ends]
    cases += list_gain_cases(cases[0].plant, [StepSequence(centre.x, steps, centre.y)], request.plant_set)
    plant = design.form.plant
    if not compute_cruise_rates(plant, request.track).any():
        return cases
    return [case._replace(output_rates=compute_cruise_rates(plant, range(len(plant.h)))) for case in cases]


def _discretise_plant(plant: TracedPlant, design: InversionDesign) -> ElementPlant:
    """Return `plant` behind a zero-order hold, integrated by the classical Runge-Kutta method."""
    plant = remove_hard_stops(plant, design.settling_time)
    step_count = max(design.substep_count, ceil(compute_model_bandwidth(plant) * design.dt))
    h, rate = design.dt / step_count, clamp_to_domains(plant.f)
    code = ProgramBuilder(plant.graph, make_vector(plant.x, plant.u))
    (x,) = code.store_values(plant.x)
    with code.emit_loop(step_count):
        k1 = substitute_nodes(rate, plant.x, x)
        k2 = substitute_nodes(rate, plant.x, x + h / 2 * k1)
        k3 = substitute_nodes(rate, plant.x, x + h / 2 * k2)
        k4 = substitute_nodes(rate, plant.x, x + h * k3)
        code.assign_values((x, x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)))
    return ElementPlant(
        len(x),
        ProgramElement.from_program("measure", compile_expressions(plant.x, plant.h)),
        ProgramElement.from_program("integrate", code.build_program(x)),
    )


def _sample_trajectory(result: CaseResult, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return at most `count` evenly spaced rows of x and of u."""
    stride = max(ceil(result.states.shape[1] / count), 1)
    return result.states.T[::stride], result.inputs.T[::stride]


class _StiffnessMeter:
    """Measures the eigenvalues of the inverted model along a simulated trajectory."""

    def __init__(self, design: InversionDesign) -> None:
        self._design = design
        plant = design.form.plant
        rate = substitute_nodes(plant.f, plant.theta, np.zeros(len(plant.theta)))
        self._jacobian = compile_expressions(
            make_vector(plant.x, plant.u), compute_symbolic_jacobian(rate, plant.x)
        )

    def count_substeps(self, result: CaseResult) -> int:
        design, n = self._design, len(self._design.form.plant.x)
        states, inputs = _sample_trajectory(result, STIFFNESS_SAMPLE_COUNT)
        with np.errstate(all="ignore"):
            points = np.hstack([states[:, design.is_slow], inputs])
            jacobians = np.reshape([self._jacobian(point) for point in points], (-1, n, n))
        radius = abs(np.linalg.eigvals(jacobians[np.isfinite(jacobians).all(axis=(1, 2))])).max(initial=0)
        return ceil(min(radius * design.dt / MAX_EIGENVALUE_PER_SUBSTEP, MAX_SUBSTEP_COUNT))
