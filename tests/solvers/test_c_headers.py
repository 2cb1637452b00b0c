"""The generated C headers, compiled strictly and with the sanitizers."""

import shutil
import subprocess

import numpy as np
import pytest
from generated_code import OWN, ddy, forced, kind_of, load, misfits, problem_for, shipped
from support import python, slope

from plmm import derive, problems
from plmm.derive import f
from plmm.derive._families import by_name
from plmm.derive._shipped import FIRST_ORDER, SECOND_ORDER

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror", "-Wshadow", "-Wconversion"]
SANITIZED = ["-std=c99", *STRICT, "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
METHODS = {name: name for name in FIRST_ORDER + SECOND_ORDER}
METHODS |= {f"own{n}": name for n, name in enumerate(OWN) if kind_of(OWN[name]) in (f, ddy)}
OK, BAD_INPUT, NOT_FINITE, NO_CONVERGENCE, LOST = range(5)

# main METHOD FUNCTION N H STEPS WITH_ERROR Y0... prints the status, t, y and error of each node.
PROGRAM = r"""
#include <stdio.h>
#include <stdlib.h>
INCLUDES

static int n;

static void fun(double t, const double *y, double *out, void *data)
{
    for (int c = 0; c < n; c++)
        switch (*(const char *)data) {
        case 'f': out[c] = cos(40 * t) - sin(y[n - 1 - c]) / 50; break;
        case 'd': out[c] = -y[c]; break;
        case 's': out[c] = y[c] * y[c]; break;
        case 'n': out[c] = sqrt(2 - t); break;
        case 'p': out[c] = exp(-(t - 20) * (t - 20)); break;
        case 'j': out[c] = (t > 5.01) - y[c]; break;
        case 'o': out[c] = c ? -y[0] : y[1]; break;
        default: {
            const double a = 0.04 * y[0] - 1e4 * y[1] * y[2], b = 3e7 * y[1] * y[1];
            out[c] = c == 0 ? -a : c == 1 ? a - b : b;
        }
        }
}

#define RUN(p, P) if (!strcmp(argv[1], #p)) { \
    double *work = (double *)malloc(P##_WORK(n > 0 ? n : 1) * sizeof *work); \
    p##_solver s; \
    int status = p##_start(&s, work, n, fun, argv[2], 0, y0, atof(argv[4]), atoi(argv[6])); \
    for (int k = 0; k <= atoi(argv[5]); k++) { \
        printf("%d", k ? p##_step(&s) : status); \
        printf(" %.17g", s.t); \
        for (int c = 0; c < 2 * size && n > 0; c++) \
            printf(" %.17g", c < size ? s.y[c] : s.error[c - size]); \
        putchar('\n'); \
    } \
    free(work); \
}

int main(int argc, char **argv)
{
    double y0[32] = {0};
    const int size = argc - 7;
    for (int c = 0; c < size; c++)
        y0[c] = atof(argv[7 + c]);
    n = atoi(argv[3]);
    RUNS
    return 0;
}
"""


def derivation(name):
    return OWN[METHODS[name]] if name.startswith("own") else by_name(name)


def build(folder, names, *command):
    for name in names:
        (folder / f"{name}.h").write_text(derive.render(derivation(name), "c", name=name), "ascii")
    text = PROGRAM.replace("INCLUDES", "\n".join(f'#include "{name}.h"' for name in names * 2))
    text = text.replace("RUNS", "\n".join(f"RUN({name}, {name.upper()})" for name in names))
    (folder / "main.c").write_text(text)
    subprocess.run([*command, "main.c", "-o", "main", "-lm"], cwd=folder, check=True)

    def run(name, function, y0, step, steps, with_error=1, n=None):
        y0 = np.array(y0, ndmin=1)
        n = y0.size // (2 if kind_of(derivation(name)) == ddy else 1) if n is None else n
        arguments = map(str, (name, function, n, step, steps, with_error, *y0.flat))
        lines = subprocess.check_output([folder / "main", *arguments]).splitlines()
        status, t, *rest = np.loadtxt(lines, ndmin=2).T
        return status, t, *np.reshape(rest, (2, *y0.shape, -1) if rest else (2, 0))

    return run


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return build(tmp_path_factory.mktemp("c"), list(METHODS), "cc", *SANITIZED)


@pytest.mark.parametrize("name", METHODS)
def test_a_header_takes_the_derivations_steps_and_agrees_with_numpy(run, name):
    d = derivation(name)
    problem, _ = problem_for(d)
    status, *ours = run(name, "forced", problem[2], 0.02, 40)
    assert not status.any() and max(misfits(d, *ours)) < 1e-13
    for a, b in zip(ours, load(derive.render(d)).solve_with_error(*problem), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=2e-12 if "bdf" in name else 1e-13)
    _, _, alone, error = run(name, "forced", problem[2], 0.02, 40, with_error=0)
    assert np.array_equal(alone, ours[1]) and np.isnan(error).all()


@pytest.mark.parametrize("name", ["ab4", "am3", "bdf2", "stormer6", "qt8"])
@pytest.mark.parametrize("size", [1, 3, 4, 5, 9])
def test_any_number_of_components_and_a_backward_step(run, name, size):
    y0 = np.random.default_rng(0).normal(size=(2, size) if name in SECOND_ORDER else size)
    ours = run(name, "forced", y0, -0.01, 30)[1:]
    for a, b in zip(ours, shipped(name).solve_with_error(forced, (0, -0.3), y0, 0.01), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-13)


@pytest.mark.parametrize("name", ["ab4", "am3", "bdf2", "stormer6", "qt8"])
def test_the_order_of_convergence(run, name):
    steps, function = np.array([0.1, 0.05]), "decay" if name in SECOND_ORDER else "oscillator"
    ends = [run(name, function, [1, 0], h, round(30 / h))[2][:, -1] for h in steps]
    errors = np.linalg.norm(np.array(ends) - [np.cos(30), -np.sin(30)], axis=1)
    assert abs(slope(steps, errors) - derivation(name).order) < 0.3


def test_newtons_iteration_on_robertsons_problem(run):
    status, _, y, error = run("bdf3", "robertson", [1, 0, 0], 0.1, 100)
    _, *theirs = shipped("bdf3").solve_with_error(problems.robertson.fun, (0, 10), [1, 0, 0], 0.1)
    assert not status.any()
    np.testing.assert_allclose([y, error], theirs, rtol=0, atol=1e-12)


@pytest.mark.parametrize("with_error", [0, 1])
@pytest.mark.parametrize(
    ("name", "function", "y0", "step", "wanted"),
    [
        ("ab4", "decay", 1, 1, LOST),
        ("stormer8", "decay", [1, 0], 1, LOST),
        ("ab2", "nan", 0, 0.1, NOT_FINITE),
        ("stormer4", "nan", [0, 0], 0.1, NOT_FINITE),
        ("ab2", "square", 0.5, 0.1, NOT_FINITE),
        ("bdf2", "square", 0.5, 0.1, NO_CONVERGENCE),
        ("ab2", "decay", np.nan, 0.1, BAD_INPUT),
        ("ab2", "decay", 1, 0, BAD_INPUT),
    ],
)
def test_a_failure_has_a_status_that_stays(run, name, function, y0, step, wanted, with_error):
    status, t, y, error = run(name, function, y0, step, 60, with_error)
    assert status[-1] == wanted and status[np.argmax(status > 0) :].all()
    assert np.isinf(error[..., status > 0]).all()
    if wanted in (NOT_FINITE, NO_CONVERGENCE):
        assert np.isfinite(y).all() and 1.4 < t[-1] == t[-2] < 3.5


@pytest.mark.parametrize(("name", "step", "steps"), [("bdf2", 10, 50), ("ab3", 0.4, 1000)])
def test_a_wave_that_is_damped_away_is_lost(run, name, step, steps):
    assert run(name, "oscillator", [1, 0], step, steps)[0][-1] == LOST


@pytest.mark.parametrize("name", ["ab1", "ab4", "ab6", "am4", "bdf2", "bdf5"])
@pytest.mark.parametrize("function", ["pulse", "jump"])
@pytest.mark.parametrize("with_error", [0, 1])
def test_a_rise_from_rest_is_no_failure(run, name, function, with_error):
    assert not run(name, function, 0, 0.05, 600, with_error)[0].any()


def test_no_components_are_bad_input(run):
    assert (run("ab2", "decay", 1, 0.1, 2, n=0)[0] == BAD_INPUT).all()


@pytest.mark.parametrize(
    "command", [["cc", "-std=c99"], ["c++", "-xc++"], ["clang", "-std=c99"], ["clang++", "-xc++"]]
)
def test_other_compilers_and_optimised_code(tmp_path, command):
    if not shutil.which(command[0]):
        pytest.skip(f"needs {command[0]}")
    names = ["ab1", "am4", "bdf3", "qt8", "stormer13"]
    run = build(tmp_path, names, *command, *STRICT, "-O3")
    for name in names:
        y0 = np.random.default_rng(0).normal(size=(2, 7) if name in SECOND_ORDER else 7)
        theirs = shipped(name).solve_with_error(forced, (0, 0.4), y0, 0.01)[1:]
        np.testing.assert_allclose(run(name, "forced", y0, 0.01, 40)[2:], theirs, atol=1e-12)


def test_the_command_line_writes_a_header_with_no_allocation_and_no_globals(tmp_path):
    python("-m", "plmm.derive", "bdf3", "--target", "c", "--out", tmp_path)
    assert (tmp_path / "bdf3.h").read_text() == derive.render(derive.bdf(3), target="c")
    (tmp_path / "uses.c").write_text(
        '#include "bdf3.h"\nint go(bdf3_solver *s, double *w, bdf3_function f)\n'
        "{ return bdf3_start(s, w, 2, f, 0, 0, w, 1, 1) + bdf3_step(s); }\n"
    )
    subprocess.run(["cc", "-c", "uses.c"], cwd=tmp_path, check=True)
    symbols = subprocess.check_output(["nm", "-P", "uses.o"], cwd=tmp_path, text=True)
    assert "alloc" not in symbols
    assert not {line.split()[1] for line in symbols.splitlines()} & set("BbCDd")
    refusal = subprocess.run(
        ["cc", "-ffast-math", "-c", "uses.c"], cwd=tmp_path, capture_output=True
    )
    assert b"fast math" in refusal.stderr


@pytest.mark.parametrize(
    ("name", "prefix"),
    [
        ("*/\n#error\n/*", "error"),
        ("Störmer's 2nd??/", "Stormer_s_2nd"),
        ("＊／ 3", "method_3"),  # noqa: RUF001
        ("", "method"),
        ("int", "int"),
    ],
)
def test_a_name_stays_text(tmp_path, name, prefix):
    source = derive.render(derive.adams_bashforth(2), "c", name=name)
    (tmp_path / "a.c").write_text(f"{source}\nint go({prefix}_solver *s) {{ return s->t > 0; }}\n")
    assert subprocess.run(["cc", "-std=c99", *STRICT, "-c", "a.c"], cwd=tmp_path).returncode == 0
