"""The cost of the interfaces that users call: the block in python-control, the stepper and the export.

``python benchmarks/real_time.py [block] [export] [arm]`` runs the named parts, by default all. Times are
processor times.
"""

import sys
import tempfile
import time
import timeit
import warnings

import control as ct
import numpy as np
from nonlinear_plants import make_quadrotor
from nonlinear_survey import design_controller
from robot_arm import HOME_ANGLES, MAX_TORQUES, make_robot_arm

import control_smc as smc

DT = 0.02
BLOCK_SAMPLE_COUNT = 300


def measure_processor_seconds(function):
    return timeit.timeit(function, timer=time.process_time, number=1)


def make_coupled_lags(channel_count, gain=1.0):
    """Return a plant with two lags in each channel, whose inputs all affect every channel."""
    identity, generator = np.eye(channel_count), np.random.default_rng(0)
    A = np.block([[-identity, identity], [0 * identity, -4 * identity]])
    B = np.vstack([0 * identity, 4 * gain * (identity + 0.2 * generator.uniform(-1, 1, identity.shape))])
    return ct.ss(A, B, np.eye(channel_count, 2 * channel_count), 0)


def design_tracker(plant, **options):
    surface = smc.output_sliding_surface(plant, track=list(range(plant.ninputs)), settling_time=2)
    return smc.sliding_mode_controller(surface, DT, **options)


def generate_block_cases():
    """Yield a name, a sampled plant, a controller and a setpoint that saturates any limited input."""
    for count in (1, 3, 6):
        plant, setpoint = make_coupled_lags(count), 0.7 * (-1.0) ** np.arange(count)
        schedule = [design_tracker(make_coupled_lags(count, gain), limits=1) for gain in (0.8, 1.2)]
        controllers = {
            "linear": design_tracker(plant),
            "governed": design_tracker(plant, limits=1),
            "scheduled": smc.scheduled_controller(schedule, [-1, 1], by=0),
            "LQI baseline": smc.lqr_baseline(plant, DT, kind="lqi", track=list(range(count)), limits=1),
        }
        for name, controller in controllers.items():
            yield f"{name}, inputs: {count}", plant.sample(DT), controller, setpoint
    problem = make_quadrotor()
    x0, u0 = problem.operating_point

    def advance_quadrotor(t, x, u, params):
        return x + problem.dt * problem.model.dynamics(t, x, u)

    plant = ct.nlsys(advance_quadrotor, None, states=len(x0), inputs=len(u0), dt=problem.dt)
    yield "nonlinear quadrotor", plant, design_controller(problem), np.array(problem.targets[0], float)


def time_interconnection(plant, controller, setpoint):
    """Return the time of input_output_response on the closed loop."""
    p, m = plant.noutputs, plant.ninputs
    loop = ct.interconnect(
        [plant, controller],
        connections=[[(1, i), (0, i)] for i in range(p)] + [[(0, i), (1, i)] for i in range(m)],
        inplist=[(1, p + i) for i in range(len(setpoint))],
        outlist=[(0, i) for i in range(p)],
        check_unused=False,
    )
    times = plant.dt * np.arange(BLOCK_SAMPLE_COUNT)
    inputs = np.outer(setpoint, np.ones(len(times)))
    return measure_processor_seconds(lambda: ct.input_output_response(loop, times, inputs))


def print_block_ratios():
    """The peer is an LTI block of the same dimensions, with direct feedthrough if the controller has it."""
    for name, plant, controller, setpoint in generate_block_cases():
        n, m, p = controller.nstates, controller.noutputs, controller.ninputs
        # Random matrices keep the peer's output nonzero. Otherwise the interconnection would iterate less.
        B, C, D = (1e-3 * np.random.default_rng(0).random(shape) for shape in ((n, p), (m, n), (m, p)))
        peer = ct.ss(0.5 * np.eye(n), B, C, 0 * D if controller.delay else D, plant.dt)
        # Alternating the two exposes both to the same background load.
        runs = [
            [time_interconnection(plant, block, setpoint) for block in (controller, peer)] for _ in range(5)
        ]
        microseconds, peer_microseconds = 1e6 * np.min(runs, axis=0) / BLOCK_SAMPLE_COUNT
        print(f"{name:26} {microseconds:6.0f} us per sample, {microseconds / peer_microseconds:.2f} x LTI")


def print_export_time():
    controller = design_tracker(make_coupled_lags(8), limits=1)
    for dtype in ("double", "float"):
        with tempfile.TemporaryDirectory() as directory:
            start_time = time.process_time()
            smc.export_c(controller, directory, dtype=dtype)
            print(f"export_c with 8 governed inputs, {dtype}: {time.process_time() - start_time:.1f} s")


def print_arm_times():
    (model, operating_point), start_time = make_robot_arm(), time.process_time()
    plant = smc.Plant(model, operating_point=operating_point)
    uncertain_plant = smc.UncertainPlant(plant, {"payload": (0, 2)})
    plant_time = time.process_time()
    surface = smc.output_sliding_surface(
        uncertain_plant, kind="nonlinear", track=list(range(6)), settling_time=0.5
    )
    joint_limits = {joint: (angle - 2, angle + 2) for joint, angle in enumerate(HOME_ANGLES)}
    controller = smc.sliding_mode_controller(
        surface, 0.002, limits=(-MAX_TORQUES, MAX_TORQUES), output_limits=joint_limits, estimate=["payload"]
    )
    design_seconds = time.process_time() - plant_time
    print(f"six-joint arm: UncertainPlant {plant_time - start_time:.1f} s, design {design_seconds:.1f} s")

    setpoint = HOME_ANGLES + 1.5
    measurements = smc.sampled_response(plant, controller, 1.5, reference=setpoint).y.T
    step, step_seconds = controller.stepper(), []
    for y in measurements:
        start_time = time.thread_time()
        step(y, setpoint)
        step_seconds.append(time.thread_time() - start_time)
    median, percentile, first = 1e3 * np.r_[np.percentile(step_seconds, [50, 99]), step_seconds[0]]
    print(
        f"  stepper: median {median:.3f} ms, 99th percentile {percentile:.3f} ms, first call {first:.1f} ms"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", smc.DesignWarning)
    parts = {"block": print_block_ratios, "export": print_export_time, "arm": print_arm_times}
    for part_name in sys.argv[1:] or parts:
        parts[part_name]()
