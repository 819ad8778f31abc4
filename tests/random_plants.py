"""Seeded random plants with every option together, and an explicit simulation loop for any stepper."""

from typing import NamedTuple

import control as ct
import numpy as np
from hypothesis import assume
from hypothesis import strategies as st
from support import KINDS, build_controller, call_without_warnings, design_surface, make_random_plant, seeds

import control_smc as smc

SAMPLE_COUNT = 60
REACHING = [
    None,
    None,
    smc.Switching(2),
    smc.Switching(2, layer=1),
    smc.UnitVector(2),
    smc.PowerRate(2, 0.5),
    smc.SuperTwisting(3, 4),
]
option_combinations = st.fixed_dictionaries(
    {
        "seed": seeds,
        "kind": st.sampled_from([*KINDS, "observer", "lqr", "lqg", "lqg-dob", "classical"]),
        "request": st.sampled_from(
            [{}, {"track": [0]}, {"track": [0], "Q": 1}, {"track": [0], "frequencies": [0, 2]}]
        ),
        "point": st.booleans(),
        "others": st.booleans(),
        "through": st.booleans(),
        "dead_time": st.sampled_from([None, None, 0.03]),
        "limits": st.sampled_from([None, "box", "norm", "coupled"]),
        "delay": st.integers(0, 2),
        "reaching": st.sampled_from(REACHING),
        "rate_limit": st.sampled_from([None, None, 20]),
        "noise_level": st.sampled_from([None, 0.01]),
    }
)


class RandomPlantCase(NamedTuple):
    plant: smc.Plant
    controller: ct.NonlinearIOSystem
    sampled_model: ct.StateSpace  # The sampled model of the deviations, with every input.
    operating_point: tuple  # The operating point: x0, the actuators' u0, and y0.
    initial_deviation: np.ndarray  # The initial deviation of the state.
    f: np.ndarray
    noise: np.ndarray
    r: np.ndarray | None
    feedback_signals: str  # "states", "tracked" or "outputs"


def make_random_case(
    seed, kind, request, point, others, through, dead_time, limits, delay, reaching, noise_level, rate_limit
):
    generator, dt = np.random.default_rng(seed), 0.02
    m = int(generator.integers(1, 3))
    n, p = m + 2, m + 1 + (kind == "static")
    model = make_random_plant(generator, n, m + others, p)
    model.A -= (model.poles().real.max() + 0.5) * np.eye(n)
    if kind in ("static", "compensator"):
        through, dead_time = False, None
    if through:
        model.D[:], delay = 0.3 * generator.standard_normal(model.D.shape), max(delay, 1)
    x0, u0, y0 = (point * generator.uniform(-3, 3, size) for size in (n, m + others, p))
    timing = {"dead_time": dead_time, "dt": dt} if dead_time else {}
    plant = smc.Plant(model, operating_point=(x0, u0, y0) if point else None, inputs=range(m), **timing)
    whole = smc.Plant(model, **timing).to_ss() if dead_time else model.sample(dt)

    equilibrium_input = u0[:m]
    bounds = {
        "box": (equilibrium_input - 0.5, equilibrium_input + 2),
        "coupled": smc.CoupledLimits(equilibrium_input - 0.5, equilibrium_input + 2),
        "norm": smc.NormLimit(np.linalg.norm(equilibrium_input) + 1),
    }
    actuator_options = {"limits": bounds.get(limits), "delay": delay, "rate_limit": rate_limit}
    try:
        if kind in KINDS:
            surface = design_surface(plant, kind=kind, **request)
            controller = build_controller(
                surface, dt, reaching=reaching, noise_level=noise_level, **actuator_options
            )
        elif kind == "classical":
            pid = ct.tf([[[0.002, 0.1, 0.1]]] * m, [[[1, 0]]] * m)
            controller = smc.classical_baseline(pid, dt, track=[0], sys=plant, **actuator_options)
        else:
            request = {} if kind == "lqr" else request
            controller = call_without_warnings(
                smc.lqr_baseline, plant, dt, kind=kind, **request, **actuator_options
            )
    except smc.DesignError:
        assume(False)

    f, noise, r = (generator.standard_normal((rows, SAMPLE_COUNT)) for rows in (1 if others else m, p, 1))
    r = y0[0] + r if "r[0]" in controller.input_labels else None
    states = np.r_[x0, np.repeat(u0, (whole.nstates - n) // len(u0))]
    start = np.pad(generator.standard_normal(n), (0, whole.nstates - n))
    reads = {"lqr": "states", "classical": "tracked"}.get(kind, "outputs")
    return RandomPlantCase(
        plant, controller, whole, (states, equilibrium_input, y0), start, f, 1e-3 * noise, r, reads
    )


def simulate_explicit_loop(case, step):
    """Return the absolute y and u, when ``step(y, r)`` controls the sampled plant."""
    (x0, u0, y0), x, rows = case.operating_point, case.initial_deviation, []
    A, B, C, D = case.sampled_model.A, case.sampled_model.B, case.sampled_model.C, case.sampled_model.D
    pending_inputs = list(np.tile(u0, (getattr(case.controller, "delay", 0), 1)))

    def assemble_inputs(u, f):
        return u - u0 + f if B.shape[1] == len(u0) else np.r_[u - u0, f]

    for k in range(SAMPLE_COUNT):
        # With D != 0 there is a delay, so the input that y shows was decided earlier.
        y = y0 + C @ x + D @ assemble_inputs(pending_inputs.pop(0) if pending_inputs else u0, case.f[:, k])
        measured = {"states": x0 + x, "outputs": y + case.noise[:, k], "tracked": y[:1] + case.noise[:1, k]}
        u = step(measured[case.feedback_signals], None if case.r is None else case.r[:, k])
        if getattr(case.controller, "delay", 0):
            pending_inputs.append(step.pending[-1])
        rows.append(np.r_[y, u])
        x = A @ x + B @ assemble_inputs(u, case.f[:, k])
    return np.transpose(rows)
