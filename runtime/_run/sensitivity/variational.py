"""Sensitivities by the variational equations of a trace."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from ..._backends.choice import Chooser
from ..._graph import program
from ..._graph.guards import guards_of
from ..._graph.program import TooLong, prune
from ..._problem.extended import ExtendedLayout
from ..._problem.floats import Array
from ..._problem.problem import Problem
from ..._problem.system import Args, System
from ..._results.result import Result
from ..._trace import variations
from ..._trace.capture import Trace
from ..._trace.resets import staged_resets
from ..._trace.traced_system import TracedSystem
from .extension import Extension, Inputs

_MOST_EQUATIONS = 200_000
# A small parameter's first scale exceeds it by this much, which spares most rescalings. It also
# magnifies the rounding errors, so the factor is less where rtol is close to those.
_HEADROOM, _RTOL_WITHOUT_HEADROOM = 4096, 1e-11
_SECOND_SOLVE = 0.01  # the share of the tolerances that it has


class Variational(Extension):
    def __init__(
        self, problem: Problem, wanted: Inputs, chooser: Chooser, traced: TracedSystem
    ) -> None:
        parameters = traced.fun.inputs
        read = {parameters[k] for k in traced.parameters_read()}.union(wanted.in_y0)
        inputs = {k: place for place, k in enumerate(parameters)}
        varied = [k for k in wanted.numbers if k in inputs and k in read]
        idle = [k for k in wanted.numbers if k in inputs and k not in read]
        super().__init__(problem, wanted, varied, idle)
        self._require_room(self._size * (1 + self._directions), _MOST_EQUATIONS)
        layout = ExtendedLayout(self._size, self._directions)
        self.traced, self._places, self._layout = traced, layout.places(), layout
        self._headroom = min(_HEADROOM, problem.options.rtol.min() / _RTOL_WITHOUT_HEADROOM)
        self._components = np.zeros(layout.length, int)
        self._components[self._places] = np.arange(self._size)
        self._parameters = np.array([inputs[k] for k in varied], int)
        directions = variations.Directions(layout, self._parameters.tolist(), len(parameters))

        fun, is_held = traced.fun, problem.method.adaptive
        held = guards_of(fun.program, fun.constants, is_varied=True) if is_held else None
        try:
            trace, guards = variations.extended(fun, held, directions)
            others = self._extend_resets(problem, traced, directions)
        except TooLong as error:
            raise ValueError(f"fun is too long to have sensitivities: with them {error}") from None
        mass, size = problem.system.mass, layout.length
        base = System(_Function(replace(trace, partials=None)), None, None, True, self._size, False)
        self._system = replace(
            base,
            fun=_Function(trace),
            dim=size,
            mass=mass and mass.repeated(self._places, size),
            extends=replace(base, mass=mass),
            layout=layout,
        )
        self._may_jump, self._singularities = variations.may_shift_a_jump(held), None
        if variations.Singularities.may_lie_in(fun):
            self._singularities = variations.Singularities(fun, directions)
        self._backend = chooser.backend_for(self._at_rest(problem), trace, guards, *others)

    def _extend_resets(
        self, problem: Problem, traced: TracedSystem, directions: variations.Directions
    ) -> tuple[Trace | None, ...]:
        """Returns the traces of their triggers and of their stages."""
        resets, changes = problem.options.resets, traced.changes
        if resets is None or changes is None:
            return ()
        stages = staged_resets(changes, resets, directions)
        nodes, outputs = changes.program
        values = outputs[len(resets.changes) * self._size :]
        triggers = tuple(
            x._replace(function=_Trigger(replace(changes, program=prune(nodes, [value]))))
            for x, value in zip(resets.triggers, values, strict=True)
        )
        self._resets = resets._replace(triggers=triggers, with_shifts=_Stages(stages))
        return replace(changes, program=prune(nodes, values)) if triggers else None, stages

    def _extended(self, problem: Problem, scales: Array, first_slopes: Array) -> Problem:
        assert problem.parameters is not None
        count = problem.parameters.shape[1]
        numbers = np.empty((scales.shape[1], count + len(scales)))
        numbers[:, :count], numbers[:, count:] = problem.parameters, scales.T
        y0 = np.zeros((self._layout.length, problem.members))
        y0[: self._size], y0[self._places[1:]] = problem.y0, first_slopes
        wide = self._with(problem, y0, numbers, problem.tolerances)
        wide.parameters = numbers
        return wide

    def _first_scales(self, problem: Problem) -> Array:
        sizes = super()._first_scales(problem)
        return np.asarray(np.maximum(sizes, np.minimum(self._headroom * sizes, 1.0)))

    def _units(self, problem: Problem, states: Array) -> Array | None:
        (rtol, atol), share = problem.tolerances, _SECOND_SOLVE**problem.options.estimate_error
        return 16 * share * atol / rtol if problem.method.adaptive else None

    def _judge(self, extended: Problem, wide: Result, found: Result) -> None:
        released = {k: x.released_at for k, x in wide.outcomes.items() if x.released_at is not None}
        for member, since in released.items() if self._may_jump else ():
            found[member].warn(
                f"from t = {since:g} fun chatters or stalls at a switch, so the sensitivities miss "
                "the shift of any jump from there on",
            )
        if self._singularities is None:
            return
        assert extended.parameters is not None
        (start, end), times = extended.times.span, extended.output_times(wide.t)
        t = np.concatenate([np.full((1, times.shape[1]), start), times])
        states = np.concatenate([extended.y0[None], wide.y]).swapaxes(0, 1)
        is_singular = self._singularities.at(t, states, extended.parameters, end - start)
        if is_singular is None:
            return
        is_lost = np.logical_or.accumulate(is_singular, axis=1)[:, 1:] & (times != start)
        for values in (found.y, found.corrected):
            if values is not None:
                np.copyto(
                    self._blocks(values)[:, 1:], np.nan, where=is_lost.swapaxes(0, 1)[:, :, None]
                )
        for member in np.flatnonzero(is_lost.any(axis=(0, 1))).tolist():
            found[member].warn(
                "some sensitivities are NaN. The path stays where fun has no derivative by those "
                "inputs, as a root has none at 0",
            )

    def _with_slopes(self, states: Array) -> Array:
        return states.take(self._places, axis=1)

    def _numbers(self, problem: Problem) -> Array:
        assert problem.parameters is not None
        return problem.parameters.take(self._parameters, axis=1)


@dataclass
class _Function:
    """A trace in Python, with any variational equations, for diagnoses."""

    trace: Trace

    def __call__(self, t: float, y: Array, *parameters: float) -> Array:
        trace, modes = self.trace, defaultdict[int, float](lambda: np.nan)
        inputs = program.Inputs([t], y, parameters, trace.constants, modes)
        slopes = trace.program.evaluate(inputs, np.empty_like(y))
        return trace.partials.rates(inputs, slopes) if trace.partials else slopes


@dataclass
class _Trigger:
    """The trace of a trigger in Python, for the NumPy back end."""

    trace: Trace

    def __call__(self, t: float, y: Array, *parameters: float) -> float:
        inputs = program.Inputs([t], y, parameters, self.trace.constants)
        return float(self.trace.program.evaluate(inputs, np.empty(1))[0])


@dataclass
class _Stages:
    """Likewise for the stages of the resets."""

    trace: Trace

    def __call__(self, t: float, rows: Array, parameters: Args) -> Array:
        inputs = program.Inputs([t], rows.ravel(), parameters, self.trace.constants)
        return self.trace.program.evaluate(inputs, np.empty(rows[:2].size)).reshape(2, -1)
