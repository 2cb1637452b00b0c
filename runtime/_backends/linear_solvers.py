"""Solvers of (M - gain J) x = b for large systems: LAPACK's dense and banded ones, and SuperLU."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lapack

from .._problem.floats import Array
from .._problem.mass import Entries
from .._problem.sparsity import Pattern, is_sparse

Solve = Callable[[Array], Array]  # it gives NaN if the matrix is singular
Factorise = Callable[[float], Solve]  # for a gain

_NARROW_BAND = 48  # diagonals, within which the zeros of a band cost less than SuperLU's overhead
_SPARSE_SHARE = 0.03  # of all entries
_LEAST_SPARSE = 200  # components


def solver_for(jacobian: Any, mass: Entries) -> Factorise:
    """The one that suits the entries of an array or sparse matrix. NaN and infinity count as 0."""
    if is_sparse(jacobian):
        entries = jacobian.tocoo(copy=True)
        entries.sum_duplicates()
        return solver_at(Pattern(entries.row, entries.col), entries.data, jacobian.shape[0], mass)
    if 4 * np.count_nonzero(jacobian) > jacobian.size:
        return _dense(_finite(jacobian), mass)
    pattern = Pattern(*np.nonzero(jacobian))
    return solver_at(pattern, jacobian[pattern], len(jacobian), mass)


def solver_at(pattern: Pattern, values: Array, size: int, mass: Entries) -> Factorise:
    """The same for a matrix that has these values at those places."""
    kept = np.flatnonzero(_finite(values))
    pattern, values = Pattern(pattern.rows[kept], pattern.columns[kept]), values[kept]
    lower, upper = map(max, pattern.band, Pattern(*mass[:2]).band)
    width, count = lower + upper + 1, max(len(values), len(mass.values))
    if 3 * width < size and (width <= _NARROW_BAND or width * size < 4 * count):
        band = np.zeros((lower + width, size), order="F")  # with room for the fill of pivoting
        band[lower + upper + pattern.rows - pattern.columns, pattern.columns] = values
        return _banded(band, mass._replace(rows=lower + upper + mass.rows - mass.columns), lower)
    if size >= _LEAST_SPARSE and count < _SPARSE_SHARE * size**2:
        return _sparse(pattern, values, size, mass)
    matrix = np.zeros((size, size))
    matrix[pattern] = values
    return _dense(matrix, mass)


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def _singular(right: Array) -> Array:
    return np.full(right.shape, np.nan)


def _dense(jacobian: Array, mass: Entries) -> Factorise:
    def factorise(gain: float) -> Solve:
        lu, pivots, info = lapack.dgetrf(mass.less(gain, jacobian), overwrite_a=True)
        return _singular if info else lambda right: lapack.dgetrs(lu, pivots, right)[0]

    return factorise


def _banded(band: Array, mass: Entries, lower: int) -> Factorise:
    upper = len(band) - 2 * lower - 1

    def factorise(gain: float) -> Solve:
        lu, pivots, info = lapack.dgbtrf(mass.less(gain, band), lower, upper, overwrite_ab=True)
        return _singular if info else lambda b: lapack.dgbtrs(lu, lower, upper, b, pivots)[0]

    return factorise


def _sparse(pattern: Pattern, values: Array, size: int, mass: Entries) -> Factorise:
    from scipy import sparse
    from scipy.sparse.linalg import splu

    jacobian = sparse.csc_array((values, tuple(pattern)), shape=(size, size))
    masses = sparse.csc_array((mass.values, mass[:2]), shape=(size, size))

    def factorise(gain: float) -> Solve:
        matrix = masses - gain * jacobian
        matrix.indices = matrix.indices.astype(np.intc)
        matrix.indptr = matrix.indptr.astype(np.intc)
        try:
            solve: Solve = splu(matrix, permc_spec="MMD_AT_PLUS_A").solve
        except RuntimeError:  # which is how SuperLU says so
            return _singular
        return solve

    return factorise
