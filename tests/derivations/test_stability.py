"""Stability in each family's terms, against published values and against the roots themselves."""

import numpy as np
import pytest
import sympy
from hypothesis import assume, given
from hypothesis import strategies as st

from plmm import derive
from plmm.derive import condition, f, h, i, theta, y, zeta
from plmm.derive._families import by_name


def radius(p):
    return np.abs(np.roots(np.array(sympy.Poly(p, zeta).all_coeffs(), complex))).max()


@pytest.mark.parametrize(
    ("name", "end"),
    [
        *(
            ("ab1", 0),
            ("ab2", 0),
            ("ab3", 12 / 5 / 11**0.5),
            ("ab4", 52 / 15 / 65**0.5),
            ("ab5", 0),
        ),
        *(("am1", np.inf), ("am2", np.inf), ("am3", 0), ("bdf2", np.inf), ("bdf3", 0)),
        *(
            ("nystrom2", 1),
            ("milne_simpson2", 3**0.5),
            ("enright3", np.inf),
            ("exp_ab3", 12 / 5 / 11**0.5),
        ),
    ],
)
def test_the_interval_on_the_imaginary_axis(name, end):
    low, high = by_name(name).imaginary_interval
    assert low == -high and float(high) == pytest.approx(end, rel=1e-14)


def test_the_interval_of_periodicity():
    assert derive.stormer(2).periodicity_interval == (0, 4)
    assert derive.cowell(4).periodicity_interval == (0, 6)
    assert derive.stormer(4).periodicity_interval == (0, 0)
    # Quinlan and Tremaine (1990) give these to two digits.
    ends = [float(derive.quinlan_tremaine(p).periodicity_interval[1]) for p in (8, 10, 12)]
    assert ends == pytest.approx([0.52, 0.17, 0.046], rel=0.03)
    assert derive.bdf(2).periodicity_interval is derive.stormer(2).imaginary_interval is None


def test_a_second_order_method_may_have_double_roots_but_no_triple_ones():
    assert all(by_name(name).zero_stable for name in ("stormer13", "cowell6", "qt12"))
    assert derive.from_coefficients((zeta**2 - 1) ** 2, 4 * zeta**2).zero_stable
    assert not derive.from_coefficients((zeta - 1) ** 2 * (zeta + 1) ** 3, 8 * zeta).zero_stable
    assert not derive.from_coefficients((zeta - 1) ** 2 * (zeta + 2), 3 * zeta).zero_stable
    assert not derive.from_coefficients((zeta - 1) * (zeta + 1) ** 2, 4 * zeta).zero_stable


def test_the_angles_of_ndf_and_of_enrights_methods():
    # Shampine and Reichelt (1997), and Hairer and Wanner's Table V.3.1.
    assert [round(derive.ndf(p).stability_angle) for p in range(1, 5)] == [90, 90, 80, 66]
    angles = [derive.enright(p).stability_angle for p in range(3, 10)]
    assert angles == pytest.approx([90, 90, 87.88, 82.03, 73.10, 59.95, 37.61], abs=0.01)


def test_the_explicit_part_for_a_given_stiff_one():
    # Euler's two methods together multiply y by (1 + x) / (1 - stiff).
    for x in (-4.9, -5, -5.1, 3, 3.1, -1 + 3.9j, -1 + 4.1j):
        assert derive.sbdf(1).is_stable(x, stiff=-3) == (abs(1 + x) <= 4)
    # The exponential Euler method multiplies it by exp(z) + φ₁(z) x.
    for stiff in (-3, 2j, -1e-9):
        for x in (-3.4, -3.2, -1, 1j, -1j, 2.9, 3.1):
            factor = np.exp(stiff) + np.expm1(stiff) / stiff * x
            assert derive.exponential_adams_bashforth(1).is_stable(x, stiff=stiff) == (
                abs(factor) <= 1
            )
    region = derive.sbdf(1).plot_stability(stiff=-3).collections[0].get_paths()[0]
    assert region.contains_point((-1, 3.8)) and not region.contains_point((-1, 4.2))
    assert derive.sbdf(2).stability_interval == (sympy.Rational(-4, 3), 0)


def test_an_irrational_end_is_a_float():
    end = derive.multistep([0], [-2]).stability_interval[0]
    assert end.is_Float and abs(end - (1 - sympy.sqrt(5)) / 2) < 1e-28


@given(st.sets(st.integers(-3, 0), min_size=1, max_size=2), st.sets(st.integers(-4, 1), min_size=1))
def test_the_intervals_end_where_a_root_leaves_the_circle(ys, fs):
    d = condition(y[i + 1], [*(y[i + k] for k in ys), *(f[i + k] for k in fs)])
    assume(not d.parameters and d.zero_stable and d.sigma != 0)
    for direction, end in ((-1, -d.stability_interval[0]), (1j, d.imaginary_interval[1])):
        inside = np.linspace(0.02, 0.98, 9) * min(float(end), 50)
        assert all(radius(d.rho - direction * s * d.sigma) < 1 + 1e-6 for s in inside if s)
        if 0 < end < sympy.oo:
            assert radius(d.rho - direction * 1.001 * float(end) * d.sigma) > 1


def test_stability_needs_numbers():
    d = condition(y[i + 1] - theta * h * f[i + 1], [y[i], f[i]])
    assert d.zero_stable and d.sigma == theta * zeta + 1 - theta
    with pytest.raises(ValueError, match="depends on theta"):
        d.plot_stability()
    with pytest.raises(ValueError, match="two parts"):
        derive.bdf(2).is_stable(-1, stiff=-1)
    with pytest.raises(TypeError, match="finite number"):
        derive.sbdf(2).is_stable(-1, stiff=np.inf)
