"""Convert the linear systems of python-control and SciPy to state-space matrices."""

from fractions import Fraction

import control as ct
import numpy as np
from scipy import signal

from ...arguments import parse_array
from ...errors import DesignError
from ...numerics.block_matrices import build_block_diagonal
from ...type_aliases import Array
from ...warning_filters import suppress_warnings
from ..model import build_state_space
from ..scaling.scaled_plant import compute_minimal_realisation

MAX_SIZE = 500
# The maximum state count of a transfer matrix before its common poles are merged.
MAX_REALISATION_ORDER = 2000

type Matrices = tuple[Array, Array, Array, Array]


def convert_scipy_system(
    sys: ct.InputOutputSystem | signal.lti | signal.dlti, argument_name: str
) -> ct.InputOutputSystem:
    """Convert a SciPy LTI system to python-control, keeping its period. Return any other object unchanged."""
    if not isinstance(sys, signal.lti | signal.dlti):
        return sys
    dt = 0 if isinstance(sys, signal.lti) else sys.dt
    if isinstance(sys, signal.StateSpace):
        A, B, C, D = (parse_array(getattr(sys, name), f"{argument_name}'s {name}") for name in "ABCD")
        return build_state_space(A, B, C, D, dt)
    if isinstance(sys, signal.ZerosPolesGain):
        num, den = signal.zpk2tf(sys.zeros, sys.poles, sys.gain)
    else:
        num, den = sys.num, sys.den
    rows, den = (
        np.atleast_2d(parse_array(num, f"{argument_name}'s numerator")),
        parse_array(den, f"{argument_name}'s denominator"),
    )
    return ct.tf([[row] for row in rows], [[den]] * len(rows), dt)


def get_signal_labels(
    sys: ct.InputOutputSystem, argument_name: str
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    inputs, outputs = tuple(sys.input_labels), tuple(sys.output_labels)
    if (len(inputs), len(outputs)) != (sys.ninputs, sys.noutputs):
        raise DesignError(
            f"two of {argument_name}'s signals share a label in {list(inputs)} or {list(outputs)}; make the "
            "labels unique"
        )
    return inputs, outputs


def extract_matrices(sys: ct.StateSpace | ct.TransferFunction, argument_name: str) -> Matrices:
    """Return A, B, C and D, within the size limit. A transfer function is realised by ``control.ss``."""
    if isinstance(sys, ct.StateSpace):
        check_size(max(sys.nstates, sys.ninputs, sys.noutputs), argument_name)
        A, B, C, D = (parse_array(getattr(sys, name), f"{argument_name}'s {name}") for name in "ABCD")
        return A, B, C, D
    check_transfer_matrix(sys, argument_name)
    with suppress_warnings():
        converted = ct.ss(sys, remove_useless_states=False)
    realisation = extract_matrices(converted, argument_name)
    if _matches_frequency_response(realisation, sys):
        return realisation
    # control.ss is inaccurate if poles cluster at s = 0, or at z = 1 after fast sampling, so realise each
    # entry separately.
    entries = [realise_entry(sys, row, column) for row, column in np.ndindex(sys.noutputs, sys.ninputs)]
    A, B, C, D = (build_block_diagonal(*(entry[index] for entry in entries)) for index in range(4))
    input_map, output_map = (
        np.tile(np.eye(sys.ninputs), (sys.noutputs, 1)),
        np.repeat(np.eye(sys.noutputs), sys.ninputs, 1),
    )
    A, B, C = compute_minimal_realisation(
        A, B @ input_map, output_map @ C, output_map @ D @ input_map, float(sys.dt or 0)
    )
    check_size(len(A), argument_name)
    return A, B, C, output_map @ D @ input_map


def check_transfer_matrix(sys: ct.TransferFunction, argument_name: str) -> None:
    """Raise `DesignError` if `sys` is improper or certainly exceeds the size limit, without converting it."""
    check_size(max(sys.ninputs, sys.noutputs), argument_name)
    numerators, denominators = (
        [polynomial for row in rows for polynomial in row] for rows in (sys.num_list, sys.den_list)
    )
    check_size(max(map(len, denominators)) - 1, argument_name)
    parse_array(np.concatenate(numerators + denominators), f"{argument_name}'s transfer function")
    if any(len(num) > len(den) for num, den in zip(numerators, denominators, strict=True)):
        raise DesignError(f"{argument_name} is improper: it has more zeros than poles; add the missing poles")
    row_order, column_order = (
        sum(len(den) - 1 for line in lines for den in {tuple(denominator.tolist()) for denominator in line})
        for lines in (sys.den_list, zip(*sys.den_list, strict=True))
    )
    state_count = min(row_order, column_order)
    if state_count > MAX_REALISATION_ORDER:
        check_size(state_count, argument_name)
    if state_count > MAX_SIZE:
        poles = np.concatenate([np.roots(den) for den in {tuple(den.tolist()) for den in denominators}])
        check_size(len(np.unique(poles.astype(np.complex64))), argument_name)


def realise_entry(sys: ct.TransferFunction, row: int, column: int) -> Matrices:
    """Return one entry in companion form; a discrete one in powers of z - 1, which separates slow poles."""
    num, den = sys.num_list[row][column], sys.den_list[row][column]
    if sys.dt:
        num, den = _shift_polynomial(num), _shift_polynomial(den)
    order = len(den) - 1
    num, den = np.pad(num, (order + 1 - len(num), 0)) / den[0], den / den[0]
    A = np.eye(order, k=-1)
    A[:1] = -den[1:]
    if sys.dt:
        A += np.eye(order)
    return A, np.eye(order, 1), (num[1:] - num[0] * den[1:])[None], num[None, :1]


def _shift_polynomial(polynomial: Array) -> Array:
    """Return the coefficients in powers of z - 1 (a Taylor shift in exact arithmetic), without round-off."""
    shifted = [Fraction(float(value)) for value in polynomial]
    magnitudes = [abs(value) for value in shifted]
    for end in range(len(shifted), 1, -1):
        for index in range(1, end):
            shifted[index] += shifted[index - 1]
            magnitudes[index] += magnitudes[index - 1]
    return np.array(
        [
            float(value) if abs(value) * 2**52 > magnitude else 0.0
            for value, magnitude in zip(shifted, magnitudes, strict=True)
        ]
    )


def _matches_frequency_response(realisation: Matrices, sys: ct.TransferFunction) -> bool:
    """Return whether `realisation` matches the frequency response of `sys` near its slowest pole."""
    if sys.dt and sys.issiso():
        return True
    A, B, C, D = realisation
    denominators = {tuple(den.tolist()) for row in sys.den_list for den in row}
    distances = np.concatenate(
        [abs(np.roots(_shift_polynomial(np.array(den)) if sys.dt else den)) for den in denominators]
    )
    point = bool(sys.dt) + (0.5 + 0.8j) * distances[distances > 0].min(initial=1)
    expected = sys(point, squeeze=False)
    error = abs(C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D - expected)
    magnitudes = np.maximum.outer(abs(expected).max(axis=1), abs(expected).max(axis=0))
    return not (error > (1e-7 if sys.dt else 1e-5) * magnitudes).any()


def check_size(size: int, argument_name: str) -> None:
    if size > MAX_SIZE:
        raise DesignError(
            f"{argument_name} has {size} states, inputs or outputs, but the limit is {MAX_SIZE} of each; "
            "reduce it first, for example with control.balred"
        )
