"""Gaussian elimination on matrices of expressions, as a fixed sequence of operations."""

import numpy as np

from .evaluation import evaluate_batch
from .graph import (
    Value,
    Values,
    divide,
    is_number,
    less,
    list_ancestors,
    make_vector,
    map_elementwise,
    select,
)

SAMPLE_COUNT = 4
SAMPLE_RANGE = (0.05, 0.45)  # These values are valid for most angles, lengths and scaled parameters.
SYMMETRY_TOLERANCE = 1e-13


def solve_linear_system(A: Value, B: Value) -> tuple[Values, Value]:
    """Return ``A⁻¹ B`` and the determinant of A.

    Pivots that are valid for all values of the symbols are used first. For the others the program performs
    partial pivoting at run time, because a fixed order can divide by zero at some configurations of a
    mechanism.
    """
    n, right_side = len(A), np.asarray(B, object)
    augmented = np.hstack([np.asarray(A, object), right_side.reshape(n, -1)])
    rows, columns = list(range(n)), list(range(n))
    determinant: Value = 1.0
    pivots: list[tuple[int, int]] = []
    X = np.zeros((n, augmented.shape[1] - n), object)
    while rows:
        is_nonzero = np.array([[not is_number(augmented[i, j], 0) for j in columns] for i in rows])
        pivot = _find_static_pivot(augmented[np.ix_(rows, columns)], is_nonzero)
        if pivot is None and len(rows) == 2:  # Cramer's rule is short and branch-free.
            (a, b), (c, d) = augmented[np.ix_(rows, columns)]
            first_rhs, second_rhs = augmented[rows, n:]
            minor = a * d - b * c
            X[columns] = map_elementwise(
                divide, [first_rhs * d - second_rhs * b, second_rhs * a - first_rhs * c], minor
            )
            determinant = determinant * minor
            break
        if pivot is None:
            column = int(is_nonzero.sum(0).argmin())
            pivot = int(is_nonzero[:, column].argmax()), column
            for other_row in np.flatnonzero(is_nonzero[:, column])[1:].tolist():
                pair = [rows[pivot[0]], rows[other_row]]
                swap = less(*abs(augmented[pair, columns[column]]))
                augmented[pair] = map_elementwise(select, swap, augmented[pair[::-1]], augmented[pair])
                determinant = determinant * select(swap, -1, 1)
        i, j = rows.pop(pivot[0]), columns.pop(pivot[1])
        determinant = determinant * augmented[i, j] * (-1) ** sum(pivot)
        pivots.append((i, j))
        for other_row in rows:
            if not is_number(augmented[other_row, j], 0):
                augmented[other_row] = augmented[other_row] - augmented[i] * divide(
                    augmented[other_row, j], augmented[i, j]
                )
                augmented[other_row, j] = 0.0
    for i, j in reversed(pivots):
        X[j] = map_elementwise(divide, augmented[i, n:] - augmented[i, :n] @ X, augmented[i, j])
    return X.reshape(right_side.shape), determinant


def solve_model_equations(A: Value, B: Value) -> tuple[Values, Value]:
    """Like `solve_linear_system`, but without pivoting if A is positive definite, as a mass matrix is.

    A continuous symmetric matrix loses definiteness only by becoming singular, so a few samples decide.
    """
    A = np.asarray(A, object)
    symbols = make_vector([node for node in list_ancestors(A.flat) if node.operation == "symbol"])
    if len(A) > 2 and len(symbols):
        points = np.random.default_rng(0).uniform(*SAMPLE_RANGE, (SAMPLE_COUNT, len(symbols)))
        samples = evaluate_batch(A.ravel(), symbols, points).T.reshape(-1, *A.shape)
        has_branches = any(node.operation == "select" for node in list_ancestors(A.flat))
        if not has_branches and all(map(_is_positive_definite, samples)):
            return _solve_symmetric_system(A, np.asarray(B, object))
    return solve_linear_system(A, B)


def _is_positive_definite(matrix: np.ndarray) -> bool:
    if not np.isfinite(matrix).all() or (matrix.diagonal() <= 0).any():
        return False
    scaled = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    return bool(abs(scaled - scaled.T).max() < SYMMETRY_TOLERANCE and np.linalg.eigvalsh(scaled)[0] > 0)


def _solve_symmetric_system(A: Values, B: Values) -> tuple[Values, Value]:
    """Solve by the LDL' factorisation. It reads one triangle of A, so the other is never computed."""
    U, X = A.copy(), B.reshape(len(A), -1).copy()
    reciprocals = []
    for k in range(len(A)):
        reciprocals.append(divide(1, U[k, k]))
        for row in range(k + 1, len(A)):
            factor = U[k, row] * reciprocals[k]
            U[row, row:] = U[row, row:] - U[k, row:] * factor
            X[row] = X[row] - X[k] * factor
    for k in reversed(range(len(A))):
        X[k] = (X[k] - U[k, k + 1 :] @ X[k + 1 :]) * reciprocals[k]
    return X.reshape(B.shape), np.prod(U.diagonal())


def _find_static_pivot(block: Values, is_nonzero: np.ndarray) -> tuple[int, int] | None:
    """Return the entry of least fill-in (Markowitz) that is ±1 or the only nonzero in its row or column."""
    fill_in = np.outer(is_nonzero.sum(1) - 1, is_nonzero.sum(0) - 1)
    candidates = [
        (fill_in[i, j], int(i), int(j))
        for i, j in np.argwhere(is_nonzero)
        if fill_in[i, j] == 0 or is_number(block[i, j], 1) or is_number(block[i, j], -1)
    ]
    return min(candidates)[1:] if candidates else None
