"""Experiments that are solved as one batch, for any number of parameter vectors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._graph.program import Unshared
from ..._problem.floats import Array
from ..._problem.options import Options
from ..._problem.problem import Members, Problem
from ..._problem.times import OwnTimes, Times
from ..._results.density import Expected
from ..._results.result import Result
from ..._run.sensitivity.derivatives import Extensions
from ..._run.sensitivity.extension import Extension, Inputs
from ..._trace.formula import Formula, Points
from ..solver import Solver
from . import resolution
from .experiment import Experiment
from .places import Places
from .readings import Paths, Readings, args_of, members_of
from .sharing import alike, contents, identity, with_all_resets


class Group:
    """It raises `Unshared` if there are several experiments, and no trace holds for them all.

    Its *inputs* are the numbers in args and the initial values that are unknown in any of them.
    """

    def __init__(self, experiments: Sequence[Experiment], places: Places) -> None:
        self._experiments, first = experiments, experiments[0]
        self._numbers = np.array([places.of(x.names, x.numbers) for x in experiments]).T
        self._y0 = np.array([places.of(x.y0_names, x.y0) for x in experiments]).T
        numbers, starts = (
            np.flatnonzero((x < places.parameters).any(axis=1)) for x in (self._numbers, self._y0)
        )
        self._wanted = Inputs(numbers.tolist(), starts.tolist())
        self._extensions: dict[Sequence[int], Extensions] = {}  # by the numbers that y0 reads
        self._is_flat = all(type(x) is float for each in experiments for x in each.args)

        options = with_all_resets(experiments)
        self._solver = first.solver if len(experiments) == 1 else self._shared_solver(options[0])
        times, rows = zip(*map(self._times_of, experiments, options), strict=True)
        self._problem, self._ends = self._posed(times), np.array([x.span[1] for x in times])
        self._finer = self._finer_times(times[0])

        self._initial = [
            (Formula("y0", *function, self._wanted.numbers), np.array(chosen))
            for chosen in alike(identity(x.initial) for x in experiments)
            if (function := experiments[chosen[0]].initial) is not None
        ]
        inputs = np.vstack([self._numbers[numbers], self._y0[starts]])
        self.readings = [
            Readings(experiments, chosen, rows, self._wanted.numbers, inputs, places)
            for chosen in alike(contents([x.observed, x.sigma, x.data.is_log]) for x in experiments)
        ]
        self._resolved = resolution.surely_resolved(self._problem, self.readings)

    def _shared_solver(self, options: Options) -> Solver:
        solver = self._experiments[0].compiled(options, self._wanted.numbers)
        if solver is not None:
            problem = replace(solver._problem, args=[x.args for x in self._experiments])
            traced = solver._chooser.trace_to_differentiate(problem)
            if traced is not None and (traced.changes or not options.reset_count):
                return solver
        raise Unshared

    def _times_of(self, experiment: Experiment, options: Options) -> tuple[Times, Array]:
        """Up to its last datum, and the output at which each column of its data lies."""
        (start, end), data = experiment.span, experiment.data
        problem, sign = replace(experiment.problem, options=options), 1 if end >= start else -1
        t = sign * np.unique(sign * data.times[~np.isnan(data.values).all(axis=0)])
        grid, last = problem.times.grid, t.item(-1)
        if grid is not None and (end - last) * sign >= 0:
            last = grid.node_from(last)
        times = problem.varied(None, None, 0, (start, last), t).times
        return times, np.searchsorted(sign * t, sign * data.times)

    def _posed(self, times: Sequence[Times]) -> Problem:
        """All of the problem that no parameter changes."""
        problem = replace(self._solver._problem, times=times[0])
        if len(alike((x.segments, contents(x.t_eval)) for x in times)) > 1:
            problem.times, problem.own_times = OwnTimes.join(times)
        atol = np.hstack([resolution.first_atol(x) for x in self._experiments])
        atol = atol[:, :1] if (atol == atol[:, :1]).all() else atol
        problem.tolerances = problem.tolerances._replace(atol=atol)
        return problem

    def _finer_times(self, times: Times) -> Times | None:
        """With half the step, since the error estimate of a coarse step is itself too far off."""
        problem, grid = self._problem, self._experiments[0].problem.times.grid
        if grid is None or not problem.options.estimate_error:
            return None
        halved = problem.options._replace(step=grid.step / 2)
        return replace(problem, options=halved).at_times(times.t_eval).times

    def expected(self, vectors: Array, *, with_slopes: bool) -> list[Expected]:
        """For each of its readings. The extended vectors are columns."""
        problem, y0_slopes, in_y0 = self._problem_of(vectors, with_slopes)
        has_inputs = self._wanted.numbers or self._wanted.starts
        extensions = self._extensions_for(in_y0) if with_slopes and has_inputs else None
        paths = self._solve(problem, extensions, y0_slopes)
        found = [x.expected(paths, vectors) for x in self.readings]
        if all(found[k].jets[0].min() >= least for k, least in self._resolved):
            return found
        tightening = resolution.Tightening(problem, self.readings)
        while (members := tightening.unresolved(paths, found)) is not None:
            slopes = None if y0_slopes is None else y0_slopes[..., members]
            again = self._solve(tightening.problem_of(members), extensions, slopes)
            tightening.take(paths, members, again)
            found = [x.expected(paths, vectors) for x in self.readings]
        return found

    def _problem_of(
        self, vectors: Array, with_slopes: bool
    ) -> tuple[Problem, Array | None, Sequence[int]]:
        """With the derivatives of y0 by some of the numbers, and which those are."""
        posed, count = self._problem, vectors.shape[1]
        members = count * len(self._experiments)
        numbers = vectors.take(self._numbers, axis=0).reshape(-1, members).T
        y0 = vectors.take(self._y0, axis=0).reshape(-1, members).T
        args: Members = numbers
        if not self._is_flat:
            owners = (x for x in self._experiments for _ in range(count))
            args = [x.args_with(own) for x, own in zip(owners, numbers.tolist(), strict=True)]
        problem = posed.varied(y0, args, None, None, None)
        if posed.own_times is not None:
            chosen = posed.own_times.chosen.repeat(count)
            problem.own_times = posed.own_times._replace(chosen=chosen)
            problem.ends = self._ends.repeat(count)
        if (atol := posed.tolerances.atol).shape[1] > 1:
            problem.tolerances = posed.tolerances._replace(atol=atol.repeat(count, axis=1))
        if not self._initial:
            return problem, None, ()
        return problem, *self._set_y0(problem, with_slopes)

    def _set_y0(self, problem: Problem, with_slopes: bool) -> tuple[Array | None, Sequence[int]]:
        wanted, read = self._wanted.numbers, set[int]()
        slopes = np.zeros((len(wanted) * with_slopes, *problem.y0.shape))
        for formula, chosen in self._initial:
            members = members_of(chosen, problem.members // len(self._experiments))
            zeros, own = np.zeros((1, len(members))), args_of(problem.args, members)
            points = Points(zeros[0], zeros, own, np.arange(len(members)))
            jets = formula(points, np.zeros((len(slopes), *zeros.shape)))
            problem.y0[:, members], slopes[..., members] = jets[0], jets[1:]
            read.update(formula.numbers_read())
        places = [place for place, k in enumerate(wanted) if k in read]
        return slopes[places] if with_slopes else None, tuple(wanted[place] for place in places)

    def _extensions_for(self, in_y0: Sequence[int]) -> Extensions:
        if in_y0 not in self._extensions:
            wanted = self._wanted._replace(in_y0=in_y0)
            self._extensions[in_y0] = Extensions(self._solver._chooser, wanted)
        return self._extensions[in_y0]

    def _solve(
        self, problem: Problem, extensions: Extensions | None, y0_slopes: Array | None
    ) -> Paths:
        """The paths of a member that fails are NaN."""

        def run(own: Problem, extension: Extension | None) -> Result:
            if extension is None:
                return self._solver._solve_quietly(own)
            return extension.solve(own, y0_slopes)

        while True:
            extension = extensions.of(problem) if extensions else None
            first = last = run(problem, extension)
            if not (extensions and extension) or extensions.holds(extension, problem, first):
                break
        rough = first.y
        if self._finer is not None:
            rough, last = _best_of(first), run(replace(problem, times=self._finer), extension)
        each = [rough, _best_of(last)][: 1 + problem.options.estimate_error]

        if first.outcomes or last.outcomes:  # a single member's result stops at its end
            rows = len(np.asarray(problem.times.t_eval))
            whole = np.full((len(each), rows, *rough.shape[1:]), np.nan)
            for path, own in zip(whole, each, strict=True):
                path[: len(own)] = own
            whole[..., first.failures + last.failures] = np.nan
            each = [*whole]
        states = np.concatenate(each)
        jets = extension.jets(states) if extension else states[:, None]
        return Paths(jets.reshape(len(each), -1, *jets.shape[1:]), problem.args)


def _best_of(result: Result) -> Array:
    return result.y if result.corrected is None else result.corrected
