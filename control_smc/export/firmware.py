"""The public function `export_c`."""

import os
from dataclasses import replace
from pathlib import Path

import control as ct
import numpy as np
from numpy.typing import DTypeLike

from ..blas_threads import limit_blas_threads
from ..blocks.deployment import Deployment, build_deployment
from ..errors import DesignError, warn
from ..formatting import format_numbers
from .files import validate_output_directory, write_files
from .rounding_error import (
    ACCURACY,
    PLAIN_ACCURACY,
    RoundingErrors,
    estimate_rounding_errors,
    estimate_signal_ranges,
    has_unbounded_travel,
)
from .self_test import generate_self_test
from .source import generate_header, generate_source
from .syntax import Dialect, validate_identifier

MAX_COEFFICIENTS = 1_000_000
MIN_REPORTED_RESOLUTION = 1e-9  # The header omits a smaller quantisation error.
MAX_JITTER_FRACTION = 0.5  # Above this fraction of the limits, rounding errors alone would saturate u.


@limit_blas_threads()
def export_c(
    controller: ct.NonlinearIOSystem,
    folder: str | os.PathLike[str],
    name: str = "controller",
    dtype: DTypeLike = "double",
) -> list[Path]:
    """Write a controller as C99: ``NAME.h``, ``NAME.c`` and the self-test ``NAME_test.c``.

    The C reproduces the controller's stepper, including its start-up, limits, anti-windup and delay::

        void NAME_init(NAME_state *state);
        int NAME_start(NAME_state *state, const real *y, const real *u);
        int NAME_step(NAME_state *state, const real *y, const real *r, real *u);
        int NAME_step_partial(NAME_state *state, const real *y, const unsigned char *missing,
                              const real *r, real *u);
        int NAME_applied(NAME_state *state, const real *applied);
        void NAME_newest(const NAME_state *state, real *u);

    Parameters
    ----------
    controller : SlidingModeController, a baseline or a scheduled controller
    folder : path
        The output directory, created if necessary. Only an unedited export of the same name is overwritten.
    name : str
        A C identifier, the prefix of every file name and symbol.
    dtype : {"double", "float"}
        With "float", the export estimates the rounding error of the closed loop's outputs. If it would
        exceed 0.1% of their range, the C uses double-float arithmetic.

    Returns
    -------
    list of Path
        The three files.

    Raises
    ------
    DesignError
        If an argument is invalid, an existing file would be lost, or the tables exceed a million entries.

    Warns
    -----
    DesignWarning
        If single precision is insufficient.

    See Also
    --------
    Stepper, sliding_mode_controller

    Examples
    --------
    >>> import tempfile, control_smc as smc
    >>> controller = smc.sliding_mode_controller(smc.output_sliding_surface(smc.examples.aircraft()), 0.01)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     [path.name for path in smc.export_c(controller, folder, "lateral", "float")]
    ['lateral.h', 'lateral.c', 'lateral_test.c']
    """
    deployment, output_directory = build_deployment(controller), validate_output_directory(folder)
    dialect, law = Dialect(validate_identifier(name), _parse_dtype(dtype)), deployment.law
    if (coefficient_count := _count_coefficients(deployment)) > MAX_COEFFICIENTS:
        raise DesignError(
            f"this controller has {coefficient_count} coefficients, and the limit is {MAX_COEFFICIENTS}; "
            "reduce the model, or shorten the delay"
        )
    notes, problems = [], []
    if dialect.real == "float":
        dialect.round_values(np.r_[law.origin, law.equilibrium_input])
        _check_schedule_points(deployment, dialect)
        errors = estimate_rounding_errors(deployment)
        needs_pairs = errors.float_error > PLAIN_ACCURACY or has_unbounded_travel(deployment)
        dialect = replace(dialect, double_float=needs_pairs)
        problems = _list_precision_problems(deployment, errors, dialect)
        notes = [f"WARNING: {problem}." for problem in problems]
        if errors.resolution > MIN_REPORTED_RESOLUTION:
            notes.append(
                "Single precision resolves y to 0.1% only for changes of at least "
                f"{_format_min_changes(deployment, errors)}."
            )
    texts = {
        f"{name}.h": generate_header(deployment, dialect, notes),
        f"{name}.c": generate_source(deployment, dialect),
        f"{name}_test.c": generate_self_test(deployment, dialect),
    }
    paths = write_files(output_directory, name, texts)
    if problems:
        warn(f'single precision is not enough: {"; ".join(problems)}. Or export with dtype="double"')
    return paths


def _count_coefficients(deployment: Deployment) -> int:
    if deployment.local_controllers:
        return sum(map(_count_coefficients, deployment.local_controllers))
    law = deployment.law
    return (len(law.update) + law.input_count) * law.update.shape[1]


def _check_schedule_points(deployment: Deployment, dialect: Dialect) -> None:
    if (
        deployment.scheduling_grid is not None
        and not np.diff(dialect.round_values(deployment.scheduling_grid[1])).all()
    ):
        raise DesignError(
            'two of the schedule\'s points are equal in single precision; use dtype="double", or schedule '
            "on the deviation from one point"
        )


def _parse_dtype(dtype: object) -> str:
    """Return the C type for `dtype`.

    Python's ``float`` is rejected as ambiguous, because it is a C double.
    """
    for real, aliases in (("float", ("float32", np.float32)), ("double", ("float64", np.float64))):
        if isinstance(dtype, str | type | np.dtype) and str(dtype) in (real, *map(str, aliases)):
            return real
    raise DesignError(f"dtype is {dtype!r:.40}; specify 'double' or 'float'")


def _format_min_changes(deployment: Deployment, errors: RoundingErrors) -> str:
    return format_numbers(
        [
            float(f"{change:.2g}")
            for change in estimate_signal_ranges(deployment)[0] * errors.resolution / ACCURACY
        ]
    )


def _list_precision_problems(deployment: Deployment, errors: RoundingErrors, dialect: Dialect) -> list[str]:
    problems = []
    if dialect.double_float and errors.double_float_error > ACCURACY:
        problems.append(
            f"the rounding error of the outputs may reach {errors.double_float_error:.2%} of their range, "
            "so increase dt or reduce predictor_order"
        )
    if errors.resolution > ACCURACY:
        problems.append(
            "the operating point is so large that the outputs are within 0.1% only for changes of at least "
            f"{_format_min_changes(deployment, errors)}, so design in deviations from it"
        )
    if errors.jitter > MAX_JITTER_FRACTION:
        problems.append(
            f"rounding y about the operating point causes jitter in u of {errors.jitter:.0%} of its limits, "
            "so set a predictor_bandwidth or design in deviations"
        )
    if "near" not in deployment.law.regions:
        problems.append(
            "rounding can change the result of a sign function, so specify a layer for the reaching law"
        )
    return problems
