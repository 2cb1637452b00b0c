"""The committed modules against their derivations."""

import difflib
import importlib
import os
import shutil
import subprocess
import sys
from types import ModuleType

import numpy as np
import pytest
import sympy
from support import ROOT, decay, python, slope

import plmm
from plmm import derive
from plmm.derive._families import by_name
from plmm.derive._paper import print_table
from plmm.derive._shipped import FIRST_ORDER, SHIPPED, regenerate, shipped_sources, write
from plmm.generated import ab3, am2, bdf5


def load(source):
    module = ModuleType("rendered")
    exec(source, vars(module))
    return module


def disagreements(module, d):
    """The parts of a module that differ from the derivation, on a random history."""
    rng, step = np.random.default_rng(0), 0.37
    ys, fs = rng.normal(size=(2, d.order + 1))
    values = {derive.y[derive.i - k]: y for k, y in enumerate(ys)}
    values |= {derive.f[derive.i + int(d.implicit) - k]: f for k, f in enumerate(fs)}
    mean = float(d.mean.subs(values).subs(derive.h, step))
    derivative = np.diff(fs[::-1], d.order)[0] / step**d.order
    std = float(d.std.subs({derive.h: step, derive.alpha: abs(derivative)}))
    pairs = {
        "mean": (module.mean(ys, fs, step), mean),
        "error": (
            module.local_error(fs, step),
            std * float(sympy.sign(d.error_constant * derivative)),
        ),
        "step": (module.step(ys, fs, step, 2.0), mean + 2 * std),
        "constants": (
            (module.ORDER, module.ERROR_CONSTANT, *module.Y_WEIGHTS, *module.WEIGHTS),
            [float(x) for x in (d.order, d.error_constant, *d.y_weights, *d.weights)],
        ),
    }
    return [name for name, pair in pairs.items() if not np.allclose(*pair, rtol=1e-12, atol=0)]


@pytest.mark.parametrize("name", FIRST_ORDER)
def test_a_module_agrees_with_its_derivation_and_solves(name):
    module = importlib.import_module(f"plmm.generated.{name}")
    assert disagreements(module, by_name(name)) == []
    t, paths = module.solve(decay, (0, 0.07), [1.0], 0.001, samples=2, rng=0)
    assert len(t) == 71 and t[-1] == 0.07
    assert np.abs(paths - np.exp(-t)).max() < max(0.001**module.ORDER, 1e-10)


@pytest.mark.parametrize(
    "edit",
    [
        ("5 / 12 * fs[2]", "5 / 13 * fs[2]"),
        ("    slope: Array", "    fs = [fs[2], fs[1], fs[0]]\n    slope"),
    ],
)
@pytest.mark.filterwarnings("ignore:the step .* too coarse")
def test_a_corrupted_weight_or_a_reversed_history_is_caught(edit):
    d = derive.adams_bashforth(3)
    broken = load(derive.render(d).replace(*edit))
    assert disagreements(broken, d) == ["mean", "step"]
    steps = [0.02, 0.01]
    ends = [plmm.solve(decay, (0, 1), 1, broken, step=h, samples=0).y[0, -1] for h in steps]
    assert slope(steps, np.abs(np.array(ends) - np.exp(-1))) < 1.5


def test_the_generated_folder_is_up_to_date():
    wanted = shipped_sources()
    present = {p.name: p.read_text(encoding="utf-8") for p in (ROOT / "generated").glob("*.py")}
    diff = [
        line
        for name in sorted({*wanted, *present})
        for line in difflib.unified_diff(
            present.get(name, "").splitlines(), wanted.get(name, "").splitlines(), name, name
        )
    ]
    assert present == wanted, "\n".join([*diff[:60], "Run `make regenerate`."])


def test_regeneration_removes_orphans_but_spares_other_folders(tmp_path):
    (tmp_path / "ab3.py").write_text("mine = 1\n")
    for call in (lambda: regenerate(tmp_path), lambda: write("ab3", tmp_path)):
        with pytest.raises(ValueError, match="generated"):
            call()
    (tmp_path / "__init__.py").write_text((ROOT / "generated/__init__.py").read_text())
    (tmp_path / "orphan.py").touch()
    regenerate(tmp_path)
    assert {p.name for p in tmp_path.iterdir()} == {"__init__.py", *(f"{n}.py" for n in SHIPPED)}


def test_the_command_line_writes_a_module_that_works_alone(tmp_path):
    python("-m", "plmm.derive", "ab14", "--out", tmp_path / "new")
    code = (
        "import sys, ab14; _, y = ab14.solve(lambda t, y: [2 * t], (0, 1), 0, 0.05)\n"
        "print(round(y[0, 0, -1], 9), 'plmm' in sys.modules)"
    )
    assert python("-c", code, cwd=tmp_path / "new").split() == ["1.0", "False"]
    refusal = subprocess.run([sys.executable, "-m", "plmm.derive", "ab999"], capture_output=True)
    assert refusal.returncode == 2 and b"from 1 to 30" in refusal.stderr


def test_make_verify_prints_a_table_without_failures():
    table = python("-X", "utf8", "-m", "plmm.derive", "--verify", encoding="utf-8")
    assert all(f"\n{by_name(name).name} " in table for name in SHIPPED) and "FAIL" not in table


def test_make_verify_fails_once_a_shipped_weight_is_changed(tmp_path, monkeypatch, capsys):
    folder = shutil.copytree(ROOT / "generated", tmp_path / "generated")
    (folder / "ab3.py").write_text(
        derive.render(by_name("ab3")).replace("5 / 12", "5 / 13"), "utf-8"
    )
    monkeypatch.setattr("plmm.generated.__file__", str(folder / "__init__.py"))
    assert not print_table() and "ab3.py differ" in capsys.readouterr().out


@pytest.mark.parametrize("argument", ["ab3", "--verify"])
def test_the_command_line_writes_to_any_encoding(argument):
    environment = {**os.environ, "PYTHONIOENCODING": "cp1252"}
    text = python("-m", "plmm.derive", argument, env=environment, encoding="cp1252")
    assert "3/8" in text and ("alpha" in text or "Phi^+" in text)


def test_a_modules_own_solve_has_the_order_and_keeps_its_paths():
    steps = [0.04, 0.02, 0.01]
    for module in (ab3, am2):
        ends = [module.solve(decay, (0, 1), 1, h, samples=20, rng=0)[1][..., -1] for h in steps]
        errors = [np.abs(end - np.exp(-1)).mean() for end in ends]
        assert abs(slope(steps, errors) - module.ORDER) < 0.25
    few, many = (ab3.solve(decay, (0, 1), [1, 2], 0.1, n, rng=1)[1] for n in (2, 4))
    assert np.array_equal(few, many[:2]) and few[0, 0, -1] != few[1, 0, -1]


def test_a_modules_own_solve_takes_stiff_complex_and_bad_input():
    t, paths = bdf5.solve(plmm.problems.prothero_robinson.fun, (0, 2), 1, 0.01, samples=2, rng=0)
    assert np.abs(paths - np.cos(t)).max() < 1e-10
    assert abs(ab3.solve(lambda t, y: 1j * y, (0, np.pi), 1.0, 0.01)[1][0, 0, -1] + 1) < 1e-5
    for y0, step, reason in (([1, 2], 0.1, "shape"), (1, np.nan, "nan"), (1, 1e-300, "limit")):
        with pytest.raises(ValueError, match=reason):
            ab3.solve(lambda t, y: [0.0], (0, 1), y0, step)
