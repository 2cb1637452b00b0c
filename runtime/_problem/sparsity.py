"""Where a Jacobian may have entries, and which of its columns can be found together."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import checks as check
from .floats import Array
from .limits import require_memory

_PROBES = 16  # columns
_MOST_DIAGONALS = 40


class Pattern(NamedTuple):
    """The places of the entries."""

    rows: Array
    columns: Array

    @property
    def band(self) -> tuple[int, int]:
        """How many diagonals below the main one, and above it, have entries."""
        offsets = self.rows - self.columns
        return int(offsets.max(initial=0)), -int(offsets.min(initial=0))

    def of_parts(self) -> "Pattern":
        """From a complex system to its real and imaginary parts."""
        rows = 2 * self.rows[:, None] + [0, 0, 1, 1]
        columns = 2 * self.columns[:, None] + [0, 1] * 2
        return Pattern(rows.ravel(), columns.ravel())

    def groups(self, size: int) -> Array:
        """A group for each column, such that no two of a group share a row.

        This is the greedy rule of Curtis, Powell and Reid (1974).
        """
        width = sum(self.band) + 1
        if width <= np.bincount(self.rows, minlength=1).max():  # no grouping can do better
            return np.arange(size) % width
        order = np.argsort(self.columns, kind="stable")
        rows = self.rows[order].tolist()
        starts = np.searchsorted(self.columns[order], range(size + 1))
        in_row, groups = [0] * size, []  # bit g is set if group g has an entry in that row
        for start, stop in zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True):
            taken = 0
            for row in rows[start:stop]:
                taken |= in_row[row]
            free = ~taken & (taken + 1)
            for row in rows[start:stop]:
                in_row[row] |= free
            groups.append(free.bit_length() - 1)
        return np.array(groups)


class Band(NamedTuple):
    places: Array  # of each component, in the order that makes the band narrow
    lower: int
    upper: int


def narrow_band(pattern: Pattern, size: int, most: int) -> Band | None:
    """With at most that many diagonals: as it is, or in Cuthill and McKee's reverse order."""
    places, (lower, upper) = np.arange(size), pattern.band
    if lower + upper >= most and np.bincount(pattern.rows).max() <= most:
        from scipy.sparse import csgraph, csr_array

        indices = tuple(x.astype(np.intc) for x in pattern)
        graph = csr_array((np.ones(len(pattern.rows)), indices), shape=(size, size))
        places[csgraph.reverse_cuthill_mckee(graph)] = np.arange(size)
        lower, upper = Pattern(places[pattern.rows], places[pattern.columns]).band
    return Band(places, lower, upper) if lower + upper < most else None


def probed_pattern(slope: Callable[[Array], Array], y: Array) -> Pattern | None:
    """The diagonals that a few columns show, if they give the right derivative along a random line.

    That finds the stencil of a discretised equation in some dozens of calls. Diagonals wrap around.
    """
    size, chance = len(y), np.random.default_rng(0)
    scale = np.abs(y) + (np.abs(y).max() or 1.0)
    y = y + 1e-3 * scale * chance.random(size)  # a point at which no entry happens to be 0
    f, line, columns = slope(y), 1e-7 * scale * (1 + chance.random(size)), np.arange(size)

    def change(is_moved: Array) -> Array:
        return np.asarray(slope(y + line * is_moved) - f)

    probes = chance.integers(size, size=_PROBES)
    offsets = np.unique(
        np.concatenate([(np.flatnonzero(change(columns == k)) - k) % size for k in probes])
    )
    if not 0 < len(offsets) <= min(_MOST_DIAGONALS, size // 8):
        return None
    pattern = Pattern((columns[:, None] + offsets).ravel() % size, columns.repeat(len(offsets)))
    groups = pattern.groups(size)
    changes = np.array([change(groups == group) for group in range(groups.max() + 1)])
    # Each column gets a weight of its own, so that an entry that is credited to another one shows.
    weights, entries = chance.uniform(-1, 1, size), changes[groups[pattern.columns], pattern.rows]
    expected = np.bincount(pattern.rows, weights[pattern.columns] * entries, size)
    is_right = np.abs(change(weights) - expected) <= 1e-3 * np.abs(changes).sum(axis=0)
    return pattern if is_right.all() else None


def band_of(lband: Any, uband: Any) -> tuple[int, int] | None:
    """As in SciPy, one that is left out beside the other is 0."""
    if lband is None and uband is None:
        return None
    lower, upper = (
        0 if value is None else check.integer(name, value, 0, 2**31)
        for name, value in (("lband", lband), ("uband", uband))
    )
    return lower, upper


def pattern_for(jac_sparsity: Any, band: tuple[int, int] | None, dim: int) -> Pattern | None:
    """What the user's options say."""
    if band is not None:
        if jac_sparsity is not None:
            raise ValueError("give jac_sparsity, or lband and uband, but not both")
        offsets = np.arange(-min(band[1], dim - 1), min(band[0], dim - 1) + 1)
        require_memory(6 * dim * len(offsets), "that band", "Narrow it, or give jac_sparsity.")
        columns = np.arange(dim).repeat(len(offsets))
        rows = columns + np.tile(offsets, dim)
        is_inside = (rows >= 0) & (rows < dim)
        return Pattern(rows[is_inside], columns[is_inside])
    if jac_sparsity is None:
        return None
    matrix = jac_sparsity if is_sparse(jac_sparsity) else np.asarray(jac_sparsity)
    if matrix.dtype.kind not in "biufc":
        raise TypeError(f"jac_sparsity must be an array or a sparse matrix, got {jac_sparsity!r}")
    if matrix.shape != (dim, dim):
        raise ValueError(f"jac_sparsity must have shape {(dim, dim)}, got {matrix.shape}")
    rows, columns = matrix.nonzero()
    return Pattern(*np.divmod(np.unique(rows.astype(np.int64) * dim + columns), dim))


def is_sparse(matrix: Any) -> bool:
    """Whether it is one of SciPy's sparse matrices, without importing SciPy."""
    return hasattr(matrix, "tocoo")
