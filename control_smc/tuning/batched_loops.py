"""Evaluate the metrics of several linear controllers on many plants in one batch.

`law.loop` defines the closed loop for one plant. A search evaluates thousands of controllers on every
plant instance, so `LoopBatch` builds the same matrices for all of them in one pass. A test checks that the
two agree.

A metric has the shape (law, plant, component), and its value is that of the worst component. Components
are time intervals or frequency bands. Each is smooth in the design where their maximum is not, as a
gradient-based search requires.
"""

import math
from collections.abc import Sequence
from copy import copy
from functools import reduce
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import lapack

from ..law.element import Region
from ..law.law import Law
from ..law.loop import SampledPlant
from ..law.signals import create_signals
from ..numerics.balance import balance_matrix
from ..type_aliases import Array

TAIL_POINT_COUNT = 8
RESONANCE_COUNT = (
    2  # The margin is also evaluated at the frequencies of this many least damped closed-loop poles.
)
ANGLES_PER_COMPONENT = 12  # Each component of a margin spans 0.4 decades of the frequency grid.

type Matrices = tuple[Array, Array, Array, Array]


class PlantBatch(NamedTuple):
    """``x+ = Phi x + Gamma u + E f`` and ``y = C x + D u + F f``. Axis 0 is the plant index."""

    Phi: Array
    Gamma: Array
    C: Array
    D: Array
    E: Array
    F: Array
    initial_states: Array  # The columns are unit vectors for all states except the input delay states.
    response: Array  # This is the frequency response from u to y at each angle of the grid.
    u_equilibrium: Array  # The plant's operating point may differ from the controller's.
    y_equilibrium: Array

    @classmethod
    def from_sampled(
        cls,
        plant: SampledPlant,
        E: Array,
        F: Array,
        physical_state_count: int,
        angles: Array,
        equilibrium: tuple[Array, Array] | None = None,
    ) -> PlantBatch:
        Phi, Gamma, C, D = (matrix[None] for matrix in plant)
        u_equilibrium, y_equilibrium = equilibrium or (np.zeros(plant.D.shape[1]), np.zeros(len(plant.D)))
        initial_states, response = (
            np.eye(len(E), physical_state_count)[None],
            compute_frequency_response(Phi, Gamma, C, D, angles),
        )
        return cls(
            Phi,
            Gamma,
            C,
            D,
            E[None],
            F[None],
            initial_states,
            response,
            u_equilibrium[None],
            y_equilibrium[None],
        )

    @classmethod
    def concatenate(cls, batches: Sequence[PlantBatch]) -> PlantBatch:
        return cls(*(stack_padded([part[0] for part in parts]) for parts in zip(*batches, strict=True)))


def stack_padded(arrays: Sequence[Array]) -> Array:
    """Stack ``arrays`` on a new first axis. Zero padding adds inactive states to lower-order systems."""
    shapes = {array.shape for array in arrays}
    if len(shapes) == 1:
        return np.array(arrays)
    padded = np.zeros((len(arrays), *np.max(list(shapes), axis=0)), arrays[0].dtype)
    for row, array in zip(padded, arrays, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return padded


def build_angle_grid(settling_samples: float) -> Array:
    """Return frequencies in radians per sample, for a loop that settles in ``settling_samples``."""
    min_angle = min(0.1 / settling_samples, 0.01)
    return np.geomspace(min_angle, np.pi, int(30 * np.log10(np.pi / min_angle)))


def compute_frequency_response(A: Array, B: Array, C: Array, D: Array, angles: Array) -> Array:
    """Return the response of each stacked system at each angle. The systems may be unstable."""
    (system_count, n, m), p = B.shape, D.shape[1]
    if not n:
        return np.broadcast_to(D.astype(complex)[:, None], (system_count, len(angles), p, m))
    T, basis, scales = np.zeros(A.shape, complex), np.zeros(A.shape, complex), np.zeros((system_count, n))
    for index, matrix in enumerate(A):
        balanced, scales[index] = balance_matrix(matrix)
        T[index], _, _, basis[index], *_ = lapack.zgees(lambda pole: False, balanced)
    states = np.repeat(basis.conj().mT @ (B / scales[..., None]), len(angles), axis=2)
    pole_distances = np.tile(np.exp(1j * angles), m) - T.diagonal(axis1=1, axis2=2)[..., None]
    pole_distances[pole_distances == 0] = 1e-16
    for row in reversed(range(n)):
        back_substitution = T[:, row, None, row + 1 :] @ states[:, row + 1 :]
        states[:, row] = (states[:, row] + back_substitution[:, 0]) / pole_distances[:, row]
    outputs = C * scales[:, None] @ basis @ states
    return outputs.reshape(system_count, p, m, -1).transpose(0, 3, 1, 2) + D[:, None]


class LoopBatch:
    """The closed loops of each law's linearisation with each plant.

    The laws may differ only in order and gains. ``z+ = A z + B d``, where d is ``[r; input disturbance; f;
    noise]``, and u and y are rows on ``[z; d]``.
    """

    def __init__(self, plants: PlantBatch, laws: Sequence[Law], region: Region) -> None:
        self.plants, self.law = plants, laws[0]
        A, B, C, D = (
            stack_padded(matrices) for matrices in zip(*(law.linearize(region) for law in laws), strict=True)
        )
        (_, n, m), p, q = plants.Gamma.shape, self.law.measurement_count, len(self.law.track)
        self.feedback = A, B[..., :p], C, D[..., :p]
        self.start = stack_padded([law.initial_state_gain for law in laws])[:, None]
        A, B, C, D = A[:, None], B[:, None], C[:, None], D[:, None]
        self.order, f = n + A.shape[-1], plants.E.shape[2]
        self.r, self.inputs = slice(0, q), slice(q, q + m + f)
        self.input_disturbance, self.noise = slice(q, q + m), slice(q + m + f, None)
        x, w, r, input_disturbance, disturbance, noise = create_signals(n, A.shape[-1], q, m, f, p)
        # Either the plant or the law has no feedthrough, so there is no algebraic loop.
        y = plants.C @ x + plants.D @ input_disturbance + plants.F @ disturbance
        self.u = C @ w + D[..., :p] @ (y + noise) + D[..., p : p + q] @ r
        self.y = y + plants.D @ self.u
        next_state = np.concatenate(
            [
                plants.Phi @ x + plants.Gamma @ (self.u + input_disturbance) + plants.E @ disturbance,
                A @ w + B[..., :p] @ (self.y + noise) + B[..., p : p + q] @ r,
            ],
            axis=-2,
        )
        self.A, self.B = next_state[..., : self.order], next_state[..., self.order :]
        self.poles = np.linalg.eigvals(self.A)

    def select_laws(self, mask: Array) -> LoopBatch:
        """Return the loops of the laws that the boolean ``mask`` selects."""
        loops = copy(self)
        loops.feedback = cast(Matrices, tuple(matrix[mask] for matrix in self.feedback))
        for name in ("A", "B", "u", "y", "start", "poles"):
            setattr(loops, name, getattr(self, name)[mask])
        return loops

    @property
    def radius(self) -> Array:
        return abs(self.poles).max(axis=-1)

    @property
    def u_increment(self) -> Array:
        """The rows on ``[z; d]`` of the change of u in the next sample, for a constant d."""
        return self.u[..., : self.order] @ np.concatenate([self.A - np.eye(self.order), self.B], axis=-1)

    def compute_noise_gain(self, noise_std: Array | float = 1.0) -> Array:
        """Return the RMS of the norm of u under white noise, by Smith's doubling iteration."""
        matrix_power, B = self.A, self.B[..., self.noise] * noise_std
        C, D = self.u[..., : self.order], self.u[..., self.order :][..., self.noise] * noise_std
        covariance = B @ B.mT
        for _ in range(math.ceil(np.log2(self.order + 10 / max(1 - self.radius.max(), 1e-9)))):
            covariance, matrix_power = (
                covariance + matrix_power @ covariance @ matrix_power.mT.copy(),
                matrix_power @ matrix_power,
            )
        variance = abs((C @ covariance * C).sum(axis=(-2, -1))) + (D**2).sum(axis=(-2, -1))
        return np.sqrt(variance)[..., None]

    def compute_disk_margin(self, angles: Array) -> Array:
        """Return the disk margin, within about 1% of `analyze`; a lower bound for three or more inputs."""
        m = self.law.input_count
        gain = _multiply_matrices(
            compute_frequency_response(*self.feedback, angles)[:, None], self.plants.response
        )
        # A resonance peak can lie between two angles of the grid.
        damping = np.where(
            self.poles.imag > 0, (1 - abs(self.poles)) / (abs(np.angle(self.poles)) + 1e-300), np.inf
        )
        resonant_poles = np.take_along_axis(
            self.poles, damping.argsort(axis=-1)[..., :RESONANCE_COUNT], axis=-1
        )
        pencils = (
            np.exp(1j * np.angle(resonant_poles))[..., None, None] * np.eye(self.order) - self.A[:, :, None]
        )
        at_poles = self.u[:, :, None, :, : self.order] @ np.linalg.solve(
            pencils, self.B[:, :, None, :, self.input_disturbance]
        )
        sensitivity = np.concatenate([_invert_matrices(np.eye(m) - gain), at_poles + np.eye(m)], axis=2)
        norms = _compute_structured_norms(sensitivity - np.eye(m) / 2)
        return 1 / np.maximum.reduceat(
            norms, [*range(0, len(angles), ANGLES_PER_COMPONENT), len(angles)], axis=-1
        )

    def compute_responses(
        self, rows: Array, initial_states: Array, constant_inputs: Array, stride: int, point_count: int
    ) -> tuple[Array, Array]:
        """Return ``rows @ [z; d]`` for each column of ``initial_states`` and ``constant_inputs``.

        The shape is (law, plant, row, column, point). The sample index of each point is also returned.
        """
        shape, n, columns = self.A.shape[:2], self.order, constant_inputs.shape[-1]
        transition = np.zeros((*shape, n + columns, n + columns))
        transition[..., :n, :n] = self.A
        transition[..., :n, n:] = self.B @ constant_inputs
        transition[..., n:, n:] = np.eye(columns)
        first = np.zeros((*shape, n + columns, columns))
        first[..., :n, :] = initial_states
        first[..., n:, :] = np.eye(columns)
        rows = np.concatenate([rows[..., :n], rows[..., n:] @ constant_inputs], axis=-1)
        flat = [matrices.reshape(-1, *matrices.shape[2:]) for matrices in (transition, rows, first)]
        signals, index = _compute_free_responses(flat[0], flat[1], flat[2], stride, point_count)
        return signals.reshape(*shape, *signals.shape[1:]), index


def _compute_free_responses(
    A: Array, C: Array, initial_states: Array, stride: int, point_count: int
) -> tuple[Array, Array]:
    """Return ``C A^k initial_states`` with the shape (loop, row, column, point), and each point's k.

    With ``k = j + L i``, few rows ``C A^j`` and columns ``A^(L i) initial_states`` are needed, and both
    are computed by repeated squaring.
    """
    doubling_count = max(math.ceil(np.log2(point_count)), 6)
    matrix_power, rows, columns = np.linalg.matrix_power(A, stride), C, initial_states
    for _ in range(doubling_count // 2):
        rows, matrix_power = np.concatenate([rows, rows @ matrix_power], axis=1), matrix_power @ matrix_power
    for _ in range(doubling_count - doubling_count // 2):
        columns, matrix_power = (
            np.concatenate([columns, matrix_power @ columns], axis=2),
            matrix_power @ matrix_power,
        )
    block_length, (system_count, q, n), k = 2 ** (doubling_count // 2), C.shape, initial_states.shape[2]
    head = (rows @ columns).reshape(system_count, block_length, q, -1, k).transpose(0, 2, 4, 3, 1)
    # The tail repeats this on a coarse grid, with the length of the head as one step.
    rows, columns = (
        C @ matrix_power,
        columns.reshape(system_count, n, TAIL_POINT_COUNT, -1)[..., :k].reshape(system_count, n, -1),
    )
    for _ in range(4):
        rows, matrix_power = np.concatenate([rows, rows @ matrix_power], axis=1), matrix_power @ matrix_power
    tail = (
        (rows @ columns)
        .reshape(system_count, 16, q, -1, k)
        .transpose(0, 2, 4, 1, 3)
        .reshape(system_count, q, k, -1)
    )
    index = np.r_[
        np.arange(2**doubling_count), 2**doubling_count * (1 + np.arange(tail.shape[3]) / TAIL_POINT_COUNT)
    ]
    return np.concatenate([head.reshape(system_count, q, k, -1), tail], axis=3), stride * index


def _multiply_matrices(first: Array, second: Array) -> Array:
    """Return ``first @ second``; matmul is slower for a large stack of small matrices."""
    return reduce(np.add, (first[..., :, k, None] * second[..., None, k, :] for k in range(first.shape[-1])))


def _invert_matrices(matrices: Array) -> Array:
    if matrices.shape[-1] == 1:
        return 1 / matrices
    if matrices.shape[-1] > 2:
        return np.linalg.inv(matrices)
    adjugate = matrices[..., ::-1, ::-1].mT * np.array([[1, -1], [-1, 1]])
    return adjugate / _compute_determinants(matrices)[..., None, None]


def _compute_determinants(matrices: Array) -> Array:
    return matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]


def _compute_structured_norms(matrices: Array) -> Array:
    """Return the norm of ``D M inv(D)``, for the diagonal D that balances M (Osborne, 1960).

    With three or more inputs, a matrix that cannot be the maximum along the last stack axis gets only a
    lower bound.
    """
    m, magnitudes = matrices.shape[-1], abs(matrices)
    if m == 1:
        return magnitudes[..., 0, 0]
    if m == 2:  # The squared singular values have this mean, and their product is abs(det M) ** 2.
        mean = (magnitudes[..., 0, 0] ** 2 + magnitudes[..., 1, 1] ** 2) / 2 + magnitudes[
            ..., 0, 1
        ] * magnitudes[..., 1, 0]
        return np.sqrt(mean + np.sqrt(abs(mean**2 - abs(_compute_determinants(matrices)) ** 2)))
    off_diagonal = (magnitudes**2 + 1e-60) * (1 - np.eye(m))
    scale = np.ones(matrices.shape[:-1])
    for channel in list(range(m)) * 4:
        row = (off_diagonal[..., channel, :] / scale).sum(axis=-1)
        column = (off_diagonal[..., channel] * scale).sum(axis=-1)
        scale[..., channel] = np.sqrt(column / row)
    balanced = matrices * np.sqrt(scale[..., None] / scale[..., None, :])
    # The 2-norm lies between the largest column norm and the Frobenius norm, so few points need an SVD.
    columns = (abs(balanced) ** 2).sum(axis=-2)
    norms = np.sqrt(columns.max(axis=-1))
    may_be_peak = columns.sum(axis=-1) >= norms.max(axis=-1, keepdims=True) ** 2
    norms[may_be_peak] = np.linalg.svd(balanced[may_be_peak], compute_uv=False)[:, 0]
    return norms
