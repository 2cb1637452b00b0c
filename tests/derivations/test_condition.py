"""`condition` and the named families, against published values and literal conditioning."""

import dataclasses
import pickle

import mpmath
import numpy as np
import pytest
import sympy
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from nodepy import linear_multistep_method as lm
from sympy import Rational, S

import plmm
from plmm import derive
from plmm.derive import N, alpha, alpha_g, condition, f, g, h, i, omega, theta, y, z, zeta
from plmm.derive._families import by_name
from plmm.derive._paper import PROVEN, is_adams_at_zero
from plmm.derive._verify import CLAIMS

ddy = derive.derivative(2)


def phi(n):
    return (sympy.exp(z) - sum(z**k / sympy.factorial(k) for k in range(n))) / z**n


def at(kind, *offsets):
    return [kind[i + k] for k in offsets]


def same(a, b):
    return sympy.simplify((S(a) - S(b)).rewrite(sympy.exp)) == 0


# The name, the target, the observations, their weights at h = 1, the error constants and the order.
KNOWN = [
    ("stormer2", y[i + 1], at(y, 0, -1) + at(ddy, 0), "2, -1, 1", "1/12,", 2),
    (
        "stormer4",
        y[i + 1],
        at(y, 0, -1) + at(ddy, 0, -1, -2, -3),
        "2, -1, 7/6, -5/12, 1/3, -1/12",
        "19/240,",
        4,
    ),
    ("cowell4", y[i + 1], at(y, 0, -1) + at(ddy, 1, 0, -1), "2, -1, 1/12, 5/6, 1/12", "-1/240,", 4),
    (
        "multistep",
        f[i + 1],
        at(y, 1, 0) + at(ddy, 1, 0, -1),
        "1, -1, 7/24, 1/4, -1/24",
        "-1/45,",
        4,
    ),
    (
        "qt8",
        sum(c * y[i + 1 - k] for k, c in enumerate((1, -2, 2, -1, 0, -1, 2, -2, 1))),
        [ddy[i - k] + ddy[i - 6 + k] for k in range(3)] + [ddy[i - 3]],
        "17671/12096, -3937/2016, 20483/4032, -12629/3024",
        "45767/725760,",
        8,
    ),
    (
        "enright4",
        y[i + 1],
        [y[i], *at(f, 1, 0, -1), ddy[i + 1]],
        "1, 29/48, 5/12, -1/48, -1/8",
        "7/1440,",
        4,
    ),
    (
        "multistep",
        y[i + 1],
        [y[i], *at(f, 1, 0), *at(ddy, 1, 0)],
        "1, 1/2, 1/2, -1/12, 1/12",
        "1/720,",
        4,
    ),
    (
        "sbdf2",
        y[i + 1],
        [*at(y, 0, -1), f[i + 1], *at(g, 0, -1)],
        "4/3, -1/3, 2/3, 4/3, -2/3",
        "-2/9, 4/9",
        2,
    ),
    (
        "cnab2",
        y[i + 1],
        [y[i], *at(f, 1, 0), *at(g, 0, -1)],
        "1, 1/2, 1/2, 3/2, -1/2",
        "-1/12, 5/12",
        2,
    ),
    ("exp_ab2", y[i + 1], [y[i], *at(N, 0, -1)], "p0, p1 + p2, -p2", "p2/2 + p3,", 2),
    (
        "exp_am3",
        y[i + 1],
        [y[i], *at(N, 1, 0, -1)],
        "p0, p2/2 + p3, p1 - 2*p3, p3 - p2/2",
        "p4 - p2/6,",
        3,
    ),
    ("ndf2", y[i + 1] - y[i - 2] / 10, [*at(y, 0, -1), f[i + 1]], "3/2, -3/5, 3/5", "-1/10,", 2),
    ("multistep", y[i + 1] - theta * h * f[i + 1], [y[i], f[i]], "1, 1 - t", "1/2 - t,", 1),
    (
        "multistep",
        y[i + theta],
        [y[i], *at(f, 0, -1)],
        "1, t*(t + 2)/2, -t**2/2",
        "t**2*(2*t + 3)/12,",
        2,
    ),
]


@pytest.mark.parametrize(("name", "target", "observed", "weights", "constants", "order"), KNOWN)
def test_published_values(name, target, observed, weights, constants, order):
    names = {"t": theta} | {f"p{n}": phi(n) for n in range(5)}
    weights, constants = (sympy.sympify(text, names) for text in (weights, constants))
    d = condition(target, given=observed)
    assert (d.name, d.order, d.target, d.given) == (name, order, target, tuple(observed))
    assert same(d.mean.subs(h, 1), sum(w * x for w, x in zip(weights, observed, strict=True)))
    assert all(same(a, b) for a, b in zip(d.error_constants, constants, strict=True))
    assert d.verify()
    if name != "multistep":
        assert same(target - d.mean, y[i + 1] - by_name(name).mean)


def test_the_step_appears_with_the_power_that_units_need():
    velocity = condition(f[i + 1], [y[i + 1], y[i], ddy[i + 1]])
    assert velocity.mean == (y[i + 1] - y[i]) / h + h * ddy[i + 1] / 2
    assert velocity.std == alpha * h**2 / 6
    assert derive.sbdf(1).variance == (h**2 * alpha / 2) ** 2 + (h**2 * alpha_g / 2) ** 2
    scaled = condition(2 * h * f[i + 1], [y[i + 1], 3 * y[i], h**2 * ddy[i + 1]])
    assert same(scaled.mean, 2 * h * velocity.mean) and scaled.std == 2 * h * velocity.std


@pytest.mark.parametrize(
    "name", [name for name in PROVEN if name[-1] in "2348" and "simpson" not in name]
)
def test_a_named_family_is_recognised_however_it_is_written(name):
    d = by_name(name)
    assert name.endswith(str(d.order))
    assert condition(3 * d.target - 3 * d._stencil.pinned.expression, d.given[::-1]).name == name


def test_ndf_and_quinlan_tremaine_have_their_authors_weights():
    for order, kappa in enumerate(map(Rational, ("-0.185", "-1/9", "-0.0823", "-0.0415")), 1):
        # Shampine and Reichelt: Σ ∇ᵐy / m = h f + κ γ ∇ᵏ⁺¹y, with γ = Σ 1/m.
        gamma, nabla = sympy.harmonic(order), 1 - 1 / zeta
        rho = sum(nabla**m / m for m in range(1, order + 1)) - kappa * gamma * nabla ** (order + 1)
        assert same(derive.ndf(order).rho / derive.ndf(order).sigma, rho)
    outermost = [derive.quinlan_tremaine(order).weights[0] for order in (10, 12)]
    assert outermost == [Rational(399187, 241920), Rational(90987349, 53222400)]


FAMILIES = ["ab3", "stormer4", "qt8", "enright4", "ndf2", "sbdf2", "cnab2", "exp_ab2", "exp_am3"]


@pytest.mark.parametrize("name", FAMILIES)
def test_each_check_fails_on_a_wrong_weight(name):
    d = by_name(name)
    for field in ("y_weights", "weights"):
        for k in range(len(weights := getattr(d, field))):
            wrong = (*weights[:k], weights[k] + S.One / 10**30, *weights[k + 1 :])
            checks = dataclasses.replace(d, **{field: wrong}).verify().checks
            assert not any(checks[claim] for claim in (CLAIMS[1], CLAIMS[2], CLAIMS[5]))
    wrong = dataclasses.replace(d, weights=(*d.weights[:-1], d.weights[-1] + 1))
    shifted = dataclasses.replace(d, weights=tuple(2 * w for w in d.weights))
    failed = {claim for x in (wrong, shifted) for claim, ok in x.verify().checks.items() if not ok}
    assert failed == set(d.verify().checks)


def test_exponential_methods_are_adams_at_zero_and_that_check_can_fail():
    exponential, adams = derive.exponential_adams_moulton(4), derive.adams_moulton(4)
    assert is_adams_at_zero(exponential, adams)
    assert sympy.limit(exponential.weights[0], z, 0) == adams.weights[0]
    assert exponential.weights[0].series(z, 0, 1).removeO() == adams.weights[0]
    assert not is_adams_at_zero(
        dataclasses.replace(exponential, weights=exponential.weights[::-1]), adams
    )


@pytest.mark.parametrize("x", [1e-30, -1e-8, 0.3, -2, 40, -1e6, 3j, -50 + 400j])
def test_phi_functions_keep_their_digits(x):
    weight = derive.exponential_adams_bashforth(6).weights[3]
    with mpmath.workdps(400):
        exact = complex(sympy.lambdify(z, weight.rewrite(sympy.exp), "mpmath")(mpmath.mpmathify(x)))
    assert complex(weight.subs(z, x).evalf()) == pytest.approx(exact, rel=1e-14, abs=0)
    assert complex(weight.evalf(subs={z: x})) == pytest.approx(exact, rel=1e-14, abs=0)
    assert sympy.lambdify(z, weight)(np.array([x]))[0] == pytest.approx(exact, rel=1e-13, abs=0)


def feature(d, value):
    """What a value gives for each function of the published bases."""
    kind, t = value.base, (value.indices[0] - i) * h
    if kind in (g, N) or (kind == f and d.phi.cols == 2):
        return d.phi[:, int(kind == g)].subs(omega, t)
    return d.Phi.diff(omega, [y, f, ddy].index(kind)).subs(omega, t)


def offsets(least, most, highest=1):
    return st.lists(st.integers(-3, highest), min_size=least, max_size=most, unique=True)


STENCILS = {
    "first order": {y: offsets(1, 3, 0), f: offsets(1, 4)},
    "second order": {y: offsets(2, 3, 0), ddy: offsets(1, 4)},
    "two derivatives": {y: offsets(1, 2, 0), f: offsets(1, 2), ddy: offsets(1, 2)},
    "two processes": {y: offsets(1, 2, 0), f: offsets(1, 3), g: offsets(1, 3)},
    "exponential": {y: offsets(1, 1, 0), N: offsets(1, 4)},
    "exponential with two y": {y: st.just([0, -1]), N: offsets(1, 1)},
}


@pytest.mark.parametrize("kind", STENCILS)
@settings(max_examples=12)
@given(data=st.data())
def test_a_random_stencil_gives_the_literal_gaussian_conditional(kind, data):
    observed = [x for base, own in STENCILS[kind].items() for x in at(base, *data.draw(own))]
    observed[-1] += data.draw(st.sampled_from([0, 0, 2])) * observed[-1].base[i - 4]
    target = data.draw(st.sampled_from([y[i + 1], y[i + S.One / 3], y[i + 1] - y[i - 5] / 7]))
    try:
        d = condition(target, observed)
    except ValueError as error:
        assert "determines no method" in str(error)
        assume(False)
    assert d.verify()

    # Open weights move into the target. Exponentials are compared to 50 digits.
    numbers = {h: S(2) / 3, alpha: S(5), alpha_g: S(7), z: S(-3) / 4} | dict.fromkeys(
        d.parameters, S(3)
    )
    pinned = d._stencil.pinned.expression

    def row(x):
        terms = (x.expand().coeff(v) * feature(d, v) for v in x.atoms(sympy.Indexed))
        return sum(terms, sympy.zeros(d.Phi.rows, 1)).subs(numbers).evalf(70).T

    design = sympy.Matrix([row(x) for x in (target - pinned, *d.given)])
    K = design * design.T
    gain = K[0, 1:] * K[1:, 1:].inv()
    mean = (gain.dot(d.given) + pinned - d.mean).subs(numbers).expand()
    gaps = [mean.coeff(v) for v in mean.atoms(sympy.Indexed)]
    gaps += [
        K[0, 0] - gain.dot(K[0, 1:]) - d.variance.subs(numbers),
        *(K - d.covariance.subs(numbers)),
    ]
    side = (
        d.Phi.diff(omega, 2 if kind == "second order" else 1)
        - int("exponential" in kind) * z / h * d.Phi
    )
    gaps += (side - d.phi * sympy.ones(d.phi.cols, 1)).subs(numbers | {omega: S(1) / 5})
    assert max(abs(gap.evalf(60)) for gap in gaps) < 1e-45


@pytest.mark.parametrize(
    "name", ["milne_simpson2", "leapfrog", "nystrom2", "stormer2", "cowell4", "am4", "qt8"]
)
@pytest.mark.parametrize("share", [0.25, 0.5, 0.75])
def test_the_process_within_a_step_is_as_wide_as_its_error(name, share):
    """For y = exp(t), all of whose derivatives are 1 at t_i."""
    d = derive.multistep([-1], [0]) if name == "leapfrog" else by_name(name)
    step = Rational(1, 100)
    t = Rational(share) * step
    Phi = d.Phi.subs({h: step, alpha: 1, omega: t})
    data = [sympy.exp(step * (x.indices[0] - i)) for x in d.given]
    error = sympy.exp(t) - sum(a * b for a, b in zip(data, Phi, strict=False))
    assert float(abs(error).evalf(30) / Phi[len(data) :, 0].norm()) == pytest.approx(1, abs=0.05)


def test_open_weights_are_free_parameters():
    d = condition(y[i + 1], [y[i], *at(f, 1, 0), g[i]])
    (c,) = d.parameters
    assert d.order == 1 and d.verify() and "c1" in repr(d)
    assert same(d.mean, y[i] + h * ((1 - c) * f[i + 1] + c * f[i] + g[i]))
    assert d.error_constants == (c - S.Half, S.Half)
    taken = condition(y[i + sympy.Symbol("c1")], [y[i], y[i - 2], f[i - 1]])
    assert [x.name for x in taken.parameters] == ["c2"]
    assert derive.adams_bashforth(2).parameters == ()


def test_symbols_in_an_observation():
    d = condition(y[i + 1], [y[i], f[i], f[i + theta]])
    assert same(d.error_constant, (2 - 3 * theta) / 12) and d.verify()
    assert condition(y[i + 1], [y[i], f[i], f[i + S(2) / 3]]).order == 3
    assert condition(y[i + 1], [y[i], f[i + 0.5]]) == derive.multistep([0], [S.Half])


@pytest.mark.parametrize(
    ("family", "order"),
    [("stormer", 2), ("stormer", 4), ("cowell", 4), ("enright", 4), ("ndf", 2), ("sbdf", 3)],
)
def test_uneven_steps_keep_the_order_and_reduce_to_the_even_grid(family, order):
    steps = sympy.symbols("k:4", positive=True)
    uneven, even = getattr(derive, family)(order, steps=steps), getattr(derive, family)(order)
    assert uneven.order == order and uneven.verify()
    equal = dict.fromkeys(steps, h)
    assert same(uneven.mean.subs(equal), even.mean) and same(
        uneven.variance.subs(equal), even.variance
    )


def test_dense_output_on_an_uneven_grid():
    d = condition(y[i + theta], [y[i], f[i], f[i - 1]], steps=[2, 3])
    assert same(d.mean, y[i] + 2 * theta * f[i] + 2 * theta**2 * (f[i] - f[i - 1]) / 3)


PEERS = [
    *(lm.Adams_Bashforth(k) for k in (1, 2, 5, 12)),
    *(lm.Adams_Moulton(k) for k in range(1, 8)),  # beyond, its test of the order is too coarse
    *(lm.backward_difference_formula(k) for k in range(1, 9)),
    *(lm.Nystrom(k) for k in range(2, 7)),
    *(lm.Milne_Simpson(k) for k in range(2, 6)),
    *(lm.elm_ssp2(k) for k in range(3, 11)),
    *(lm.sand_cc(k) for k in range(2, 5)),
]


@pytest.mark.parametrize("peer", PEERS, ids=lambda peer: peer.name)
def test_from_coefficients_agrees_with_nodepy(peer):
    for kind in (lambda x: x, lambda x: np.array(x, float)):
        d = derive.from_coefficients(kind(peer.alpha), kind(peer.beta))
        assert (d.order, d.zero_stable) == (peer.order(), peer.is_zero_stable()) and d.verify()
        theirs = np.polyval(peer.beta[::-1], 2) / np.polyval(peer.alpha[::-1], 2)
        assert float((d.sigma / d.rho).subs(zeta, 2)) == pytest.approx(float(theirs), rel=1e-9)


def test_from_coefficients_recognises_methods():
    for name in ("ab3", "am12", "bdf4", "ndf3", "milne_simpson2", "nystrom2", "cowell4", "qt10"):
        d = by_name(name)
        found = derive.from_coefficients(3 * d.rho, 3 * d.sigma)
        assert (found.name, found.variance) == (name, d.variance) and same(found.mean, d.mean)
    general = derive.from_coefficients(zeta - 1, [1 - theta, theta])
    assert general.error_constant == S.Half - theta


def test_a_method_with_pinned_weights_runs_at_its_order():
    ssp = derive.from_coefficients([-0.25, 0, -0.75, 1], [0, 0, 1.5])
    scaled = condition(2 * y[i + 1] - h * f[i + 1] / 2, [y[i], f[i], f[i - 1]])
    for d in (derive.ndf(2), ssp, scaled):
        options = {"method": d, "samples": 0, "estimate_error": True}
        runs = [plmm.solve(lambda t, y: -y, (0, 1), 1, step=x, **options) for x in (0.01, 0.005)]
        coarse, fine = (np.exp(-1) - sol.y[0, -1] for sol in runs)
        assert coarse / fine == pytest.approx(4, rel=0.05)
        assert runs[1].error_estimate[0, -1] == pytest.approx(fine, rel=0.05)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_derivation_is_explained_drawn_and_pickled(name):
    d = by_name(name)
    assert name in d.explain() and "Conditioning" in d.explain()._repr_markdown_()
    lines = {line.get_label(): line.get_ydata() for line in d.plot_process(step=0.05).lines}
    assert lines["mean"] == pytest.approx(lines["exp(ω)"], abs=1e-3)
    assert d.plot_stability().collections and pickle.loads(pickle.dumps(d)) == d
    assert (
        condition(d.target - d._stencil.pinned.expression, d.given, augmented=False).variance == 0
    )


many = sympy.symbols("k:12")


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: condition(y[i + 1], at(f, 0, -1)), "values of f alone cannot fix y"),
        (lambda: condition(y[i + 1], at(y, 0, -1)), "never sees the equation"),
        (lambda: condition(y[i + 1], [y[i], ddy[i]]), "even for y = t"),
        (lambda: condition(y[i + 1], [y[i], g[i]]), "both f and g"),
        (lambda: condition(y[i + 1], []), "nothing is given"),
        (lambda: condition(y[i + 1], [y[i + 1] + f[i], f[i]]), "the unknown itself"),
        (lambda: condition(y[i + 1], [y[i], f[i], 2 * f[i]]), "repeated"),
        (lambda: condition(y[i + 1], [y[i], N[i], f[i]]), "y and N alone"),
        (lambda: condition(y[i + 1], [y[i], z * f[i]]), "has no N"),
        (lambda: condition(y[i + 1], [y[i], N[i]], steps=[1]), "even grid"),
        (lambda: condition(y[i + 1], [y[i], f[i] ** 2]), "linear"),
        (lambda: condition(y[i + 1] + 1, [y[i], f[i]]), "linear"),
        (lambda: condition(y[i + 1], [y[i], f[0]]), "index i plus"),
        (lambda: condition(y[i + 1], [y[i], f[2 * i]]), "index i plus"),
        (lambda: condition(y[i + 1], [y[i], sympy.IndexedBase("u")[i]]), "unknown"),
        (lambda: condition("y[i + 1]", [y[i], f[i]]), "combination of values"),
        (lambda: condition(y[i + 1], y[i]), "list of observations"),
        (lambda: condition(y[i + np.pi], [y[i], f[i]]), "exact"),
        (lambda: condition(y[i + sympy.sqrt(2)], [y[i], f[i]]), "rational function"),
        (lambda: condition(alpha * y[i + 1], [y[i], f[i]]), "free of α"),
        (lambda: condition(y[i + theta**1000], [y[i], f[i]]), "degree 8"),
        (lambda: condition(y[i + 10**9], [y[i], f[i]]), "within 40 steps"),
        (lambda: condition(y[i + 1], (f[i - S.One / k] for k in range(1, 10**9))), "at most 32"),
        (lambda: condition(y[i + 1], [y[i], *at(f, *many[:7])]), "up to order 5"),
        (lambda: condition(y[i + sum(many)], [y[i], f[i]]), "8 symbols"),
        (lambda: condition(y[i + 1], [*at(y, 0, -1, -2, -3), N[i]]), "2 other offsets"),
        (lambda: derive.derivative(10**6), "from 0 to 30"),
        (lambda: derive.quinlan_tremaine(9), r"in \[8, 10, 12\]"),
        (lambda: derive.ndf(5), "from 1 to 4"),
        (lambda: derive.from_coefficients([1, 1], [1]), "ρ\\(1\\) must be 0"),
        (lambda: derive.from_coefficients([-1, 1], [2]), "σ\\(1\\) is 2"),
        (lambda: derive.from_coefficients([-1, 1], [0, 0, 1]), "no higher degree"),
        (lambda: derive.from_coefficients([-1, 1], [0]), "nonzero"),
        (lambda: derive.from_coefficients([-1, 1], [np.nan]), "rational function"),
        (lambda: derive.from_coefficients(zeta**10**9 - 1, [1]), "degree 41"),
        (lambda: derive.from_coefficients(1 / zeta, [1]), "polynomial"),
        (lambda: derive.from_coefficients("zeta - 1", [1]), "list of numbers"),
        (lambda: derive.render(derive.enright(4)), "no further derivative"),
        (lambda: derive.render(condition(y[i + 1] - theta * h * f[i + 1], [y[i], f[i]])), "theta"),
        (lambda: condition(y[i + theta], [y[i], f[i]]).rho, "whole offsets"),
        (lambda: condition(f[i + 1], at(y, 1, 0)).zero_stable, "no recurrence"),
    ],
)
def test_bad_requests_are_refused_with_the_reason(call, reason):
    with pytest.raises((ValueError, TypeError), match=reason):
        call()
