"""Close a sampled loop in python-control."""

import control as ct
import numpy as np

from ..errors import DesignError
from ..numerics.ode import OdeIntegrator, SolverFailure
from ..plant.description import System, get_simulation_model
from ..plant.model import AnyModel, LinearModel, build_state_space
from ..type_aliases import Array
from .block import LawBlock
from .wiring import ControllerLike, Wiring, connect_controller


def closed_loop(sys: System, controller: ControllerLike) -> ct.InterconnectedSystem:
    """Return the sampled plant and a controller, joined by ``control.interconnect``.

    Its inputs are ``f[i]``, which add to u or to the plant's other inputs and are held over each sample, then
    ``noise[i]``, which add to the measured y, then the controller's others, such as ``r[i]``. A
    controller with ``feedforward`` reads the disturbance. Its outputs are the true y and then u, under the
    plant's labels. Its state is the plant's and then the controller's, so pass ``[x0, 0]`` to start it. With
    an operating point, its signals and the plant's state are absolute.

    Raises
    ------
    DesignError
        If the controller is not discrete or does not fit the plant.

    See Also
    --------
    sampled_response, control.interconnect, control.input_output_response

    Examples
    --------
    >>> import control_smc as smc
    >>> plant = smc.examples.aircraft()
    >>> controller = smc.sliding_mode_controller(smc.output_sliding_surface(plant), 0.01)
    >>> smc.closed_loop(plant, controller).input_labels
    ['f[0]', 'f[1]', 'noise[0]', 'noise[1]', 'noise[2]']
    """
    plant = get_simulation_model(sys)
    wiring = connect_controller(plant, controller)
    plant = plant.with_downsampling(wiring.dt)
    if duplicate_labels := set(plant.input_labels) & set(plant.output_labels):
        raise DesignError(
            f"the plant has both an input and an output labelled {min(duplicate_labels)!r}; rename one"
        )
    m, k, p = len(plant.input_labels), plant.disturbance_count, len(plant.output_labels)
    block = wiring.block
    if plant.point is not None and wiring.law is not None and not isinstance(block, LawBlock):
        block = LawBlock(
            wiring.law, block.input_labels[: len(wiring.measurement_indices)], block.output_labels, None
        )
    # Signals are joined by position here, since the wiring has already matched the labels.
    connections = [[(1, port), (0, p + port)] for port in range(len(wiring.measurement_indices))]
    connections += [[(0, target), (1, port)] for port, target in enumerate(wiring.actuator_indices)]
    noisy_outputs = [] if wiring.reads_state else wiring.measurement_indices
    noise = [
        (1, noisy_outputs.index(index)) if index in noisy_outputs else (0, m + k + index)
        for index in range(p)
    ]
    first_feedforward_port = (
        len(wiring.measurement_indices) + (wiring.reference_order + 1) * wiring.tracked_count
    )
    feedforward_indices = [
        port
        for port, channel in enumerate(wiring.feedforward_indices, first_feedforward_port)
        if channel is not None
    ]
    connections += [
        [(1, port), (0, p + len(wiring.measurement_indices) + index)]
        for index, port in enumerate(feedforward_indices)
    ]
    external_ports = [
        port
        for port in range(len(wiring.measurement_indices), block.ninputs)
        if port not in feedforward_indices
    ]
    return ct.interconnect(
        [_build_sampled_plant(plant, wiring, "process" if block.name == "plant" else "plant"), block],
        connections=connections,
        inplist=[*((0, m + index) for index in range(k)), *noise, *((1, port) for port in external_ports)],
        outlist=[
            *((0, index) for index in range(p)),
            *((1, wiring.actuator_indices.index(index)) for index in range(m)),
        ],
        inputs=[
            *(f"f[{i}]" for i in range(k)),
            *(f"noise[{i}]" for i in range(p)),
            *(block.input_labels[port] for port in external_ports),
        ],
        outputs=[*plant.output_labels, *plant.input_labels],
        check_unused=False,
    )


def _build_sampled_plant(plant: AnyModel, wiring: Wiring, name: str) -> ct.NonlinearIOSystem:
    """Return the sampled plant, from u, f and dummy inputs for unused noise, to y and the measurements."""
    m, k, p = len(plant.input_labels), plant.disturbance_count, len(plant.output_labels)
    feedforward_indices = [channel for channel in wiring.feedforward_indices if channel is not None]
    disturbance_rows, disturbance_origin = (
        np.eye(m + k + p)[m:][feedforward_indices],
        np.array(plant.disturbance_point)[feedforward_indices],
    )
    names = {"states": list(plant.state_labels), "name": name}
    if isinstance(plant, LinearModel):
        Phi, Gamma = plant.discretise_matrices(
            wiring.dt, np.hstack([plant.B, plant.E, np.zeros((len(plant.A), p))])
        )
        feedthrough = np.hstack([plant.D, plant.F, np.zeros((p, p))])
        if plant.point is None:
            C, D = (
                wiring.select_measurements(plant.C, np.eye(len(Phi))),
                wiring.select_measurements(feedthrough, 0 * Gamma),
            )
            return build_state_space(
                Phi,
                Gamma,
                np.vstack([plant.C, C, np.zeros((len(feedforward_indices), len(Phi)))]),
                np.vstack([feedthrough, D, disturbance_rows]),
                wiring.dt,
                **names,
            )
    x0, u0, y0 = plant.origin
    equilibrium_inputs = np.r_[u0, np.zeros(k + p)]

    def compute_next_state(t: float, x: Array, v: Array, params: object) -> Array:
        if isinstance(plant, LinearModel):
            return x0 + Phi @ (x - x0) + Gamma @ (v - equilibrium_inputs)
        inputs, x = plant.assemble_inputs(v[:m], v[m : m + k]), np.asarray(x, float)
        try:
            if plant.dt:
                return plant.update(t, x, inputs)
            return OdeIntegrator(len(x)).integrate_interval(
                lambda t, x: plant.update(t, x, inputs), t, wiring.dt, x
            )
        except SolverFailure:
            raise DesignError(
                f"the ODE solver failed at t = {t:g}; sampled_response reports the cause"
            ) from None

    def compute_output(t: float, x: Array, v: Array, params: object) -> Array:
        if isinstance(plant, LinearModel):
            y = y0 + plant.C @ (x - x0) + feedthrough @ (v - equilibrium_inputs)
        else:
            y = plant.output(t, x, plant.assemble_inputs(v[:m], v[m : m + k]))
        return np.r_[y, wiring.select_measurements(y, x), disturbance_origin + disturbance_rows @ v]

    return ct.nlsys(
        compute_next_state,
        compute_output,
        inputs=m + k + p,
        outputs=p + len(wiring.measurement_indices) + len(feedforward_indices),
        dt=wiring.dt,
        **names,
    )
