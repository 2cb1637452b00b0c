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
    """Of a group, with a member for each parameter vector in one experiment after another.

    A *jet* is a value followed by its derivative by each input, if those are wanted.
    """

    jets: Array  # (paths, times, jet, size, members): the rough path and the better, or one alone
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
        self.components = None if isinstance(first.observed, Function) else first.observed
        self._observed = _formula("observed", first.observed, wanted)
        self._sigma = _formula("sigma", first.sigma, wanted)
        self._indices: dict[tuple[int, ...], Array] = {}  # into the jets, by their shape

        tables = [(x.data.times, x.data.values.T, _sigma_places(x, places).T) for x in experiments]
        t, values, sigmas = map(np.concatenate, zip(*tables, strict=True))
        owners = np.arange(len(chosen)).repeat([len(x.data.times) for x in experiments])
        is_present = ~np.isnan(values)
        is_used = is_present.any(axis=1)
        self._t, self._owners = t[is_used], owners[is_used]
        self._rows = np.concatenate([rows[k] for k in chosen])[is_used]

        self._point, self._observable = np.nonzero(is_present[is_used])  # of each datum
        owners = self._owners[self._point]
        own = np.vstack([inputs[:, self._chosen[owners]], sigmas[is_present]])
        self.data = Data.of(values[is_present], owners, first.data.is_log, own)

    def expected(self, paths: Paths, vectors: Array) -> Expected:
        """The extended vectors are columns."""
        if self._observed is None and self._sigma is None:
            return Expected(self._states(paths.jets), vectors.take(self.data.places[-1], axis=0))
        values = self._observables(paths)
        if self._sigma is None:
            return Expected(self._at_data(values), vectors.take(self.data.places[-1], axis=0))
        sigma = self._at_data(self._apply(self._sigma, values[:, :, -1:], paths.args))[:, 0]
        return Expected(self._at_data(values), sigma[0], sigma[1:])

    def resolution(self, paths: Paths, expected: Expected, atol: Array) -> Array:
        """How far an error of atol would move each expected value, as (data, vectors).

        atol is (size, members).
        """
        if self.components is None:
            moved = self._observables(Paths(paths.jets[-1:, :, :1] + atol, paths.args))
            return np.asarray(np.abs(self._at_data(moved)[0, 0] - expected.jets[0, -1]))
        place = self.components[self._observable], self._chosen[self.data.experiments]
        return np.asarray(atol.reshape(len(atol), self._count, -1)[place])

    def least_by_member(self, values: Array) -> tuple[Array, Array]:
        """From (data, vectors) to the members of these experiments, and the least for each."""
        least = np.minimum.reduceat(values, self.data.firsts)
        return members_of(self._chosen, values.shape[1]), least.ravel()

    def _states(self, jets: Array) -> Array:
        """(jet, components, paths, points, vectors), with the components that are observed.

        Without formulas, no point is needed whole. Then it is (jet, paths, data, vectors).
        """
        shape = (*jets.shape[:-1], self._count)
        if shape not in self._indices:
            components = np.arange(shape[3]) if self.components is None else self.components
            jet, component, path, point = np.ix_(
                *map(range, (shape[2], len(components), shape[0], len(self._t)))
            )
            positions = self._chosen[self._owners[point]]
            place = path, self._rows[point], jet, components[component], positions
            indices = np.ravel_multi_index(place, shape)
            is_whole = self._observed or self._sigma
            self._indices[shape] = indices if is_whole else self._at_data(indices)
        return jets.reshape(-1, jets.shape[-1] // self._count).take(self._indices[shape], axis=0)

    def _observables(self, paths: Paths) -> Array:
        states = self._states(paths.jets)
        return self._apply(self._observed, states, paths.args) if self._observed else states

    def _apply(self, formula: Formula, jets: Array, args: Members) -> Array:
        """At each point. The jets and the result are laid out as `_states` does."""
        shape, vectors = jets.shape[2:], jets.shape[-1]
        members = np.tile(members_of(self._owners, vectors), shape[0])
        t = np.tile(self._t.repeat(vectors), shape[0])
        flat, own = (
            jets.reshape(*jets.shape[:2], -1),
            args_of(args, members_of(self._chosen, vectors)),
        )
        found = formula(Points(t, flat[0], own, members), flat[1:])
        return found.reshape(*found.shape[:2], *shape)

    def _at_data(self, table: Array) -> Array:
        """From (jet, observables or 1, paths, points, ...) to (jet, paths, data, ...)."""
        rows = self._observable * (table.shape[1] > 1)
        return np.asarray(table.swapaxes(1, 2)[:, :, rows, self._point])


def members_of(experiments: Array, vectors: int) -> Array:
    return np.ravel(experiments[:, None] * vectors + np.arange(vectors))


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
