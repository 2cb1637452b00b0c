"""Every example in the manual, in docstrings and in examples/ runs, and no link is dead."""

import doctest
import importlib
import inspect
import os
import re
import tomllib
from shutil import which

import pytest
from matplotlib import pyplot
from support import ROOT, python

import plmm

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, scope = page.read_text(encoding="utf-8"), {}
    runner = doctest.DocTestRunner(optionflags=FLAGS)
    for kind, code in re.findall(r"```(python|pycon)\n(.*?)```", text, re.DOTALL):
        if kind == "python":
            exec(code, scope)
        else:
            example = doctest.DocTestParser().get_doctest(code, scope, page.name, None, 0)
            runner.run(example, clear_globs=False)
            scope = example.globs
    pyplot.close("all")
    assert runner.failures == 0
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        file = page.parent / target if target else page
        assert file.exists() and (not anchor or anchor in anchors_of(file)), (target, anchor)


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_architecture_page_names_only_files_that_exist():
    text = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    for name in re.findall(r"[\w/]+\.(?:py|h)(?:\.jinja)?\b", text):
        assert any(
            any(ROOT.glob(f"{top}{name}")) for top in ("", "derive/", "templates/", "runtime/**/")
        ), name


@pytest.mark.parametrize(
    "name",
    [
        *(f"_interface.{name}" for name in ("api", "from_sympy", "odeint", "solve_ivp")),
        "_interface.inference.likelihood",
        *("problems", "derive", "derive._families", "derive._condition", "derive._symbols"),
    ],
)
def test_docstrings(name):
    result = doctest.testmod(importlib.import_module(f"plmm.{name}"), optionflags=FLAGS)
    assert result.attempted and not result.failed


def test_the_api_page_names_every_option_and_public_name():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    options = inspect.signature(plmm.solve).parameters.keys() - {"unknown"}
    names = {*options, *plmm.__all__, *plmm.derive.__all__, *plmm.plot.__all__}
    assert {name for name in names if not re.search(rf"[`.]{name}\b", text)} == set()


def test_every_package_is_installed():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    inner = {
        ".".join(["plmm", *path.parent.relative_to(ROOT / "runtime").parts])
        for path in ROOT.glob("runtime/**/__init__.py")
    }
    assert inner <= set(settings["tool"]["setuptools"]["packages"])


@pytest.mark.parametrize(
    ("script", "figures"),
    [
        ("demo", ["chua", "lotka_volterra"]),
        ("error_bars", ["error_bars"]),
        ("derivations", ["processes", "stability"]),
        ("kuramoto_sivashinsky", ["kuramoto_sivashinsky"]),
        pytest.param("planets", [], marks=pytest.mark.skipif(not which("cc"), reason="needs cc")),
        ("crossing_time", []),
        ("dosing", ["dosing"]),
    ],
)
def test_an_example(script, figures, tmp_path):
    windows = {"env": {**os.environ, "PYTHONIOENCODING": "cp1252"}, "encoding": "cp1252"}
    assert python(ROOT / f"examples/{script}.py", tmp_path, **windows)
    assert sorted(path.stem for path in tmp_path.glob("*.png")) == figures


def test_the_alpha_pinene_fit_reaches_the_least_sum_of_squares(tmp_path):
    output = python("-X", "utf8", ROOT / "examples/alpha_pinene.py", tmp_path, encoding="utf-8")
    assert "sum of squares: 19.872" in output and (tmp_path / "alpha_pinene.png").exists()


def test_a_short_hare_lynx_chain_comes_near_the_published_means(tmp_path):
    output = python("-X", "utf8", ROOT / "examples/hare_lynx.py", tmp_path, "500", encoding="utf-8")
    gaps = [abs(float(gap)) for gap in re.findall(r"(\S+)% from", output)]
    assert len(gaps) == 8 and max(gaps) < 2 and (tmp_path / "hare_lynx.png").exists()


def test_the_theophylline_example_reaches_the_closed_forms_optimum(tmp_path):
    script = ROOT / "examples/theophylline.py"
    rows = [line.split() for line in python(script, cwd=tmp_path).splitlines()[1:-1]]
    x, std = ({row[0]: float(row[k]) for row in rows} for k in (1, 2))
    optimum = {"ke": 0.08929, "V": 0.46551, "sigma[0]": 0.89999}
    optimum |= {"ka2": 2.12683, "ka3": 2.24706, "ka4": 1.31822, "ka5": 1.35315}
    assert x == pytest.approx(optimum, rel=1e-4)
    assert (std["ke"], std["V"]) == pytest.approx((0.0095, 0.0226), rel=0.01)
    assert (tmp_path / "theophylline.png").exists()
    assert len(script.read_text(encoding="utf-8").splitlines()) <= 30
