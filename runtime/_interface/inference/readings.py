"""From the solved paths of some experiments to what their data should have been."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._problem.floats import Array
from ..._problem.problem import Members
from ..._results.density import Data, Expected
from ..._trace.formula import Formula, Points
from .experiment import Experiment, Function
from .places import Places


class Paths(NamedTuple):
    """Of a group. Its members are its experiments, for one parameter vector after another."""

    y: Array  # (paths, times, size, members): the rough path and the better, or one alone
    slopes: Array | None  # (paths, times, inputs, size, members)
    args: Members


class Readings:
    """The data of those experiments of a group that are observed alike.

    A *point* is a column of one's data. ``chosen`` has their positions in the group, and ``rows``
    for each the output at which each of its columns lies.
    """

    def __init__(
        self,
        group: Sequence[Experiment],
        chosen: Sequence[int],
        rows: Sequence[Array],
        wanted: Sequence[int],
        inputs: Array,
        places: Places,
    ) -> None:
        experiments, first = [group[k] for k in chosen], group[chosen[0]]
        self._count, self._chosen = len(group), np.array(chosen)
        self._components = None if isinstance(first.observed, Function) else first.observed
        self._observed = _formula("observed", first.observed, wanted)
        self._sigma = _formula("sigma", first.sigma, wanted)

        tables = [(x.data.times, x.data.values.T, _sigma_places(x, places).T) for x in experiments]
        t, values, sigmas = map(np.concatenate, zip(*tables, strict=True))
        owners = np.arange(len(chosen)).repeat([len(x.data.times) for x in experiments])
        is_used = ~np.isnan(values).all(axis=1)
        self._t, self._owners = t[is_used], owners[is_used]
        self._rows = np.concatenate([rows[k] for k in chosen])[is_used]
        self._positions = self._chosen[self._owners]

        self._point, self._observable = np.nonzero(~np.isnan(values[is_used]))
        present = ~np.isnan(values)
        self._sigmas, owners = sigmas[present], self._owners[self._point]
        own = np.column_stack([inputs[self._chosen[owners]], self._sigmas])
        self.data = Data.of(values[present], owners, first.data.is_log, own)
        self._at_data = self._rows[self._point], self._positions[self._point]

    def expected(self, paths: Paths, vectors: Array) -> Expected:
        """The extended vectors are columns."""
        if self._components is not None and self._sigma is None:  # no point is needed whole
            values, slopes = self._states(paths, *self._at_data, self._components[self._observable])
            return Expected(values, vectors.take(self._sigmas, axis=0), slopes)
        values, slopes = self._observables(paths)
        data = self._observable, self._point
        if self._sigma is None:
            sigma, sigma_slopes = vectors.take(self._sigmas, axis=0), None
        else:
            better = values[:, :, -1:], None if slopes is None else slopes[:, :, -1:]
            sigma, sigma_slopes = self._apply(self._sigma, *better, paths.args)
            own = self._observable * (len(sigma) > 1), self._point, 0
            sigma, sigma_slopes = sigma[own], None if sigma_slopes is None else sigma_slopes[own]
        return Expected(values[data], sigma, None if slopes is None else slopes[data], sigma_slopes)

    def resolution(self, paths: Paths, expected: Expected, atol: Array) -> Array:
        """How far an error of atol would move each expected value, as (data, vectors).

        atol is (size, members).
        """
        if self._components is not None:
            by_experiment = atol.reshape(len(atol), -1, self._count)
            return np.asarray(
                by_experiment[self._components[self._observable], :, self._at_data[1]]
            )
        moved = self._observables(Paths(paths.y[-1:] + atol, None, paths.args))[0]
        return np.asarray(np.abs(moved[self._observable, self._point, 0] - expected.values[:, -1]))

    def least_by_member(self, values: Array) -> tuple[Array, Array]:
        """From (data, vectors) to the members of these experiments, and the least for each."""
        least = np.minimum.reduceat(values, self.data.firsts)
        return self._members(values.shape[1]), least.T.ravel()

    def _members(self, vectors: int) -> Array:
        return np.add.outer(np.arange(vectors) * self._count, self._chosen).ravel()

    def _states(
        self, paths: Paths, rows: Array, positions: Array, components: Array
    ) -> tuple[Array, Array | None]:
        """The axes of those indices come first, then the paths, any inputs, and the vectors."""
        y, slopes, _ = paths
        by_experiment = y.shape[-1] // self._count, self._count
        y = y.reshape(*y.shape[:-1], *by_experiment)[:, rows, components, :, positions]
        if slopes is None:
            return y, None
        slopes = slopes.reshape(*slopes.shape[:-1], *by_experiment)
        return y, slopes[:, rows, :, components, :, positions]

    def _observables(self, paths: Paths) -> tuple[Array, Array | None]:
        """(observables, points, paths, vectors), and slopes with the inputs before the vectors."""
        components = np.arange(paths.y.shape[2]) if self._components is None else self._components
        states = self._states(paths, self._rows, self._positions, components[:, None])
        return self._apply(self._observed, *states, paths.args) if self._observed else states

    def _apply(
        self, formula: Formula, y: Array, slopes: Array | None, args: Members
    ) -> tuple[Array, Array | None]:
        """At each point, for each path and vector. All is laid out as in `_observables`."""
        size, *shape = y.shape
        members = np.add.outer(self._owners, np.arange(shape[2]) * len(self._chosen))
        t, own = self._t.repeat(shape[1] * shape[2]), args_of(args, self._members(shape[2]))
        points = Points(t, y.reshape(size, -1), own, members.repeat(shape[1], axis=0).ravel())
        if slopes is not None:
            slopes = slopes.transpose(0, 3, 1, 2, 4).reshape(size, slopes.shape[3], len(t))
        values, slopes = formula(points, slopes)
        if slopes is not None:
            slopes = slopes.reshape(*slopes.shape[:2], *shape).transpose(0, 2, 3, 1, 4)
        return values.reshape(-1, *shape), slopes


def args_of(args: Members, members: Array) -> Members:
    return args[members] if isinstance(args, np.ndarray) else [args[k] for k in members.tolist()]


def _formula(name: str, function: Function | Array | None, wanted: Sequence[int]) -> Formula | None:
    return Formula(name, *function, wanted) if isinstance(function, Function) else None


def _sigma_places(experiment: Experiment, places: Places) -> Array:
    """For each entry of its data."""
    data, found = experiment.data, np.empty(experiment.data.values.shape, dtype=int)
    is_known = data.unknown < 0
    levels, which = np.unique(data.sigma[is_known], return_inverse=True)
    found[is_known] = places.of_constants(levels)[which]
    found[~is_known] = places.of(experiment.sigma_names)[data.unknown[~is_known]]
    return found
