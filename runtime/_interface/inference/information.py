"""Fisher's information matrix, which is singular if the data leaves a direction undetermined."""

import numpy as np

from ..._problem.floats import Array

# With a unit diagonal, a smaller eigenvalue cannot be told from the errors of the sensitivities.
_LEAST_EIGENVALUE = 1e-11


class Information:
    def __init__(self, matrix: Array) -> None:
        sizes = np.sqrt(np.diag(matrix))
        self._sizes, self._has_no_effect = np.where(sizes, sizes, 1), sizes == 0
        self._values, self._vectors = np.linalg.eigh(matrix / self._sizes / self._sizes[:, None])
        self._is_determined = self._values > _LEAST_EIGENVALUE
        self._roots = np.sqrt(np.maximum(self._values, _LEAST_EIGENVALUE))
        # Its columns are the directions, each one standard error long.
        self._spread = self._vectors / self._roots / self._sizes[:, None]

    def solve(self, gradient: Array) -> Array:
        """The step that has no part in the undetermined directions."""
        spread = self._spread[:, self._is_determined]
        return np.asarray(spread @ (gradient @ spread))

    def least_squares(self, gradient: Array) -> tuple[Array, Array]:
        """An A and a b for which AᵀA is the matrix, and Aᵀb the gradient."""
        root = (self._vectors * self._roots).T * np.where(self._has_no_effect, 0, self._sizes)
        return root, gradient @ self._spread

    def variances(self, slopes: Array) -> Array:
        """Of quantities whose derivatives are those rows. An undetermined one has inf."""
        squares = (slopes @ self._spread) ** 2
        known, rest = (squares @ chosen for chosen in (self._is_determined, ~self._is_determined))
        return np.where(rest > known, np.inf, known)

    def covariance(self) -> Array:
        """An undetermined parameter has inf on the diagonal, and else NaN."""
        spread = self._spread[:, self._is_determined]
        covariance, variances = spread @ spread.T, self.variances(np.eye(len(spread)))
        covariance[np.isinf(variances)] = covariance[:, np.isinf(variances)] = np.nan
        np.fill_diagonal(covariance, variances)
        return np.asarray(covariance)
