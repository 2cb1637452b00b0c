"""What docs/architecture.md says: imports run one way, and a family needs only its stages."""

import ast
import graphlib
from importlib.util import resolve_name

import numpy as np
import pytest
from support import ROOT

from plmm._engines.compiled.engine import CompiledEngine
from plmm._engines.numpy_engine import NumpyEngine
from plmm._interface.api import with_defaults
from plmm._methods import adaptive_steps
from plmm._methods.adaptive_steps import FINISHED, Nodes, Path
from plmm._methods.family import Family
from plmm._methods.history import Outputs
from plmm._methods.model import Model
from plmm._methods.state import Vectors
from plmm._methods.switches import Switchings
from plmm._problem.grid import Segments
from plmm._problem.method import Method
from plmm._problem.options import Noise
from plmm._problem.problem import Tolerances, pose
from plmm._run.chunks import NO_NOTES
from plmm._trace.traced_system import TracedSystem
from plmm.problems import prothero_robinson

FOLDERS = ["_problem", "_trace", "_methods", "_results", "_engines", "_run", "_interface"]


def imports():
    """For each module of the runtime, those that it imports anywhere in its text."""
    files = {
        ".".join(["plmm", *path.relative_to(ROOT / "runtime").with_suffix("").parts]): path
        for path in (ROOT / "runtime").rglob("*.py")
    }
    graph = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                graph[name] |= {base, *(f"{base}.{a.name}" for a in node.names)} & files.keys()
    return graph


def test_a_folder_imports_only_from_those_below_it_and_no_import_is_circular():
    graph, ranks = imports(), {folder: rank for rank, folder in enumerate(FOLDERS)}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph) > 50

    def rank(name):
        return ranks.get(name.split(".")[1], len(ranks))

    assert [(a, b) for a in graph for b in graph[a] if rank(b) > rank(a)] == []


class Bdf(Family):
    """Orders 1 and 2, in divided differences of y."""

    differences: Vectors
    trial: Vectors
    known: int
    last_h: float
    earlier_h: float

    def start(self, model, t):
        self.t, self.known, self.last_h, self.earlier_h = t, 2, 0.0, 0.0
        model.copy(self.y, self.y_new)
        model.slope(t, self.y, self.f_new)
        model.copy(self.f_new, self.differences[1])

    def slope(self):
        return self.differences[1]

    def set_coefficients(self, t_new, order):
        self.t_new, self.order = t_new, order

    def predict(self, model):
        h, d = self.t_new - self.t, self.differences
        for c in model.components:
            self.y_new[c] = self.y[c] + h * d[1, c]

    def correct(self, model, method, noise):
        h, d = self.t_new - self.t, self.differences
        ratio = h / (h + self.last_h) if self.order == 2 else 0.0
        for c in model.components:
            self.newton.known[c] = self.y[c] + h * ratio / (1 + ratio) * d[1, c]
        self.newton.solve(model, self.t_new, h / (1 + ratio), self.y, self.y_new, self.f_new)
        for c in model.components:
            self.trial[1, c] = (self.y_new[c] - self.y[c]) / h
            self.trial[2, c] = (self.trial[1, c] - d[1, c]) / (h + self.last_h)
            self.trial[3, c] = (self.trial[2, c] - d[2, c]) / (h + self.last_h + self.earlier_h)

    def trial_error(self, method):
        return -((self.t_new - self.t) ** (self.order + 1.0)), self.trial[self.order + 1]

    def complete(self, model, method):
        return

    def accept(self, model):
        model.copy(self.y_new, self.y)
        model.copy(self.trial[1], self.differences[1])
        model.copy(self.trial[2], self.differences[2])
        self.last_h, self.earlier_h = self.t_new - self.t, self.last_h
        self.t, self.known = self.t_new, self.known + 1

    def highest_order(self):
        return self.known - 1

    def error_at(self, method, order):
        return -(self.last_h ** (order + 1.0)), self.trial[order + 1]

    def apply_formula(self, model, method, f_true):
        raise NotImplementedError


class BdfState(adaptive_steps.OwnGrid):
    family: Bdf


def bdf_routine(
    model: Model,
    state: BdfState,
    method: Method,
    noise: Noise,
    tolerances: Tolerances,
    segments: Segments,
    nodes: Nodes,
    notes: Switchings,
    path: Path,
    outputs: Outputs,
):
    adaptive_steps.own_grid(
        model, state, method, noise, tolerances, segments, nodes, notes, path, outputs
    )


@pytest.mark.parametrize("compiled", [False, True])
def test_the_adaptive_loop_serves_bdf(compiled):
    p, given = prothero_robinson, with_defaults({"method": "am2", "rtol": 1e-4, "atol": 1e-4})
    problem = pose(p.fun, p.t_span, p.y0, None, given)[0]
    engine = NumpyEngine(problem)
    if compiled:
        engine = CompiledEngine(
            problem, TracedSystem(problem, 99).fun, None, None, fuses_at_once=True
        )
    paths = engine.paths(problem, bdf_routine, (problem.method, Noise()), range(1))
    paths.set("family.y", problem.y0)
    nodes, times = Nodes(0, 1000, np.zeros(1000), np.zeros(1000)), np.linspace(0, 10, 7)
    path, out = Path(*(engine.table(1000, 1) for _ in Path._fields)), engine.table(7, 1)
    paths.run(
        problem.tolerances, problem.times.segments, nodes, NO_NOTES, path, Outputs(7, times, out)
    )
    assert paths.number("status") == FINISHED and nodes.order.max() == 2
    np.testing.assert_allclose(out[:, 0, 0], np.cos(times), atol=problem.options.atol)
