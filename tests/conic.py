"""Both steps by a conic solver, and the image of the check values."""

import cvxpy
import numpy as np

from support import gradient_matrix, noisy_tangents, projection_matrix, reconstruction_data

CHECK_IMAGE = np.fromfunction(lambda i, j: (7 * i + 13 * j + i * j) % 17 / 16, (9, 12))


class Model:
    """A step's energy, and its minimiser by a conic solver."""

    def __init__(self, data, weight, divergence_free):
        gradient, size = gradient_matrix(data.shape[1:]), data[0].size
        self.u = cvxpy.Variable(data.size)
        fields = [
            cvxpy.reshape(gradient @ self.u[n * size : (n + 1) * size], (2, size), order="C") for n in range(len(data))
        ]
        self.objective = sum(cvxpy.sum(cvxpy.norm(field, axis=0)) for field in fields)
        self.objective += cvxpy.sum_squares(self.u - data.ravel()) / (2 * weight)
        problem = cvxpy.Problem(cvxpy.Minimize(self.objective), [gradient.T @ self.u == 0] if divergence_free else [])
        self.minimum = problem.solve(cvxpy.CLARABEL)
        self.minimiser = self.u.value.reshape(data.shape)

    def energy(self, u):
        self.u.value = np.ravel(u).astype(float)
        return self.objective.value


def first_step(d0):
    field = noisy_tangents(d0)
    return Model((projection_matrix(field.shape[1:]) @ field.ravel()).reshape(field.shape), 0.15, True)


def second_step(variant, d0, tau):
    f, g = reconstruction_data(variant, d0, tau, 10, 1e-3)
    return Model(f[None], 0.1, False), g
