"""Which experiments share a model, so that one batch can solve them."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from ..._problem.checks import warn
from ..._problem.options import Options
from ..._problem.resets import Resets
from ..._trace.arguments import Numbers, split
from ..._trace.scope import Snapshot
from .experiment import Experiment

_ATOMS = (float, int, complex, bool, str, type(None), np.float64, np.int64)
_OWN_OPTIONS = ("resets", "discontinuities")  # that members of a batch may differ in
_MOST_CHANGES = 64  # in a batch, as each reset evaluates them all


def identity(value: Any) -> Hashable:
    """It is equal for two functions only if they have the same code and read the same variables."""
    kind: Any = type(value)
    if kind in _ATOMS:
        return kind, value
    if isinstance(value, tuple):
        return kind, *map(identity, value)
    if kind is FunctionType:
        variables = id(value.__globals__), *map(id, value.__closure__ or ())
        keywords = (*(value.__kwdefaults__ or {}).items(), *vars(value).items())
        return value.__code__, variables, identity((value.__defaults__, keywords))
    if kind is partial:
        return identity((value.func, value.args, *value.keywords.items()))
    return (identity(value.__func__), id(value.__self__)) if kind is MethodType else id(value)


def contents(value: Any) -> Hashable:
    """The same, but lists and arrays count by what they hold."""
    if type(value) is np.ndarray:
        return value.shape, value.tobytes()
    return tuple(map(contents, value)) if type(value) is list else identity(value)


def alike(keys: Iterable[Hashable]) -> list[list[int]]:
    """The positions of equal keys."""
    positions: dict[Hashable, list[int]] = {}
    for k, key in enumerate(keys):
        positions.setdefault(key, []).append(k)
    return list(positions.values())


def batches_of(experiments: Sequence[Experiment]) -> Iterable[list[Experiment]]:
    for positions in alike(map(_model_of, experiments)):
        batch: list[Experiment] = []
        changes: dict[Hashable, int] = {}
        for experiment in map(experiments.__getitem__, positions):
            own = _changes_of(experiment)
            if batch and sum((changes | {identity(own): len(own)}).values()) > _MOST_CHANGES:
                yield batch
                batch, changes = [], {}
            batch.append(experiment)
            changes[identity(own)] = len(own)
        yield batch


def _model_of(experiment: Experiment) -> Hashable:
    problem, options = experiment.problem, experiment.problem.options
    if not problem.method.adaptive or options.backend not in ("auto", "compiled"):
        return object()
    parsed = {"rtol": options.rtol, "atol": options.atol}
    given = [
        contents(x) for name, x in (experiment.given | parsed).items() if name not in _OWN_OPTIONS
    ]
    # Every member meets every trigger.
    triggered = identity((options.triggers, _changes_of(experiment))) if options.triggers else None
    layout = map(identity, split(experiment.args, Numbers.ALL)[1])
    start = experiment.span[0], problem.times.direction, problem.system.size
    return identity(problem.system.fun), (*given,), triggered, (*layout,), start


def _changes_of(experiment: Experiment) -> tuple[Callable[..., Any], ...]:
    resets = experiment.problem.options.resets
    return resets.changes if resets else ()


def with_all_resets(batch: Sequence[Experiment]) -> list[Options]:
    """The options of each, with the resets of the others too, which it has at no time."""
    firsts, changes = dict[Hashable, int](), tuple[Callable[..., Any], ...]()
    for own in map(_changes_of, batch):
        if identity(own) not in firsts:
            firsts[identity(own)], changes = len(changes), changes + own
    found = []
    for experiment in batch:
        options, first = experiment.problem.options, firsts[identity(_changes_of(experiment))]
        if options.reset_count < len(changes):
            times = ((),) * first + (options.resets.times if options.resets else ())
            times += ((),) * (len(changes) - len(times))
            options = options._replace(resets=Resets(changes, times, ()))
        found.append(options)
    return found


def warn_of_late_binding(experiments: Iterable[Experiment]) -> None:
    """A function that is made in a loop reads the last value of the loop's variable."""
    first_scopes: dict[Hashable, Snapshot] = {}
    for function, scope in (pair for x in experiments for pair in x.scopes):
        first = first_scopes.setdefault(identity(function), scope)
        if not first.same(scope):
            name = first.changed_name(scope) or first.changed_arrays(scope)[0][0]
            warn(
                f"{name} changed while these experiments were made, but a function reads it when "
                "it is called, so they all get its last value. Pass it in args, with the name None"
            )
            return
