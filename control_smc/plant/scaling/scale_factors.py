"""Compute scale factors for time, inputs, outputs and states that bring a plant's entries near one."""

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from ...numerics.balance import balance_matrix
from ...numerics.delta_operator import DeltaSystem, convert_to_continuous_poles
from ...type_aliases import Array


def find_nonzero_poles(A: Array, source_norm: float = 0.0) -> Array:
    """Return the eigenvalues of A except integrators, which round-off would scatter around the origin.

    If A was computed from another matrix, `source_norm` is the norm of that matrix.
    """
    component_count, labels = connected_components(A != 0, connection="strong")
    poles = [np.zeros(0)]
    for component in range(component_count):
        block = A[np.ix_(labels == component, labels == component)]
        block = block if source_norm else balance_matrix(block)[0]
        rank_threshold = 1e-12 * max(source_norm, linalg.norm(block))
        while len(block):
            _, singular_values, rows = np.linalg.svd(block)
            if singular_values[-1] > rank_threshold:
                poles.append(np.linalg.eigvals(block))
                break
            rows = rows[singular_values > rank_threshold]
            block = rows @ block @ rows.T
    return np.concatenate(poles)


def remove_delay_poles(poles: Array, dt: float) -> Array:
    """Return `poles` without those at z = 0, which only store past inputs and have no natural frequency."""
    return poles[abs(1 + dt * poles) > 1e-6]


def compute_natural_frequency(poles: Array, dt: float) -> float:
    """Return the plant's natural frequency in rad/s.

    This is the geometric mean of the ten slowest poles, or the fastest growth rate if that is larger.
    """
    poles = convert_to_continuous_poles(poles, dt)
    rate = 0.1 / dt if dt else 1.0
    if len(poles):
        logs = np.sort(np.log(abs(poles)))
        # Poles three decades from the others are drift or parasitic dynamics. Use the group nearest to the
        # time unit.
        groups = np.split(logs, np.flatnonzero(np.diff(logs) > np.log(1e3)) + 1)
        means = [group[:10].mean() for group in groups]
        rate = max(np.exp(min(means, key=lambda mean: abs(mean - np.log(rate)))), poles.real.max())
    return float(min(rate, 0.3 / dt) if dt else rate)


def _compute_log_balancing(matrix: Array, free_count: int | None = None) -> Array:
    """Return d such that the nonzero entries of ``matrix / d[:, None] * d`` are nearest to one on a log
    scale.

    Only the first `free_count` entries of d vary. Unlike balancing, the result is independent of the user's
    units.
    """
    is_nonzero = matrix != 0
    logs: Array = np.log(abs(matrix), where=is_nonzero, out=np.zeros(matrix.shape))
    adjacency = is_nonzero + is_nonzero.T.astype(float)
    laplacian = np.diag(adjacency.sum(axis=1) + 1e-10) - adjacency
    scale = np.zeros(len(matrix))
    scale[:free_count] = np.linalg.solve(
        laplacian[:free_count, :free_count], (logs.sum(axis=1) - logs.sum(axis=0))[:free_count]
    )
    return np.exp(np.clip(scale, -150, 150))


def _compute_signal_magnitudes(matrix: Array) -> tuple[Array, Array]:
    """Return the output and input magnitudes for which the gain `matrix` has entries near one."""
    row_count, column_count = matrix.shape
    scale = _compute_log_balancing(
        np.block(
            [[np.zeros((column_count, column_count + row_count))], [matrix, np.zeros((row_count, row_count))]]
        )
    )
    return scale[column_count:], scale[:column_count]


def compute_equilibration(matrix: Array) -> tuple[Array, Array]:
    """Return row and column factors that bring the entries of `matrix` near one, independently of units."""
    rows, columns = _compute_signal_magnitudes(matrix)
    return 1 / rows, columns


def compute_signal_scales(system: DeltaSystem, D: Array) -> tuple[Array, Array]:
    """Return input and output scales that give each channel a gain of one at 1 rad/s."""
    A, B, C, _ = system
    n = len(A)
    A, scale = balance_matrix(A)
    B, C = B / scale[:, None], C * scale
    reached, adjacency = B != 0, (A != 0).astype(float)
    while ((next_reached := reached | (adjacency @ reached > 0)) != reached).any():
        reached = next_reached
    # The median over points off the imaginary axis is insensitive to resonances and notches.
    samples = []
    for point in np.exp([-0.5 + 1.1j, 1.05j, 0.5 + 1.15j]):
        states = np.linalg.solve(point * np.eye(n) - A, B) * reached
        response = abs(C @ states + D)
        samples.append(response * (response > 1e-11 * (abs(C) @ abs(states) + abs(D))))
    gains = np.median(samples, axis=0)
    output_scales, input_scales = _compute_signal_magnitudes(gains)
    is_zero_output, is_zero_input = ~gains.any(axis=1), ~gains.any(axis=0)
    for _ in range(40):
        scaled = gains * input_scales / output_scales[:, None]
        output_scales = output_scales * np.sqrt(scaled.max(axis=1) + is_zero_output)
        input_scales = input_scales / np.sqrt(scaled.max(axis=0) + is_zero_input)
    return input_scales, output_scales


def compute_state_scales(A: Array, B: Array, C: Array) -> Array:
    """Return state scales, which are powers of two, that balance A together with B and C."""
    augmented = np.block([[A, linalg.norm(B, axis=1)[:, None]], [linalg.norm(C, axis=0), 0.0]])
    np.fill_diagonal(augmented, 0)
    # Balancing stalls on long chains and one-way couplings, so also try a unit-independent initial scale.
    candidates = []
    for initial_scale in (
        np.exp2(np.round(np.log2(_compute_log_balancing(augmented, len(A))))),
        np.ones(len(augmented)),
    ):
        balanced, scale = balance_matrix(augmented / initial_scale[:, None] * initial_scale)
        candidates.append((linalg.norm(balanced), scale * initial_scale))
    scale = candidates[1 if candidates[1][0] < 0.5 * candidates[0][0] else 0][1]
    return scale[:-1] / scale[-1]
