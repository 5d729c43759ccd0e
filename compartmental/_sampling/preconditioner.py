"""A smooth, invertible map under which one region of the posterior looks like a standard normal.

It is a shear followed by a linear map. The shear subtracts from each coordinate a polynomial in the coordinates before
it, which straightens curved ridges and changes no volume.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr


class Preconditioner(NamedTuple):
    """The polynomials' variables are the `parents`, which are the loosest coordinates, in order.

    A parent that is `squashed` enters by its place between its prior's bounds, because that is what the model sees.
    Each row of `terms` names three variables to multiply, where -1 stands for the number 1. `coefficients` has a row
    for each coordinate and a column for each term.
    """

    parents: np.ndarray
    squashed: np.ndarray
    offset: np.ndarray
    scale: np.ndarray
    terms: np.ndarray
    coefficients: np.ndarray
    centre: np.ndarray
    factor: np.ndarray

    @classmethod
    def linear(cls, centre: np.ndarray, covariance: np.ndarray) -> "Preconditioner":
        none = np.zeros(0)
        shear = none.astype(int), none.astype(bool), none, none, np.zeros((0, 3), int), np.zeros((len(centre), 0))
        return cls(*shear, centre, np.linalg.cholesky(covariance))

    @property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.factor)[1])

    @property
    def ridges(self) -> np.ndarray:
        """For each coordinate, the standard direction in which it moves while the others follow it."""
        return self.factor / np.linalg.norm(self.factor, axis=1, keepdims=True)

    def variables(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The polynomials' variables with a last column of ones, and their slopes."""
        parents = positions[:, self.parents]
        values = (np.where(self.squashed, ndtr(parents), parents) - self.offset) / self.scale
        slopes = np.where(self.squashed, np.exp(-(parents**2) / 2) / np.sqrt(2 * np.pi), 1.0) / self.scale
        return np.column_stack([values, np.ones(len(positions))]), slopes

    def monomials(self, variables: np.ndarray) -> np.ndarray:
        first, second, third = self.terms.T
        return variables[:, first] * variables[:, second] * variables[:, third]

    def monomial_slopes(self, variables: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The derivative by each variable of the sum of `weights` times the monomials."""
        unit, total = np.eye(variables.shape[1]), 0.0
        for turn in range(3):
            own, second, third = (self.terms[:, (turn + place) % 3] for place in range(3))
            total = total + (weights * variables[:, second] * variables[:, third]) @ unit[own, :-1]
        return np.asarray(total)

    def standardise(self, positions: np.ndarray) -> np.ndarray:
        sheared = positions - self.monomials(self.variables(positions)[0]) @ self.coefficients.T
        return np.linalg.solve(self.factor, (sheared - self.centre).T).T

    def locate(self, standard: np.ndarray) -> np.ndarray:
        """The inverse of `standardise`."""
        sheared = self.centre + standard @ self.factor.T
        variables = np.ones((len(sheared), len(self.parents) + 1))
        for index, parent in enumerate(self.parents):
            value = sheared[:, parent] + self.monomials(variables) @ self.coefficients[parent]
            value = ndtr(value) if self.squashed[index] else value
            variables[:, index] = (value - self.offset[index]) / self.scale[index]
        return sheared + self.monomials(variables) @ self.coefficients.T

    def standard_gradient(self, positions: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Gradients with respect to the standard coordinates."""
        variables, slopes = self.variables(positions)
        unit, count = np.eye(variables.shape[1]), len(self.parents)
        by_variable = sum(
            (variables[:, self.terms[:, (turn + 1) % 3]] * variables[:, self.terms[:, (turn + 2) % 3]])[:, :, None]
            * unit[self.terms[:, turn], :-1]
            for turn in range(3)
        )
        jacobian = self.coefficients @ by_variable * slopes[:, None]
        system = np.eye(count) - jacobian[:, self.parents].swapaxes(1, 2)
        # Moving a parent also moves every coordinate that bends with it, later parents among them.
        total, direct = gradients.copy(), np.einsum("ni,nik->nk", gradients, jacobian)
        total[:, self.parents] += np.linalg.solve(system, direct[..., None])[..., 0]
        return total @ self.factor
