"""Nonlinear designs: the time to design and verify, and the C's size and step on the host and a Cortex-M4.

Each step is timed during a setpoint change for which the governor is active.
"""

import time
import warnings

from nonlinear_plants import make_conical_tank, make_pendulum, make_quadrotor, make_scara
from nonlinear_survey import design_controller
from worst_step import print_step_costs

import control_smc as smc


def main() -> None:
    for make_problem in (make_conical_tank, make_pendulum, make_scara, make_quadrotor):
        problem, start_time = make_problem(), time.process_time()
        controller = design_controller(problem)
        name = make_problem.__name__.removeprefix("make_")
        print(f"{name}: designed and verified in {time.process_time() - start_time:.1f} s")
        plant, target = smc.Plant(problem.model, operating_point=problem.operating_point), problem.targets[0]
        response = smc.sampled_response(plant, controller, 2 * problem.settling_time, reference=target)
        print_step_costs(controller, response.y, target)


if __name__ == "__main__":
    warnings.simplefilter("ignore", smc.DesignWarning)
    main()
