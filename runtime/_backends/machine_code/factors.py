"""M - gain J in a kernel, with its LU factors. This code is translated, and never run by Python.

The matrix is a band, stored by columns. A small system is the band that has all diagonals. A large
one has its components in the order that makes the band narrow.
"""

from typing import Annotated, Any

from ..._kernels.state import Lanes, Matrix, State, Vector, anywhere, where
from ..._problem.floats import Array
from .rows import add_row, row_of, scale_row, swap_rows


class Factors(State):
    lu: Annotated[Array, "unknowns", "height", "lanes"]  # U, and L without its diagonal
    pivots: Annotated[Array, "unknowns", "lanes"]  # the row that each row was swapped with
    ordered: Annotated[Array, "unknowns", "lanes"]

    def assemble(self, model: Any, jacobian: Matrix, gain: Lanes) -> None:
        linear, size = model.link.linear, model.size
        if model.is_large:
            for j in range(size):
                for i in range(model.link.lengths.matrix.height):
                    self.lu[j, i] = 0.0
            for k in range(linear.pattern.length):
                row, column, group = _entry(linear.pattern, k)
                self._add(model, row, column, -gain * jacobian[int(group), row])
        else:
            for j in range(size):
                for i in range(size):
                    self.lu[j, i] = -gain * jacobian[j, i]
        if model.has_mass:
            for k in range(linear.mass.length):
                row, column, value = _entry(linear.mass, k)
                self._add(model, row, column, model.full(value))
        else:
            for j in range(size):
                diagonal = j - _top(model, j)
                self.lu[j, diagonal] = self.lu[j, diagonal] + 1.0

    def _add(self, model: Any, row: int, column: int, value: Lanes) -> None:
        if model.is_large:
            row, column = int(model.link.linear.places[row]), int(model.link.linear.places[column])
        place = row - _top(model, column)
        self.lu[column, place] = self.lu[column, place] + value

    def eliminate(self, model: Any) -> None:
        """Gaussian elimination, in which each lane swaps its own pivot into place."""
        lu, size, shape, sign = self.lu, model.size, model.link.lengths.matrix, model.full(1.0)
        for k in range(size):
            own, top = lu[k], _top(model, k)
            bottom, right = _bottom(model, k), min(k + shape.lower + shape.upper + 1, size)
            pivot, largest = model.full(k), abs(own[k - top])
            for i in range(k + 1, bottom):
                is_larger = abs(own[i - top]) > largest
                pivot = where(is_larger, i, pivot)
                largest = where(is_larger, abs(own[i - top]), largest)
            self.pivots[k] = pivot
            for i in range(k + 1, bottom):
                if anywhere(pivot == i):
                    for j in range(k, right):
                        _swap(lu[j], k - _top(model, j), i - _top(model, j), pivot == i)
            sign = sign * where(pivot == k, 1.0, -1.0) * where(own[k - top] < 0.0, -1.0, 1.0)
            own[k - top] = 1.0 / own[k - top]  # so that a solve need not divide
            for i in range(k + 1, bottom):
                own[i - top] = own[i - top] * own[k - top]
            for j in range(k + 1, right):
                first = _top(model, j)
                above = lu[j, k - first]
                if anywhere(above != 0.0):
                    for i in range(k + 1, bottom):
                        lu[j, i - first] = lu[j, i - first] - own[i - top] * above
        if not model.is_large:
            model.sign = sign

    def solve(self, model: Any, right: Vector, x: Vector) -> None:
        if not model.is_large:
            model.copy(right, x)
            self._substitute(model, x)
            return
        places = model.link.linear.places
        for c in range(model.size):
            self.ordered[int(places[c])] = right[c]
        self._substitute(model, self.ordered)
        for c in range(model.size):
            x[c] = self.ordered[int(places[c])]

    def _substitute(self, model: Any, x: Vector) -> None:
        for k in range(model.size):
            top, bottom = _top(model, k), _bottom(model, k)
            if anywhere(self.pivots[k] != k):
                for i in range(k + 1, bottom):
                    _swap(x, k, i, self.pivots[k] == i)
            known = x[k]
            for i in range(k + 1, bottom):
                x[i] = x[i] - self.lu[k, i - top] * known
        for k in range(model.size - 1, -1, -1):
            top = _top(model, k)
            known = x[k] * self.lu[k, k - top]
            x[k] = known
            for i in range(top, k):
                x[i] = x[i] - self.lu[k, i - top] * known

    def solve_directions(self, model: Any, x: Vector) -> None:
        """The same in place, for the rows of an extended state. It skips the factors' zeros."""
        base = model.base
        for k in range(base.size):
            own, top = _row_at(model, k), _top(base, k)
            if anywhere(self.pivots[k] != k):
                for i in range(k + 1, _bottom(base, k)):
                    if anywhere(self.pivots[k] == i):
                        swap_rows(model, x, own, _row_at(model, i), self.pivots[k] == i)
            for i in range(k + 1, _bottom(base, k)):
                if anywhere(self.lu[k, i - top] != 0.0):
                    add_row(model, x, _row_at(model, i), -self.lu[k, i - top], x, own)
        for k in range(base.size - 1, -1, -1):
            own, top = _row_at(model, k), _top(base, k)
            scale_row(model, x, own, self.lu[k, k - top])
            for i in range(top, k):
                if anywhere(self.lu[k, i - top] != 0.0):
                    add_row(model, x, _row_at(model, i), -self.lu[k, i - top], x, own)


def _row_at(model: Any, place: int) -> int:
    """Of the component that has that place in the band."""
    component = place
    if model.is_large:
        component = int(model.link.linear.components[place])
    return row_of(model, component)


def multiply(model: Any, matrix: Any, x: Vector, out: Vector) -> None:
    """By a `layout.EntryList`."""
    for c in model.components:
        out[c] = 0.0
    for k in range(matrix.length):
        row, column, value = _entry(matrix, k)
        out[row] = out[row] + value * x[column]
        if model.is_extended:
            add_row(model, out, row_of(model, row), value, x, row_of(model, column))


def _entry(matrix: Any, k: int) -> tuple[int, int, float]:
    entries = matrix.entries
    return int(entries[3 * k]), int(entries[3 * k + 1]), float(entries[3 * k + 2])


def _top(model: Any, column: int) -> int:
    """The first row that is stored."""
    shape = model.link.lengths.matrix
    return max(column - shape.lower - shape.upper, 0) if shape.is_large else 0


def _bottom(model: Any, column: int) -> int:
    shape = model.link.lengths.matrix
    return min(column + shape.lower + 1, model.size) if shape.is_large else model.size


def _swap(x: Vector, i: int, j: int, lanes: Lanes) -> None:
    first, second = x[i], x[j]
    x[i], x[j] = where(lanes, second, first), where(lanes, first, second)
