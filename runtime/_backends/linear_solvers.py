"""Solvers of (I - gain J) x = b for large systems: LAPACK's dense and banded ones, and SuperLU."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lapack

from .._problem.floats import Array
from .._problem.sparsity import Pattern, is_sparse

Solve = Callable[[Array], Array]  # it gives NaN if the matrix is singular
Factorise = Callable[[float], Solve]  # for a gain

_NARROW_BAND = 48  # diagonals, within which the zeros of a band cost less than SuperLU's overhead
_SPARSE_SHARE = 0.03  # of all entries
_LEAST_SPARSE = 200  # components


def solver_for(jacobian: Any) -> Factorise:
    """The one that suits the entries of an array or sparse matrix. NaN and infinity count as 0."""
    if is_sparse(jacobian):
        entries = jacobian.tocoo(copy=True)
        entries.sum_duplicates()
        return solver_at(Pattern(entries.row, entries.col), entries.data, jacobian.shape[0])
    if 4 * np.count_nonzero(jacobian) > jacobian.size:
        return _dense(_finite(jacobian))
    pattern = Pattern(*np.nonzero(jacobian))
    return solver_at(pattern, jacobian[pattern], len(jacobian))


def solver_at(pattern: Pattern, values: Array, size: int) -> Factorise:
    """The same for a matrix that has these values at those places."""
    kept = np.flatnonzero(_finite(values))
    pattern, values = Pattern(pattern.rows[kept], pattern.columns[kept]), values[kept]
    lower, upper = pattern.band
    width = lower + upper + 1
    if 3 * width < size and (width <= _NARROW_BAND or width * size < 4 * len(values)):
        band = np.zeros((lower + width, size), order="F")  # with room for the fill of pivoting
        band[lower + upper + pattern.rows - pattern.columns, pattern.columns] = values
        return _banded(band, lower, upper)
    if size >= _LEAST_SPARSE and len(values) < _SPARSE_SHARE * size**2:
        return _sparse(pattern, values, size)
    matrix = np.zeros((size, size))
    matrix[pattern] = values
    return _dense(matrix)


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def _singular(right: Array) -> Array:
    return np.full(len(right), np.nan)


def _dense(jacobian: Array) -> Factorise:
    def factorise(gain: float) -> Solve:
        matrix = np.multiply(jacobian, -gain, order="F")
        matrix[np.diag_indices(len(matrix))] += 1
        lu, pivots, info = lapack.dgetrf(matrix, overwrite_a=True)
        return _singular if info else lambda right: lapack.dgetrs(lu, pivots, right)[0]

    return factorise


def _banded(band: Array, lower: int, upper: int) -> Factorise:
    def factorise(gain: float) -> Solve:
        matrix = -gain * band
        matrix[lower + upper] += 1
        lu, pivots, info = lapack.dgbtrf(matrix, lower, upper, overwrite_ab=True)
        return _singular if info else lambda b: lapack.dgbtrs(lu, lower, upper, b, pivots)[0]

    return factorise


def _sparse(pattern: Pattern, values: Array, size: int) -> Factorise:
    from scipy import sparse
    from scipy.sparse.linalg import splu

    jacobian = sparse.csc_array((values, tuple(pattern)), shape=(size, size))
    identity = sparse.eye_array(size, format="csc")

    def factorise(gain: float) -> Solve:
        matrix = identity - gain * jacobian
        matrix.indices = matrix.indices.astype(np.intc)
        matrix.indptr = matrix.indptr.astype(np.intc)
        try:
            solve: Solve = splu(matrix, permc_spec="MMD_AT_PLUS_A").solve
        except RuntimeError:  # which is how SuperLU says so
            return _singular
        return solve

    return factorise
