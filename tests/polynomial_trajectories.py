"""The steady-state motion of a plant on a polynomial trajectory, computed from its matrices alone."""

import control as ct
import numpy as np
from scipy.linalg import expm

BELT = ct.ss([[0, 1], [0, -0.5]], [[0], [1]], np.eye(2), 0)


class PolynomialTrajectory:
    """`start` has one row per derivative of the leading outputs, at sample 0. `load` is added to u."""

    def __init__(self, plant, dt, start, load=0.0):
        self.plant = plant if plant.dt else plant.sample(dt)
        self.dt = dt
        self.load = load
        self.start = np.array(start, float)
        (row_count, m), (A, B, C, _) = self.start.shape, ct.ssdata(self.plant)
        # The regulator equations, X T = A X + B U and C X = [I, 0, ...], with X and U stacked by columns.
        T = np.kron(self._compute_taylor_matrix(1), np.eye(m))
        identity = np.eye(row_count * m)
        top = np.hstack([np.kron(T.T, np.eye(len(A))) - np.kron(identity, A), -np.kron(identity, B)])
        bottom = np.pad(np.kron(identity, C[:m]), ((0, 0), (0, row_count * m * m)))
        solution = np.linalg.solve(
            np.vstack([top, bottom]), np.r_[np.zeros(len(top)), identity[:, :m].ravel()]
        )
        self.X, self.U = (part.reshape(len(identity), -1).T for part in np.split(solution, [len(top)]))

    def _compute_taylor_matrix(self, k):
        return expm(np.eye(len(self.start), k=1) * self.dt * k)

    def compute_r(self, k):
        return self._compute_taylor_matrix(k) @ self.start

    def compute_y(self, k):
        return self.plant.C @ self.X @ self.compute_r(k).ravel()

    def compute_u(self, k):
        return self.U @ self.compute_r(k).ravel() - self.load


def compute_tracking_errors(step, trajectory, sample_count=60, applied=None):
    """Return the peak relative deviations of u and the tracked outputs from `trajectory`, in closed loop."""
    A, B, C, _ = ct.ssdata(trajectory.plant)
    x = trajectory.X @ trajectory.start.ravel()
    input_errors = []
    output_errors = []
    for k in range(sample_count):
        r = trajectory.compute_r(k)
        u = step(C @ x, r, applied=None if k else applied)
        input_errors.append(
            abs(u - trajectory.compute_u(k)).max() / max(abs(trajectory.compute_u(0)).max(), 1)
        )
        output_errors.append(
            abs((C @ x)[: r.shape[1]] - r[0]).max() / max(abs(trajectory.start[1:]).max(initial=0), 1)
        )
        x = A @ x + B @ (u + trajectory.load)
    return max(input_errors), max(output_errors)
