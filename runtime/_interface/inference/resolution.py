"""The atol that log-normal noise needs. It takes the logarithm of a value, however small."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._problem.floats import Array
from ..._problem.problem import Problem
from ..._results.density import Expected
from .experiment import Experiment, Function
from .readings import Paths, Readings

# atol may be this many times rtol of an expected value, with rtol counted as no looser than this.
_LEEWAY = 100
_LOOSEST_RTOL = 1e-4
_KNOWN = 10  # times its resolution: the size from which a value is roughly known
_SURELY_NEGATIVE = -1000  # likewise
_FIRST_LEAP = 1e-10  # the factor for a value that is lost in the error. It is squared each time
_LEAST_ATOL = 1e-290


def first_atol(experiment: Experiment) -> Array:
    """What the data itself asks for. The constraints of a mass matrix may not allow as much."""
    problem, observed, data = experiment.problem, experiment.observed, experiment.data
    atol = problem.tolerances.atol
    if not data.is_log or isinstance(observed, Function) or problem.system.mass is not None:
        return atol
    with np.errstate(all="ignore"):
        factor = np.nanmin(_aim(problem) * data.values / atol[observed])
    return atol if factor * _LEEWAY / _KNOWN >= 1 else atol * _power_of_ten(factor)


def surely_resolved(problem: Problem, readings: Sequence[Readings]) -> list[tuple[int, float]]:
    """The log-normal readings by their positions, each with a value that needs no closer look."""
    atol, found = problem.tolerances.atol, []
    for k, own in enumerate(readings if problem.method.adaptive else ()):
        largest = np.inf if own.components is None else atol[own.components].max()
        found += [(k, float(largest / (_LEEWAY * _aim(problem))))] * own.data.is_log
    return found


class Tightening:
    """Of the atol of each member in one evaluation, by powers of ten."""

    def __init__(self, problem: Problem, readings: Sequence[Readings]) -> None:
        self._problem, self._readings = problem, readings
        self._factors = np.ones(problem.members)  # so far, or NaN once nothing more is to be had

    def unresolved(self, paths: Paths, expected: Sequence[Expected]) -> Array | None:
        """The members that need a tighter solve, if any do."""
        aim, atol = _aim(self._problem), self._problem.tolerances.atol * self._factors
        further = np.ones(len(self._factors))
        for readings, own in zip(self._readings, expected, strict=True):
            if not readings.data.is_log:
                continue
            resolution = readings.resolution(paths, own, atol)
            values = own.jets[0].min(axis=0)
            if (is_resolved := _LEEWAY * aim * values >= resolution).all():
                continue
            is_resolved |= (values < _SURELY_NEGATIVE * resolution) | ~own.jets[0].any(axis=0)
            factors = np.where(values > _KNOWN * resolution, aim * values / resolution, 0)
            members, wanted = readings.least_by_member(np.where(is_resolved, 1, factors))
            further[members] = wanted
        if further.min() == 1:
            return None
        least = _LEAST_ATOL / self._problem.tolerances.atol.max()
        is_open = (self._factors > least) & np.isfinite(paths.jets[:, 0, 0]).all(axis=(0, 1))
        members = np.flatnonzero((further < 1) & is_open)
        old, further = self._factors[members], further[members]
        further = np.where(further, _power_of_ten(further), np.minimum(old, _FIRST_LEAP))
        self._factors[members] = np.maximum(old * further, least)
        return members if len(members) else None

    def problem_of(self, members: Array) -> Problem:
        tolerances = self._problem.tolerances
        tighter = tolerances._replace(atol=tolerances.atol * self._factors)
        return replace(self._problem, tolerances=tighter).of_members(members)

    def take(self, paths: Paths, members: Array, again: Paths) -> None:
        """Put the tighter paths in the place of the old, where they have not failed."""
        old, new = (np.isnan(x[:, :, 0]) for x in (paths.jets[..., members], again.jets))
        has_failed = (new & ~old).any(axis=(0, 1, 2))
        self._factors[members[has_failed]] = np.nan
        paths.jets[..., members[~has_failed]] = again.jets[..., ~has_failed]


def _aim(problem: Problem) -> float:
    return min(float(problem.options.rtol.max()), _LOOSEST_RTOL)


def _power_of_ten(values: Array | float) -> Array:
    return np.asarray(10.0 ** np.floor(np.log10(values)))
