"""What docs/architecture.md says: imports run one way."""

import ast
import graphlib
from importlib.util import resolve_name

from support import ROOT

FOLDERS = [
    "_problem",
    "_graph",
    "_trace",
    "_kernels",
    "_results",
    "_compiler",
    "_backends",
    "_run",
    "_interface",
]


def imports(folder="runtime", package="plmm"):
    """For each module of a folder, those that it imports anywhere in its text."""
    files = {
        ".".join([package, *path.relative_to(ROOT / folder).with_suffix("").parts]): path
        for path in (ROOT / folder).rglob("*.py")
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


def test_no_import_of_the_derivations_is_circular():
    graph = imports("derive", "plmm.derive")
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph) > 15
    assert "plmm.derive._verify" in graph["plmm.derive._record"]
