"""`output_sliding_surface`: from a plant and a request to a verified surface."""

from dataclasses import replace
from functools import partial
from typing import cast

from numpy.typing import ArrayLike

from ..arguments import order_weight_by_label, parse_array
from ..blas_threads import limit_blas_threads
from ..errors import DesignError
from ..plant.description import System, get_linear_model
from ..plant.scaling.negligible_channels import warn_of_negligible_channels
from ..plant.scaling.scaled_plant import scale_plant
from ..plant.structure.preconditions import require_stabilisable
from ..plant.uncertainty.uncertain_plant import get_plant_set
from ..progress import Progress
from ..surface.design_data import NonlinearSource
from ..surface.request import InfeasibleError, SurfaceRequest, has_integrator_weights, parse_surface_request
from ..type_aliases import Channels
from .assessment import Assessment
from .candidate_selection import Selection
from .candidates import KINDS, SurfaceCandidate
from .diagnostics import build_selection_error, warn_about_surface, warn_about_tracking
from .input_selection import select_inputs
from .large_signal_verification import get_nonlinear_description
from .nonlinear.request import validate_nonlinear_request
from .nonlinear.surface import design_nonlinear_surface
from .reference_model import finalize_design
from .robust_selection import select_robust_design
from .surface import SlidingSurface, wrap_surface
from .surface_selection import build_slow_decay_error, select_surface


@limit_blas_threads()
def output_sliding_surface(
    sys: System,
    poles: ArrayLike | None = None,
    *,
    Q: ArrayLike | None = None,
    tol: float | None = None,
    kind: str = "auto",
    observer_poles: ArrayLike | None = None,
    track: Channels | None = None,
    progress: bool = True,
    settling_time: float | None = None,
    frequencies: ArrayLike | None = None,
) -> SlidingSurface:
    """Design a sliding surface for ``x' = Ax + B(u + f), y = Cx + D(u + f)``, and verify it.

    ``poles`` or ``Q`` sets the feedback. So does ``settling_time`` alone; beside either of them it shapes
    only the step of the tracked outputs. With none of the three, the design follows the plant's bandwidth, as
    far as its unstable zeros and dead time allow, by a rule that does not depend on units or state
    coordinates. The result is deterministic.

    Parameters
    ----------
    sys : Plant or system
        Continuous or discrete, with at most 500 states. For an `UncertainPlant` the design is for the nominal
        plant; a default one is replaced if it has little margin on the other instances.
    poles : array_like, optional
        The movable poles of the sliding motion, in s, or in z for a discrete plant. `check_plant` counts
        them; each tracked output adds one for each 0 in ``frequencies``, and two for each other value.
    Q : array_like, optional
        Minimise the integral of ``x'Qx`` over the sliding motion, averaged over initial states of unit
        covariance. A matrix, its diagonal or a scalar; it may go on to weight the tracking integrators.
    tol : float, optional
        As in `invariant_zeros`.
    kind : {"auto", "static", "compensator", "observer", "nonlinear"}
        "auto" tries the next three in that order. A static H is scaled so that ``H C B = I``. "nonlinear"
        inverts a ``control.nlsys`` over its whole range. It needs ``settling_time`` and at most one
        tracked output per input; ``poles``, ``Q`` and ``observer_poles`` then apply to ``surface.chains``.
    observer_poles : array_like, optional
        Poles of the compensator or observer, if one is needed.
    track : sequence of int or str, optional
        Outputs that follow the references ``r[i]`` without offset. Unless ``poles`` or ``Q`` is given, a
        reference model shapes the response, apart from the feedback.
    progress : bool
        Show the elapsed time on standard error once the design has taken two seconds.
    settling_time : float, optional
        A step on each tracked output settles to 2% within this time, with at most 5% overshoot. Without
        ``track``, the outputs fall to 2% of their peak from any single initial state. It also sets the
        controller's default beta, bandwidth and dt, and is verified on the sampled loop.
    frequencies : array_like, optional
        Of the references and disturbances that tracked outputs follow or reject exactly, in rad/s. The
        default is [0]; [0, 0] adds ramps, and [314.16] is a 50 Hz sine alone. Beyond [0], ``settling_time``
        is that of the error, to 2% of its peak, and a step need not be monotonic.

    Returns
    -------
    SlidingSurface or NonlinearSurface

    Raises
    ------
    DesignError
        If an unstable mode is hidden from the inputs or outputs, an argument is invalid, or no surface of
        the kind meets the request. The message says "impossible" only with a reason, otherwise "not found".
        If a settling time cannot be met, it gives the cause and one that can.

    Warns
    -----
    DesignWarning
        If "auto" takes an observer though another kind exists, or the surface is barely stable, has a high
        gain or a large overshoot, couples the tracked outputs or barely weights its integrators.

    See Also
    --------
    sliding_mode_controller, check_plant, SlidingSurface, tune

    Examples
    --------
    >>> import control_smc as smc
    >>> surface = smc.output_sliding_surface(smc.examples.aircraft(), poles=[-2])
    >>> surface.kind, surface.poles.real.round(5)
    ('static', array([-0.17956, -2.     ]))
    """
    if not isinstance(kind, str) or kind not in ("auto", *KINDS, "nonlinear"):
        raise DesignError(
            f"kind is {kind!r}; specify 'auto', 'static', 'compensator', 'observer' or 'nonlinear'"
        )
    with Progress("designing the surface", progress):
        if kind == "nonlinear":
            nonlinear_request = validate_nonlinear_request(sys, track, settling_time, frequencies)
            design_chain_surface = partial(
                output_sliding_surface,
                poles=poles,
                Q=Q,
                observer_poles=observer_poles,
                track=range(len(nonlinear_request.track)),
                settling_time=settling_time,
            )
            return design_nonlinear_surface(nonlinear_request, design_chain_surface)
        if kind == "static" and observer_poles is not None:
            raise DesignError("a static surface has no observer; omit observer_poles, or choose another kind")
        scaled = scale_plant(get_linear_model(sys), tol)
        require_stabilisable(scaled)
        warn_of_negligible_channels(scaled.user_plant)
        Q = order_weight_by_label(Q, scaled.plant.state_labels, "Q", allow_extra_labels=True)
        request = parse_surface_request(scaled, poles, Q, observer_poles, track, frequencies, settling_time)
        try:
            design, selection = select_design(request, kind)
        except InfeasibleError as failure:
            raise DesignError(str(failure)) from None
        design = select_robust_design(request, kind, design, get_plant_set(sys))
        warn_about_surface(design, request, selection, kind)
        if request.tracking.outputs and design.surface.reference is None:
            is_integral_weighted = Q is None or has_integrator_weights(
                parse_array(Q, "Q"), len(scaled.system.A), request.tracking
            )
            warn_about_tracking(design, is_integral_weighted)
        nonlinear = get_nonlinear_description(sys)
        surface = replace(
            design.surface,
            instances=get_plant_set(sys),
            nonlinear=None if nonlinear is None else NonlinearSource(nonlinear),
            is_explicit=request.is_explicit,
            is_automatic=kind == "auto" and not request.is_explicit and observer_poles is None,
        )
        return wrap_surface(surface)


def select_design(request: SurfaceRequest, kind: str) -> tuple[Assessment, Selection[SurfaceCandidate]]:
    """Return the final surface's default loop, and the selection among independent-input designs."""
    selection = select_surface(request, kind)
    try:
        if selection.best is None:
            raise build_slow_decay_error(request, kind, selection) or build_selection_error(selection, kind)
        design, failure = finalize_design(request, selection.best), None
    except InfeasibleError as error:
        design, failure = None, error
    design = select_inputs(request, kind, design)
    if design is None:
        raise cast(InfeasibleError, failure)
    return design, selection
