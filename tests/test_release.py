"""Programs and stored modules of each release keep working. Only public names are used."""

import argparse
import json
import logging
import random
from pathlib import Path

import numpy as np
import pytest
from release import cases, programs
from support import decay, python

import plmm


@pytest.fixture(params=cases.RELEASES)
def release(request):
    return json.loads((cases.FOLDER / f"{request.param}.json").read_text(encoding="utf-8"))


def breaks(old, new):
    """The old parameters that a call could no longer pass or leave out, and new required ones."""
    were_required = {p[0] for p in old if p[2] is None}  # these may gain a default
    new = [[*p[:2], None] if p[0] in were_required else p for p in new]
    positional = [p for p in old if p[1].startswith("POSITIONAL")]
    moved = [p for p, q in zip(positional, new, strict=False) if p != q]
    changed = [p for p in old if p not in new]
    required = [p for p in new if p not in old and p[2] is None and "VAR" not in p[1]]
    return moved + changed + required


def test_names_arguments_and_defaults_stay(release):
    today = cases.surface()
    assert release["surface"].keys() - today.keys() == set()
    for name, old in release["surface"].items():
        assert old is None or breaks(old, today[name]) == [], name


@pytest.mark.parametrize(
    "changed",
    [lambda b, a, c=1: 0, lambda a, b, c=2: 0, lambda a, b: 0, lambda a, b, c=1, *, d: 0],
)
def test_a_broken_signature_is_noticed(changed):
    old = cases.parameters(lambda a, b, c=1: 0)
    assert breaks(old, cases.parameters(changed))
    assert not breaks(old, cases.parameters(lambda a, b, c=1, *, d=0: 0))


def test_the_defaults_behind_none_stay():
    plain = plmm.solve(decay, (0, 1), 1, rng=0, backend="numpy")
    spelt = plmm.solve(decay, (0, 1), 1, rng=0, backend="numpy", rtol=1e-6, atol=1e-9)
    assert np.array_equal(plain.samples, spelt.samples) and len(plain.samples) == 100
    assert (plain.method, plmm.solve(decay, (0, 1), 1, step=0.1).method) == ("adams", "abm4")


@pytest.mark.parametrize("name", cases.RUNS)
def test_seeded_fixed_step_paths_stay(release, name, backend):
    old, new = np.array(release["runs"][name]), cases.run(name, backend)
    np.testing.assert_allclose(new[:2], old[:2], rtol=0, atol=1e-12)
    spread = old[2:].std(axis=0)
    assert spread[:, -1].min() > 1e-10
    assert (np.abs(new[2:] - old[2:]) <= 1e-3 * spread + 1e-13).all()


@pytest.mark.parametrize("name", ["nystrom3", "bdf2", "am13"])
def test_a_stored_module_still_solves_by_itself(name):
    t, paths = cases.stored_module(name).solve(decay, (0, 0.5), [1.0], 0.01, samples=2, rng=0)
    assert np.abs(paths - np.exp(-t)).max() < 1e-4


def test_the_command_line_keeps_its_flags():
    usage = python("-X", "utf8", "-m", "plmm.derive", "--help", encoding="utf-8")
    assert all(flag in usage for flag in ("--out", "--verify", "--regenerate"))


@pytest.mark.parametrize("program", programs.ALL, ids=lambda program: program.__name__)
def test_a_program_of_f27a026_still_gives_its_answer(program):
    found, wanted = program()
    np.testing.assert_allclose(found, wanted, rtol=1e-3)


class Settings:
    def __init__(self, held):
        self.k, self.held = 1.0, held


@pytest.mark.parametrize("named", [{}, {"backend": "compiled"}])
@pytest.mark.parametrize(
    "settings",
    [
        argparse.Namespace(k=1.0, out=Path("results")),
        *map(Settings, (logging.getLogger("model"), np.random.default_rng(0), random, iter([1]))),
    ],
)
def test_compile_takes_args_that_hold_anything(settings, named):
    solver = plmm.compile(lambda t, y, p: -p.k * y, (0, 1), 1, args=(settings,), **named)
    for settings.k in (1.0, 2.0):
        sol = solver()
        assert sol.backend == "compiled" and sol.y[0, -1] == pytest.approx(
            np.exp(-settings.k), 1e-5
        )


def test_compile_takes_a_function_that_logs_or_catches_as_c1e64f7_did(caplog):
    def logs(t, y, p):
        p.held.warning("called")
        return -p.k * y

    def catches(t, y, p):
        try:
            return -p.k * y
        except OverflowError:
            return y

    options = {"args": (Settings(logging.getLogger("model")),), "samples": 0}
    for fun in (catches, logs):
        sol = plmm.compile(fun, (0, 1), 1, **options)()
        assert sol.y[0, -1] == pytest.approx(np.exp(-1), 1e-5)
    assert len(caplog.records) >= sol.nfev
    with pytest.raises(ValueError, match="through a Logger"):
        plmm.compile(logs, (0, 1), 1, backend="compiled", **options)
