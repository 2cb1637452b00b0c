"""The joint likelihood of some experiments, and its derivatives."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._graph.program import Unshared
from ..._problem.floats import Array
from ..._results.density import Density
from .experiment import Experiment
from .group import Group
from .places import Places
from .sharing import batches_of, warn_of_late_binding


class Study:
    """Its methods take parameter vectors as rows, with an entry for each of those names."""

    def __init__(self, experiments: Sequence[Experiment], names: Sequence[str]) -> None:
        warn_of_late_binding(experiments)
        places, self._groups = Places(names), list[Group]()
        for batch in batches_of(experiments):
            try:
                self._groups.append(Group(batch, places))
            except Unshared:
                self._groups += [Group([experiment], places) for experiment in batch]
        self._count, self._constants = len(names), places.constants()[:, None]
        self._data = [readings.data for group in self._groups for readings in group.readings]
        # All constants share the place after the parameters, for terms that are of no use.
        self._places = [np.minimum(data.places, self._count) for data in self._data]
        self._all_places = np.concatenate([x.ravel() for x in self._places])

    def densities(self, rows: Array, *, with_slopes: bool) -> list[Density]:
        """One for each set of experiments that are observed alike."""
        vectors = np.empty((self._count + len(self._constants), len(rows)))
        vectors[: self._count], vectors[self._count :] = rows.T, self._constants
        each = (
            x for group in self._groups for x in group.expected(vectors, with_slopes=with_slopes)
        )
        return list(map(Density, self._data, each))

    def evaluate(self, rows: Array, *, with_gradient: bool) -> tuple[Array, Array]:
        """The log-likelihoods, and their gradients as rows. Those are NaN unless wanted."""
        try:
            with np.errstate(all="ignore"):
                densities = self.densities(rows, with_slopes=with_gradient)
                value = value_of(densities)
                if with_gradient:
                    return value, self.gradient(densities, value)
                return value, np.full(rows.shape, np.nan)
        except Unshared:  # fun needs some of the numbers as such, so each row has its own trace
            each = (self.evaluate(row[None], with_gradient=with_gradient) for row in rows)
            values, gradients = zip(*each, strict=True)
            return np.concatenate(values), np.concatenate(gradients)

    def gradient(self, densities: Sequence[Density], value: Array) -> Array:
        terms = np.concatenate([x.gradient_terms().ravel() for x in densities])
        places, rows = self._all_places, len(value)
        if rows > 1:
            places = np.add.outer(rows * places, np.arange(rows)).ravel()
        sums = np.bincount(places, terms, rows * (self._count + 1))
        gradient = sums.reshape(-1, rows)[:-1].T
        return np.asarray(gradient + 0.0 * value[:, None])  # NaN where the value is -inf

    def information(self, densities: Sequence[Density]) -> Array:
        """Fisher's, for the first vector."""
        factors = zip(*(x.information_factors() for x in densities), strict=True)
        return np.asarray(sum((x.T @ x).toarray() for x in map(self.by_parameter, factors)))

    def by_parameter(self, terms: Sequence[Array]) -> Any:
        """A sparse (data, parameters) matrix, from tables that are laid out as the places are."""
        from scipy.sparse import csr_array

        ends = np.cumsum(np.concatenate([[0], *(np.full(x.shape[1], len(x)) for x in terms)]))
        values, columns = (np.concatenate([x.T.ravel() for x in y]) for y in (terms, self._places))
        return csr_array((values, columns, ends), shape=(len(ends) - 1, self._count + 1))[:, :-1]


def value_of(densities: Sequence[Density]) -> Array:
    value = sum((x.value for x in densities[1:]), densities[0].value)
    return np.asarray(np.fmax(value, -np.inf))  # in place of NaN
