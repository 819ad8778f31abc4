"""`monte_carlo`: controllers on seeded random samples of the plant, the initial state and the noise."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from numpy.typing import ArrayLike

from ..analysis.instance_scenarios import Study
from ..arguments import copy_read_only, parse_indices, parse_integer, parse_number, parse_signal_values
from ..blocks.state_feedback import is_gain_matrix
from ..blocks.wiring import ControllerLike
from ..errors import DesignError, warn
from ..formatting import format_count
from ..memory_limits import require_memory
from ..plant.description import System, get_simulation_model
from ..plant.uncertainty.uncertain_plant import get_plant_set
from ..progress import Progress
from ..simulation.operating_point_check import check_operating_points
from ..simulation.scenario import build_grid, parse_scenario
from ..type_aliases import Array, Channels, Signal
from .limit_violations import has_output_limits
from .metrics import (
    format_headings,
    parse_window,
    wire_controllers,
)
from .monte_carlo_result import PERCENTILE_LEVELS, MonteCarloResult, compute_percentiles
from .monte_carlo_runs import MonteCarloTask, RunStatistics
from .random_sampling import ScenarioSampler

MAX_RUNS = 1_000_000
# The runs are divided into tasks without regard to n_jobs, so that the results do not depend on it.
MIN_TASK_COUNT, MAX_RUNS_PER_TASK = 16, 128


def monte_carlo(
    sys: System,
    controllers: Mapping[Any, ControllerLike],
    timepts: ArrayLike,
    initial_state: ArrayLike | None = None,
    *,
    runs: int = 100,
    seed: int = 0,
    model_error: float = 0.0,
    state_spread: ArrayLike = 0.0,
    noise_level: ArrayLike = 0.0,
    draw: Callable[[np.random.Generator], Mapping[str, Any]] | None = None,
    disturbance: Signal | None = None,
    reference: Signal | None = None,
    disturbance_matrix: ArrayLike | None = None,
    window: ArrayLike | None = None,
    track: Channels | None = None,
    keep_traces: bool = False,
    progress: bool = True,
    schedule: Signal | None = None,
    lost: Signal | None = None,
    n_jobs: int | None = None,
) -> MonteCarloResult:
    """Run `compare` over seeded random draws, the same draws for every controller.

    Parameters
    ----------
    sys, controllers, timepts, initial_state, disturbance, reference, disturbance_matrix, window, track
        As in `compare`. Each run draws the parameters of an `UncertainPlant` uniformly from their ranges.
    schedule, lost
        As in `sampled_response`.
    runs, seed : int
        At most a million runs.
    model_error : float
        Each entry of A and B (of A - I and B if discrete) is scaled by its own factor, uniform in
        ``1 +/- model_error``.
    state_spread : float or array_like
        Standard deviation of a normal draw added to ``initial_state``.
    noise_level : float or array_like
        The noise on each output is uniform within plus and minus this level.
    draw : callable, optional
        For any other distribution: ``draw(generator)`` returns a dict with some of ``sys``,
        ``initial_state``, ``disturbance``, ``noise`` and ``reference``. The options above then apply on top.
    keep_traces : bool
        Keep every response. Otherwise memory does not grow with runs times steps.
    progress : bool
        Show progress on standard error once the study has run for two seconds.
    n_jobs : int, optional
        The number of joblib workers, as in scikit-learn: None is 1 unless `joblib.parallel_config` sets
        another, and -1 is all processors. The results do not depend on it. Workers get copies of the
        plant, the controllers and ``draw``, so those must not keep state between runs.

    Returns
    -------
    MonteCarloResult

    Warns
    -----
    DesignWarning
        If any run violates its controller's ``output_limits`` by more than 3%.

    See Also
    --------
    compare : One run for each controller, or a search for its worst plant instance.
    UncertainPlant

    Examples
    --------
    >>> import control_smc as smc
    >>> plant = smc.examples.aircraft()
    >>> ours = smc.sliding_mode_controller(smc.output_sliding_surface(plant), 0.01)
    >>> smc.monte_carlo(plant, {"SMC": ours}, 5, runs=20, model_error=0.2, state_spread=1).stable_share
    {'SMC': 1.0}
    """
    plant = get_simulation_model(sys)
    wiring_by_name = wire_controllers(plant, controllers, timepts)
    wirings = list(wiring_by_name.values())
    grid = build_grid(plant, wirings, timepts)
    nominal_scenario = parse_scenario(
        plant,
        wirings,
        grid,
        initial_state,
        disturbance=disturbance,
        reference=reference,
        disturbance_matrix=disturbance_matrix,
        schedule=schedule,
        lost=lost,
    )
    runs = parse_integer(runs, "runs", 1, MAX_RUNS)
    window_slice = parse_window(window, grid)
    if n_jobs is not None and parse_integer(n_jobs, "n_jobs", -(2**31), 2**31) == 0:
        raise DesignError("n_jobs=0 has no workers; pass a positive count, -1 for all processors, or None")
    instances = get_plant_set(sys)
    spread = parse_signal_values(
        state_spread, plant.state_labels[: plant.physical_state_count], "state_spread", 0
    )
    sampler = ScenarioSampler(
        Study(wiring_by_name, nominal_scenario, initial_state, disturbance),
        # A gain matrix keeps its period on the plants that draw returns.
        {
            name: wiring_by_name[name].block if is_gain_matrix(controller) else controller
            for name, controller in controllers.items()
        },
        instances,
        parse_integer(seed, "seed", 0, 2**53),
        parse_number(model_error, "model_error"),
        spread[:1] if len(set(spread)) == 1 else spread,
        parse_signal_values(noise_level, plant.output_labels, "noise_level", 0),
        draw,
    )
    if (
        not 0 <= sampler.model_error < 1
        or (sampler.state_spread < 0).any()
        or (sampler.noise_level < 0).any()
    ):
        raise DesignError(
            f"model_error={sampler.model_error:g} must be in [0, 1) (0.2 is 20%), and "
            f"state_spread={sampler.state_spread.tolist()} and "
            f"noise_level={sampler.noise_level.tolist()} must not be negative"
        )
    if draw is not None and not callable(draw):
        raise DesignError(
            "draw must be a function of a numpy.random.Generator that returns a dict; got "
            f"{type(draw).__name__}"
        )
    for wiring in wirings:
        check_operating_points(plant, wiring, nominal_scenario.initial_state)
    task = MonteCarloTask(
        sampler=sampler,
        window=window_slice,
        requested_outputs=parse_indices(plant.output_labels, track, "track", "output"),
        keep_traces=keep_traces,
    )
    if keep_traces:
        require_memory(
            1.2 * task.values_per_run * runs * len(wiring_by_name),
            "omit keep_traces, or use fewer or shorter runs",
        )
    with Progress("Monte Carlo", progress) as display:
        statistics, parameters = _run_tasks(task, runs, n_jobs, display.update)
    return _build_result(task, statistics, parameters)


def _run_tasks(
    task: MonteCarloTask, run_count: int, n_jobs: int | None, report_progress: Callable[[float], None]
) -> tuple[dict[Any, RunStatistics], dict[str, Array]]:
    """Return each controller's statistics and each parameter's values, merged in the order of the runs."""
    size = min(math.ceil(run_count / MIN_TASK_COUNT), MAX_RUNS_PER_TASK)
    ranges = [range(start, min(start + size, run_count)) for start in range(0, run_count, size)]
    results = Parallel(n_jobs, return_as="generator")(map(delayed(task.simulate_runs), ranges))
    statistics: dict[Any, RunStatistics] = {}
    parameters = []
    for runs, result in zip(ranges, results, strict=True):
        # A worker's keys are copies, which need not equal the originals, so they are matched by position.
        for name, part in zip(task.sampler.controllers, result.statistics.values(), strict=True):
            if name in statistics:
                statistics[name].merge_runs(part)
            else:
                statistics[name] = part
        parameters.append(result.parameters)
        report_progress(runs.stop / run_count)
    return statistics, {name: np.concatenate([part[name] for part in parameters]) for name in parameters[0]}


def _build_result(
    task: MonteCarloTask, statistics: dict[Any, RunStatistics], parameters: dict[str, Array]
) -> MonteCarloResult:
    """Warn of solver failures and limit violations, and return the study's result."""
    study, bin_starts = task.sampler.study, task.bin_starts
    plant = study.scenario.plant
    tables = {name: np.concatenate(runs.tables) for name, runs in statistics.items()}

    def get_column(column: str) -> dict[Any, Array]:
        return {name: copy_read_only(table[column]) for name, table in tables.items()}

    if failure_count := sum(int(table["solver_failed"].sum()) for table in tables.values()):
        warn(
            f"the solver failed on {format_count(failure_count, 'run')}, which count as neither stable nor "
            "diverged; sampled_response reports the cause"
        )
    bands, envelopes = {}, {}
    for name, runs in statistics.items():
        runs.monitor.warn_if_violated()
        if runs.envelope is None:
            peaks = np.reshape(runs.binned_peaks, (-1, 2, len(bin_starts)))
            bands[name] = compute_percentiles(peaks, PERCENTILE_LEVELS).swapaxes(0, 1)
        else:
            envelopes[name] = runs.envelope.build_band()
    return MonteCarloResult(
        get_column("stable"),
        {name: runs.responses for name, runs in statistics.items()} if task.keep_traces else None,
        get_column("metrics"),
        study.scenario.grid.time[bin_starts],
        bands,
        get_column("solver_failed"),
        {name: copy_read_only(values) for name, values in parameters.items()} or None,
        format_headings(plant),
        plant.time_unit,
        (plant.output_labels, plant.input_labels),
        envelopes,
        get_column("violation") if any(map(has_output_limits, study.wirings.values())) else {},
    )
