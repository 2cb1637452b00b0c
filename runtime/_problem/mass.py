"""A constant mass matrix M, checked, with what it says about the algebraic variables."""

from typing import Any, NamedTuple

import numpy as np

from . import checks as check
from .floats import EPS, Array
from .sparsity import is_sparse

_RANK = 1e-12  # of the largest singular value, once rows and columns are scaled
_FEWEST_SPARSE, _MOST_DENSE = 200, 2000  # columns
_ROUNDINGS = 200
_MOST_ENTRIES = 10**7


class Entries(NamedTuple):
    """Of a real square matrix."""

    rows: Array
    columns: Array
    values: Array

    @staticmethod
    def of(matrix: Array, rows: Array, columns: Array) -> "Entries":
        """From its part in those rows and columns. Rounding errors are left out."""
        i, j = np.nonzero(np.abs(matrix) > 1e-15 * np.abs(matrix).max(axis=0, initial=0))
        return Entries(rows[i], columns[j], matrix[i, j])

    @staticmethod
    def identity(size: int) -> "Entries":
        return Entries(np.arange(size), np.arange(size), np.ones(size))

    def less(self, gain: float, jacobian: Array) -> Array:
        """M - gain J, for a J that is stored as these rows and columns say."""
        matrix = np.multiply(jacobian, -gain, order="F")
        matrix[self[:2]] += self.values
        return matrix

    def times(self, x: Array) -> Array:
        """The matrix times the columns of x."""
        product = np.zeros_like(x)
        np.add.at(product, self.rows, self.values[:, None] * x[self.columns])
        return product

    def repeated(self, places: Array) -> "Entries":
        """A copy for each row of places, which says where that copy's components lie."""
        rows, columns = (places[:, indices].ravel() for indices in self[:2])
        return Entries(rows, columns, np.tile(self.values, len(places)))

    def packed(self) -> Array:
        """For a kernel: the row, column and value of one after another."""
        return np.column_stack(self).astype(float).ravel()


class Mass(NamedTuple):
    size: int
    entries: Entries
    algebraic: Entries  # a projector onto the null space, along which y is not differentiated
    is_of_user: bool = True  # or else it is repeated for sensitivities

    @property
    def is_singular(self) -> bool:
        return len(self.algebraic.rows) > 0

    @property
    def zero_rows(self) -> Array:
        return np.flatnonzero(np.bincount(self.entries.rows, minlength=self.size) == 0)

    def attainable(self, atol: Array, largest: Array) -> Array:
        """A constraint passes the rounding of its terms on to the algebraic variables.

        atol has a column for each member, and the largest |y| of each is given.
        """
        floor = np.zeros((self.size, len(largest)))
        floor[self.algebraic.rows] = _ROUNDINGS * EPS * largest
        return np.asarray(np.maximum(atol, floor))

    def repeated(self, places: Array, size: int) -> "Mass":
        entries, algebraic = (x.repeated(places) for x in (self.entries, self.algebraic))
        return Mass(size, entries, algebraic, is_of_user=False)

    def inverse(self) -> Entries | None:
        """It takes f to y', in the components that are not algebraic. None if it is too large."""
        if _is_scattered(self.entries):
            return Entries(self.entries.columns, self.entries.rows, 1 / self.entries.values)
        rows, columns = map(np.unique, self.entries[:2])
        if len(columns) > _MOST_DENSE:
            return None
        matrix = _dense(self.entries, rows, columns)
        scales = np.abs(matrix).max(axis=1)
        return Entries.of(np.linalg.pinv(matrix / scales[:, None], _RANK) / scales, columns, rows)


def parse_mass(given: Any, dim: int, is_complex: bool) -> Mass | None:
    if given is None:
        return None
    if callable(given):
        raise TypeError(f"mass must be a constant matrix, got {given!r}")
    places: Any
    if is_sparse(given):
        matrix = given.tocoo(copy=True)
        matrix.sum_duplicates()
        shape, places, values = matrix.shape, (matrix.row, matrix.col), matrix.data
    else:
        matrix = check.finite_array("mass", given, allow_complex=True)
        is_diagonal = matrix.shape in ((), (dim,))
        shape = (dim, dim) if is_diagonal else matrix.shape
        places = (np.arange(dim),) * 2 if is_diagonal else matrix.nonzero()
        values = np.broadcast_to(matrix, dim) if is_diagonal else matrix[places]
    if shape != (dim, dim):
        raise ValueError(f"mass must have shape {(dim, dim)}, or be its diagonal; got {shape}")
    values = check.finite_array("mass", values, allow_complex=True)
    if values.dtype.kind == "c" and not is_complex:
        raise TypeError("mass is complex; make y0 complex as well")
    rows: Array = np.asarray(places[0], dtype=np.intp)
    columns: Array = np.asarray(places[1], dtype=np.intp)
    if is_complex:
        rows, columns = 2 * rows[:, None] + [0, 0, 1, 1], 2 * columns[:, None] + [0, 1, 0, 1]
        values = np.column_stack([values.real, -values.imag, values.imag, values.real])
    entries = Entries(*(x[values != 0] for x in (rows, columns, values)))
    size = dim * (1 + is_complex)
    return Mass(size, entries, _projector(entries, size))


def _projector(entries: Entries, size: int) -> Entries:
    rows, columns = (np.flatnonzero(np.bincount(x, minlength=size)) for x in entries[:2])
    unused = np.flatnonzero(np.bincount(entries.columns, minlength=size) == 0)
    plain = Entries(unused, unused, np.ones(len(unused)))
    if _is_scattered(entries):
        return plain
    rest = _by_elimination(entries, rows, columns) if len(columns) >= _FEWEST_SPARSE else None
    if rest is None and len(columns) > _MOST_DENSE:
        raise ValueError(
            f"the limit is {_MOST_DENSE:,} components for a mass matrix that is still singular "
            "without its rows of zeros, and the columns of the same numbers"
        )
    rest = rest or _by_singular_values(_dense(entries, rows, columns), columns)
    return Entries(*map(np.concatenate, zip(plain, rest, strict=True)))


def _is_scattered(entries: Entries) -> bool:
    """Whether each row and column has one entry at most, as a diagonal matrix has."""
    return all(np.bincount(x).max(initial=0) <= 1 for x in entries[:2])


def _dense(entries: Entries, rows: Array, columns: Array) -> Array:
    matrix = np.zeros((len(rows), len(columns)))
    matrix[rows.searchsorted(entries.rows), columns.searchsorted(entries.columns)] = entries.values
    return matrix


def _by_singular_values(matrix: Array, columns: Array) -> Entries:
    """Scaled, since the capacitances of a circuit may lie many decades apart."""
    matrix = matrix / np.abs(matrix).max(axis=1, keepdims=True)
    scales = np.abs(matrix).max(axis=0)
    _, values, vectors = np.linalg.svd(matrix / scales)
    null = vectors[np.count_nonzero(values > _RANK * values[0]) :]
    projector = null.T @ null
    projector[np.abs(projector) < _RANK] = 0
    return Entries.of(projector * scales / scales[:, None], columns, columns)


def _by_elimination(entries: Entries, rows: Array, columns: Array) -> Entries | None:
    """For a large matrix whose only defect is its rows of zeros, as at a boundary."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    free = np.setdiff1d(columns, rows)
    if len(free) + len(rows) != len(columns) or len(free) * len(rows) > _MOST_ENTRIES:
        return None
    scales = np.bincount(entries.rows, np.abs(entries.values))[entries.rows]
    matrix = sparse.csr_array((entries.values / scales, entries[:2]))[rows].tocsc()
    square = matrix[:, rows]
    square.indices, square.indptr = square.indices.astype(np.intc), square.indptr.astype(np.intc)
    try:
        factors = splu(square)
    except RuntimeError:
        return None
    if np.abs(factors.U.diagonal()).min() < _RANK:
        return None
    null = np.vstack([-factors.solve(matrix[:, free].toarray()), np.eye(len(free))])
    return Entries.of(null, np.append(rows, free), free)
