"""A short adaptive solve again and again, with as little Python around it as can be."""

from dataclasses import replace

from .._engines.engine import Engine
from .._methods.adaptive_steps import FINISHED
from .._methods.history import Outputs
from .._problem.options import Noise
from .._problem.problem import Problem
from .._results.result import Result
from .families import KEEP_NODES, routine_for
from .node_store import NodeStore

_MOST_NODES, _LONGEST_STEP = 2000, 1e-7  # a longer run would gain nothing


class Rerun:
    """It keeps the room and the packed settings of one call of a kernel, for one thread at a time."""

    def __init__(self, problem: Problem, engine: Engine, nodes: int) -> None:
        assert problem.parameters is not None
        self.times, self.engine, self._method = problem.times, engine, problem.method
        self._parameters, self._store = problem.parameters.copy(), NodeStore(problem, engine, 0)
        while len(self._store.t) < 2 * nodes:
            self._store.double()
        t = problem.times.clipped_t_eval
        t = self._store.t[:0] if t is None else t
        self._outputs = Outputs(len(t), t, engine.table(len(t), 1))
        own, constants = (
            replace(problem, parameters=self._parameters),
            (problem.method, Noise(), KEEP_NODES),
        )
        self._paths = engine.paths(own, routine_for(problem.method), constants, range(1))
        grid = self._store.grid(0, len(self._store.t))
        self._run = self._paths.afresh(
            "family.y", problem.tolerances, problem.times.segments, grid, self._outputs
        )

    @staticmethod
    def after(problem: Problem, engine: Engine, result: Result) -> "Rerun | None":
        """For more runs like this one, if it was a plain one."""
        options, nodes = problem.options, result.nodes
        if nodes is None or problem.paths or options.needs_nodes or options.estimate_error:
            return None
        is_plain = engine.guards is None and len(problem.times.segments.end) == 1
        is_short = len(nodes[0]) <= _MOST_NODES and engine.step_seconds <= _LONGEST_STEP
        if result.failures or result.used_bdf is not None or not (is_plain and is_short):
            return None
        return None if problem.method.implicit else Rerun(problem, engine, len(nodes[0]))

    def __call__(self, problem: Problem) -> Result | None:
        """None if this run needs more than one call."""
        paths, store, t_eval = self._paths, self._store, self.times.t_eval
        self._parameters[...] = problem.parameters
        self._run(problem.y0)
        if paths.number("status") != FINISHED:
            return None
        count = paths.number("nodes")
        nodes = store.t[:count].copy(), store.order[:count].copy()
        t, y = (nodes[0], store.values.y[:count]) if t_eval is None else (t_eval, self._outputs.y)
        return Result(t.copy(), y.copy(), paths.work(self._method), nodes=nodes)
