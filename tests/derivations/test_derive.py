"""Derivations against the paper, nodepy and classical formulas."""

import dataclasses
import shutil
import subprocess
from fractions import Fraction

import numpy as np
import pytest
import sympy
from hypothesis import assume, given
from hypothesis import strategies as st
from nodepy import linear_multistep_method as lm
from sympy import Rational

from plmm import derive
from plmm._kernels.weights import match_moments, newton_integrals
from plmm.derive import alpha, h, omega
from plmm.derive._families import by_name
from plmm.derive._paper import worked_examples
from plmm.derive._recurrences import adams_holds, bdf_holds
from plmm.derive._shipped import FIRST_ORDER


def test_the_papers_standard_deviations():
    assert derive.adams_bashforth(3).std == 3 * alpha * h**4 / 8
    assert derive.adams_moulton(4).std == 19 * alpha * h**5 / 720
    assert derive.adams_moulton(4).error_constant == Rational(-19, 720)


def test_the_papers_worked_examples_hold_once_corrected():
    assert worked_examples()
    as_printed = omega * (2 * omega**2 + 9 * h * omega + h**2) / (12 * h**2)
    assert sympy.expand(derive.adams_bashforth(3).Phi[1] - as_printed) != 0


@pytest.mark.parametrize("name", [*FIRST_ORDER, "nystrom2", "nystrom5", "milne_simpson2", "ab30"])
def test_every_identity_holds(name):
    report = by_name(name).verify()
    assert report and len(report.checks) >= 5, report


@pytest.mark.parametrize(
    "corruption",
    [
        {"weights": (Rational(23, 12), Rational(-4, 3), Rational(5, 13))},
        {"weights": (Rational(5, 12), Rational(-4, 3), Rational(23, 12))},
        {"error_constant": Rational(-3, 8)},
        {"variance": 3 * alpha * h**4 / 8},
    ],
)
def test_verification_catches_a_wrong_method(corruption):
    report = dataclasses.replace(derive.adams_bashforth(3), **corruption).verify()
    assert not report and "FAIL" in repr(report)


@pytest.mark.parametrize("d", [derive.adams_moulton(3), derive.bdf(2, augmented=False)])
def test_the_result_is_the_conditional_of_the_published_prior(d):
    features = [d.Phi.subs(omega, k * h) for k in (1, *d.y_offsets)]
    features += [d.Phi.diff(omega).subs(omega, k * h) for k in d.f_offsets]
    prior = sympy.Matrix([[a.dot(b) for a in features] for b in features]).expand()
    assert prior == d.covariance.expand() and (d.Phi.diff(omega) - d.phi).expand().is_zero_matrix
    gain = prior[0, 1:] * prior[1:, 1:].inv()
    assert list(gain) == [*d.y_weights, *(h * w for w in d.weights)]
    assert sympy.expand(prior[0, 0] - gain.dot(prior[0, 1:]) - d.variance) == 0


PEERS = [
    *((derive.adams_bashforth, p, lm.Adams_Bashforth, p) for p in range(1, 13)),
    *((derive.adams_moulton, p, lm.Adams_Moulton, p - 1) for p in range(2, 13)),
    (derive.adams_moulton, 1, lm.backward_difference_formula, 1),
    *((derive.bdf, p, lm.backward_difference_formula, p) for p in range(1, 7)),
    *((derive.nystrom, p, lm.Nystrom, p) for p in range(2, 7)),
    *((derive.milne_simpson, k, lm.Milne_Simpson, k) for k in range(2, 7)),
]


@pytest.mark.parametrize(("ours", "size", "theirs", "steps"), PEERS)
def test_weights_equal_nodepys(ours, size, theirs, steps):
    d, peer = ours(size), theirs(steps)
    for polynomial, coefficients in ((d.rho, peer.alpha), (d.sigma, peer.beta)):
        expected = sum(c * derive.zeta**k for k, c in enumerate(coefficients)) / peer.alpha[-1]
        assert sympy.expand(polynomial - expected) == 0


def test_error_constants_beyond_adams():
    methods = derive.bdf(2), derive.nystrom(), derive.milne_simpson()
    assert [d.error_constant for d in methods] == [
        Rational(-2, 9),
        Rational(1, 3),
        Rational(-1, 90),
    ]
    assert [d.order for d in methods] == [2, 2, 4]
    assert derive.multistep(y=[0], f=[-2, 0, -1]) == derive.adams_bashforth(3)


def test_stability():
    angles = [round(derive.bdf(p).stability_angle, 2) for p in range(1, 7)]
    assert angles == [90, 90, 86.03, 73.35, 51.84, 17.84]
    assert derive.adams_moulton(2).stability_angle == 90
    assert derive.adams_moulton(3).stability_angle == 0
    ends = [derive.adams_bashforth(p).stability_interval[0] for p in range(1, 5)]
    assert ends == [-2, -1, Rational(-6, 11), Rational(-3, 10)]
    assert derive.bdf(6).stability_interval == (-sympy.oo, 0)
    assert derive.milne_simpson().stability_interval == (0, 0)
    assert derive.milne_simpson().zero_stable and not derive.bdf(7).zero_stable
    assert not derive.multistep(y=[0, -1], f=[0, -1]).zero_stable


@given(st.sets(st.integers(-3, 0), min_size=1), st.sets(st.integers(-3, 1), min_size=1))
def test_any_stencil_verifies_or_is_refused(ys, fs):
    try:
        d = derive.multistep(ys, fs)
    except ValueError as error:
        assert "determines no method" in str(error)
        assume(False)
    assert d.verify()
    radius = max(abs(root) for root in sympy.Poly(d.rho).sqf_part().nroots())
    assert not (d.zero_stable and radius > 1 + 1e-9)


def test_fractional_offsets_can_be_inspected_but_not_rendered():
    midpoint = derive.multistep(y=[0], f=[Fraction(1, 2)])
    assert (midpoint.order, midpoint.error_constant) == (2, Rational(1, 24))
    with pytest.raises(ValueError, match="whole offsets"):
        derive.render(midpoint)


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: derive.multistep([], [0]), "cannot fix y"),
        (lambda: derive.multistep([0], []), "never sees the equation"),
        (lambda: derive.multistep([1, 0], [0]), "the unknown itself"),
        (lambda: derive.multistep([0, 0], [0]), "repeated"),
        (lambda: derive.multistep([0, -2], [-1]), "linearly dependent"),
        (lambda: derive.multistep([0], [-(10**9)]), "within 40 steps"),
        (lambda: derive.multistep([0], ["0"]), "integers or fractions"),
        (lambda: derive.adams_bashforth(10**9), "from 1 to 30"),
        (lambda: derive.adams_moulton(0), "from 1 to 30"),
        (lambda: derive.adams_moulton(2.5), "integer"),
        (lambda: derive.adams_bashforth(3, steps=[h, h]), "spans 3 steps"),
        (lambda: derive.adams_bashforth(2, steps=[h, -h]), "positive"),
        (lambda: derive.adams_bashforth(9, steps=sympy.symbols("k:9")), "up to order"),
        (lambda: derive.render(derive.bdf(7)), "not zero-stable"),
    ],
)
def test_bad_requests_are_refused_with_the_reason(call, reason):
    with pytest.raises((ValueError, TypeError), match=reason):
        call()


def test_uneven_grids_give_the_textbook_formulas():
    a, b = sympy.symbols("a b", positive=True)
    d = derive.adams_bashforth(2, steps=[a, b])
    expected = (1 + a / (2 * b), -a / (2 * b), alpha * a**2 * (2 * a + 3 * b) / 12)
    assert [sympy.simplify(x - y) for x, y in zip((*d.weights, d.std), expected, strict=True)] == [
        0
    ] * 3
    assert d.verify() and derive.bdf(3, steps=[a, b, a]).verify()


@pytest.mark.parametrize("family", [derive.adams_bashforth, derive.adams_moulton, derive.bdf])
def test_symbolic_steps_reduce_to_the_even_grid(family):
    steps = sympy.symbols("k:4", positive=True)
    uneven, even, equal = family(4, steps=steps), family(4), dict.fromkeys(steps, h)
    assert sympy.expand((uneven.mean.subs(equal)) - even.mean) == 0
    assert uneven.variance.subs(equal) == even.variance


def check_recurrences(steps):
    """Both run-time recurrences, in exact arithmetic, against the conditioning."""
    order, one = len(steps), Rational(1)
    explicit = derive.adams_bashforth(order, steps=steps)
    implicit = derive.adams_moulton(order, steps=steps)
    spans = list(np.cumsum(steps))
    nodes = [one] + [1 - span / steps[0] for span in spans]
    for d, skip in ((explicit, 1), (implicit, 0)):
        weights = [one / (q + 1) for q in range(order)]
        match_moments(nodes[skip:], order, weights)
        assert all(sympy.cancel(a - b) == 0 for a, b in zip(weights, d.weights, strict=True))

    g = [None] * (order + 1)
    newton_integrals(steps[0], [1 / span for span in spans], order + 1, one, g)
    scale = sympy.prod(spans) / sympy.factorial(order) / steps[0] ** order
    assert sympy.cancel(g[order - 1] - implicit.weights[0]) == 0
    assert sympy.cancel(g[order] * scale - explicit.error_constant) == 0
    assert sympy.cancel((g[order] - g[order - 1]) * scale - implicit.error_constant) == 0
    return explicit, implicit


@given(st.lists(st.integers(1, 9), min_size=1, max_size=12))
def test_the_recurrences_equal_the_derivation_on_any_grid(lengths):
    check_recurrences([Rational(n, 7) for n in lengths])


def test_the_recurrences_equal_the_derivation_symbolically_and_on_even_grids():
    check_recurrences(list(sympy.symbols("k:3", positive=True)))
    for order in range(1, 13):
        explicit, implicit = check_recurrences([h] * order)
        assert explicit.weights == derive.adams_bashforth(order).weights
        assert implicit.variance == derive.adams_moulton(order).variance


@given(st.lists(st.integers(1, 9), min_size=2, max_size=6))
def test_bdfs_recurrences_equal_the_derivation_on_any_grid(lengths):
    assert bdf_holds([Rational(n, 7) for n in lengths])


@pytest.mark.parametrize(
    ("name", "wrong", "holds"),
    [
        (
            "bdf_error_constant",
            lambda inverse, gamma, k: -inverse[0] / gamma[k] / (k + 1),
            bdf_holds,
        ),
        ("bdf_slopes", lambda x, n, gamma: gamma.__setitem__(slice(n), [0, *x[1:]]), bdf_holds),
        (
            "newton_integrals",
            lambda h, inverse, *more: newton_integrals(h, [1 / h] * 9, *more),
            adams_holds,
        ),
    ],
)
def test_the_check_of_the_recurrences_catches_a_wrong_one(name, wrong, holds, monkeypatch):
    steps = [Rational(1), Rational(2), Rational(5)]
    assert holds(steps)
    monkeypatch.setattr(f"plmm._kernels.weights.{name}", wrong)
    assert not holds(steps)


def test_explain_goes_through_the_five_steps():
    text = derive.adams_bashforth(3).explain()
    places = [text.index(word) for word in ("Nodes", "Bases", "Prior", "Conditioning", "Result")]
    assert places == sorted(places) and repr(text) == text
    assert r"\frac{23}{12}" in text._repr_markdown_()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(tmp_path):
    uneven = derive.adams_moulton(3, steps=sympy.symbols("h_0 h_1", positive=True))
    names = "ab12", "bdf6", "stormer13", "qt12", "enright5", "sbdf4", "exp_ab2", "exp_am6"
    formulas = [d.latex() for d in (*map(by_name, names), uneven)]
    body = "\n".join(formulas)
    source = (
        rf"\documentclass{{article}}\usepackage{{amsmath}}\begin{{document}}{body}\end{{document}}"
    )
    (tmp_path / "d.tex").write_text(source)
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "d.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout
