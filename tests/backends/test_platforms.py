"""What differs from one machine to the next: its folders, encodings and memory."""

import os
import shutil
import sysconfig
import tracemalloc

import numpy as np
import pytest
from support import ROOT, python

import plmm
from plmm._trace import origins


@pytest.mark.skipif(os.name != "posix", reason="makes a symbolic link")
def test_the_standard_library_is_known_through_a_linked_prefix(tmp_path, monkeypatch):
    (tmp_path / "lib").symlink_to(sysconfig.get_path("stdlib"))
    monkeypatch.setattr(sysconfig, "get_path", lambda name: str(tmp_path / "lib"))
    monkeypatch.setattr(origins, "_standard_folders", origins._standard_folders.__wrapped__)
    for folder in (tmp_path / "lib", (tmp_path / "lib").resolve()):
        assert (
            origins._origin.__wrapped__("random", str(folder / "random.py"))
            is origins.Origin.IMPURE
        )


def test_a_derivation_prints_in_any_encoding():
    code = "import plmm; d = plmm.derive.adams_bashforth(3); print(d, d.explain(), d.verify())"
    text = python("-c", code, env={**os.environ, "PYTHONIOENCODING": "cp1252"}, encoding="cp1252")
    assert "3 h^4 alpha/8" in text and "Phi[0]" in text and "\nok " in text


def test_source_that_changes_after_the_import_spoils_neither_this_run_nor_the_cache(tmp_path):
    package, cache = tmp_path / "plmm", tmp_path / "cache"
    shutil.copytree(ROOT / "runtime", package, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(ROOT / "generated", package / "generated")
    code = f"""
import pathlib, plmm
assert plmm.__file__.startswith({str(tmp_path)!r})
file = pathlib.Path(plmm.__file__).parent / "_kernels" / "adaptive" / "adams.py"
text = file.read_text("utf-8").replace("self.h * mean", "2 * self.h * mean")
file.write_text("# moved\\n" * 9 + text, "utf-8")
print(round(plmm.solve(lambda t, y: -y, (0, 1), 1, samples=0, backend="compiled").y[0, -1], 4))
"""
    output = python("-c", code, cwd=tmp_path, env={**os.environ, "PLMM_CACHE_DIR": str(cache)})
    assert output.split() == ["0.3679"] and not list(cache.glob("*.stepper"))


def test_outputs_that_cannot_fit_are_refused_with_their_size():
    pytest.importorskip("resource")
    code = """
import resource, numpy as np, plmm
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, resource.RLIM_INFINITY))
try:
    plmm.solve_ivp(lambda t, y: [y[1], -y[0]], (0, 1), [1, 0], t_eval=np.linspace(0, 1, 2 * 10**7))
except ValueError as error:
    print(error)
"""
    assert "at 20,000,000 times would take" in python("-c", code)


def peak_of(**options):
    """The solution of an oscillator, and the most doubles that it held."""
    plmm.solve_ivp(lambda t, y: [y[1], -y[0]], (0, 1), [1, 0])
    tracemalloc.start()
    sol = plmm.solve_ivp(lambda t, y: [y[1], -y[0]], y0=[1, 0], **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return sol, peak / 8


def test_many_outputs_take_little_more_than_the_result():
    sol, peak = peak_of(t_span=(0, 10), t_eval=np.linspace(0, 10, 10**6))
    assert peak < 12 * len(sol.t)  # t, and two components of y, error_estimate and std, are 7


def test_a_long_run_keeps_little_but_its_grid():
    sol, peak = peak_of(t_span=(0, 2e5), t_eval=[2e5], rtol=1e-10, atol=1e-10)
    assert peak < 8 * len(sol.grid)  # its times and orders, with room to double, are up to 6
    assert sol.error_estimate[0] == pytest.approx(np.cos(2e5) - sol.y[0], rel=0.05)
