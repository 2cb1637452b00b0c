"""M y' = f, against closed forms, and against SciPy on equivalent ordinary equations."""

import numpy as np
import pytest
from scipy import integrate, sparse
from support import decay, event, rms, untraceable

import plmm
from plmm import AccuracyWarning, problems

QUIET = {"samples": 0, "estimate_error": True}
EACH_RTOL = pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8])
MECHANICAL = np.diag([1.0, 1, 1, 1, 0])
PENDULUM_AT_10 = [
    *(-0.8115864461913047, -0.5842323513453944, -0.6315291490650156, 0.8772887988410694),
    1.7526970540361835,
]


def is_true(real, estimated):
    return 1 / 1.5 < rms(real) / rms(estimated) < 1.5


def tightly(fun, t, y0, method="DOP853"):
    return integrate.solve_ivp(fun, (0, t[-1]), y0, method, t, rtol=1e-13, atol=1e-14).y


def robertson(t, y, k=0.04):
    return [
        1e4 * y[1] * y[2] - k * y[0],
        k * y[0] - 1e4 * y[1] * y[2] - 3e7 * y[1] ** 2,
        sum(y) - 1,
    ]


def pendulum(t, y):
    a, b, c, d, e = y
    return [c, d, -e * a, -e * b - 1, a * a + b * b - 1]


def in_angles(t, y0=(np.pi / 2, 0)):
    angle, rate = tightly(lambda t, y: [y[1], -np.sin(y[0])], t, y0)
    s, c = np.sin(angle), np.cos(angle)
    return np.array([s, -c, c * rate, s * rate, rate**2 + c])


def lagging(t, y, k=1.0, gain=1.0):
    """y[1] = gain sin t + y[0] / 2 is algebraic."""
    return [y[1] - 1.5 * k * y[0], gain * np.sin(t) + y[0] / 2 - y[1]]


def lag(t, k=1.0, gain=1.0, start=1.0):
    rate = 1.5 * k - 0.5
    x = start * np.exp(-rate * t) + gain * (rate * np.sin(t) - np.cos(t) + np.exp(-rate * t)) / (
        1 + rate**2
    )
    return np.array([x, gain * np.sin(t) + x / 2])


@EACH_RTOL
@pytest.mark.parametrize("fun", [robertson, untraceable(robertson)])
def test_robertsons_problem(fun, rtol):
    p = problems.robertson
    sol = plmm.solve(fun, p.t_span, p.y0, mass=[1, 1, 0], rtol=rtol, atol=rtol * 1e-6, **QUIET)
    assert sol.method == "bdf" and is_true(p.reference - sol.y[:, -1], sol.error_estimate[:, -1])


def test_an_atol_below_the_rounding_of_a_constraint_does_no_harm():
    p = problems.robertson
    sol = plmm.solve(robertson, p.t_span, p.y0, mass=[1, 1, 0], rtol=1e-11, atol=1e-22, **QUIET)
    assert sol.success and abs(sol.y[:, -1] / p.reference - 1).max() < 1e-8


@EACH_RTOL
def test_a_pendulum_of_index_3(rtol):
    t = np.linspace(0, 10, 21)
    sol = plmm.solve(
        pendulum, (0, 10), [1, 0, 0, 0, 0], t_eval=t, mass=MECHANICAL, rtol=rtol, **QUIET
    )
    exact = in_angles(t)
    np.testing.assert_allclose(exact[:, -1], PENDULUM_AT_10, 1e-10)
    assert all(map(is_true, exact - sol.y, sol.error_estimate))
    assert (
        abs(exact - sol.y)[:2].max() < 10 * rtol and abs(np.hypot(*sol.y[:2]) - 1).max() < 3 * rtol
    )


def test_a_pendulum_stays_on_its_circle_for_a_long_time():
    sol = plmm.solve(pendulum, (0, 5000), [1, 0, 0, 0, 0], mass=MECHANICAL, samples=0)
    assert sol.success and abs(np.hypot(*sol.y[:2]) - 1).max() < 3e-6


@pytest.mark.parametrize("form", ["velocity", "both", "heavy"])
def test_other_forms_of_the_pendulum(backend, form):
    def fun(t, y):
        a, b, c, d, e = y[:5]
        if form == "both":  # of Gear, Gupta and Leimkuhler
            return [c - y[5] * a, d - y[5] * b, *pendulum(t, y[:5])[2:], a * c + b * d]
        if form == "heavy":
            return [c, d, -e * (3 * a + b) - 1, -e * (a + 2 * b) - 2, (a * a + b * b) / 2 - 0.5]
        return [c, d, -e * a, -e * b - 1, a * c + b * d]

    mass, t = np.pad(MECHANICAL, (0, int(form == "both"))), np.arange(1.0, 4)
    if form == "heavy":
        mass[2:4, 2:4] = [[3, 1], [1, 2]]
    sol = plmm.solve(
        fun, (0, 3), np.eye(len(mass))[0], t_eval=t, mass=mass, backend=backend, **QUIET
    )
    np.testing.assert_allclose((sol.y + sol.error_estimate)[:5], in_angles(t), atol=1e-6)


def test_a_double_pendulum_keeps_its_lengths_and_its_energy():
    def fun(t, y):
        (p, q, u, v), (first, second) = y[:8].reshape(4, 2), y[8:]
        arm, down = q - p, np.array([0, 1])
        forces = [*(second * arm - first * p - down), *(-second * arm - down)]
        return [*u, *v, *forces, p @ p - 1, arm @ arm - 1]

    y0 = [1, 0, 2, 0, *[0] * 6]
    y = plmm.solve(fun, (0, 10), y0, mass=[1] * 8 + [0] * 2, rtol=1e-8, samples=0).y
    assert abs(np.hypot(*(y[2:4] - y[:2])) - 1).max() < 1e-7
    assert abs((y[4:8] ** 2).sum(axis=0) / 2 + y[1] + y[3]).max() < 1e-5


def test_a_prescribed_motion_gives_its_force():
    def fun(t, y):
        return [y[1], y[2] - y[0], y[0] - np.sin(2 * t)]

    with pytest.warns(AccuracyWarning, match=r"change is 2, in y\[1\]"):
        sol = plmm.solve(fun, (0, 5), [0, 0, 0], mass=[1, 1, 0], **QUIET)
    exact = np.array([np.sin(2 * sol.t), 2 * np.cos(2 * sol.t), -3 * np.sin(2 * sol.t)])
    assert abs(exact - sol.y).max() < 1e-3 and is_true(exact - sol.y, sol.error_estimate)


def amplifier(t, u):
    """Hairer and Wanner's, with one transistor."""
    diode, source = 1e-6 * (np.exp((u[1] - u[2]) / 0.026) - 1), 0.4 * np.sin(200 * np.pi * t)
    return [
        (u[0] - source) / 1000,
        (2 * u[1] - 6) / 9000 + 0.01 * diode,
        u[2] / 9000 - diode,
        (u[3] - 6) / 9000 + 0.99 * diode,
        u[4] / 9000,
    ]


PAIR = np.array([[-1, 1], [1, -1]])
CAPACITORS = 1e-6 * sparse.block_diag([PAIR, [[-2]], 3 * PAIR]).toarray()


@pytest.fixture(scope="module")
def amplified():
    def slope(t, u):
        """Kirchhoff's law for each pair of nodes is differentiated by hand."""
        f, gain = amplifier(t, u), 1e-6 / 0.026 * np.exp((u[1] - u[2]) / 0.026)
        first, second = (
            [1e-3, 2 / 9000 + 0.01 * gain, -0.01 * gain, 0, 0],
            [0, 0.99 * gain, -0.99 * gain, 1 / 9000, 1 / 9000],
        )
        right = [f[0], f[2], f[3], 0.08 * np.pi * np.cos(200 * np.pi * t), 0]
        return np.linalg.solve([*CAPACITORS[[0, 2, 3]], first, second], right)

    t = np.linspace(0, 0.05, 42)
    return t, tightly(slope, t, [0, 3, 3, 6, 0])


@EACH_RTOL
@pytest.mark.parametrize("fun", [amplifier, untraceable(amplifier)])
def test_a_circuit_whose_singular_mass_is_not_diagonal(amplified, fun, rtol):
    t, exact = amplified
    options = {"t_eval": t, "mass": CAPACITORS, "rtol": rtol, "atol": rtol, **QUIET}
    sol = plmm.solve(fun, (0, 0.05), [0, 3, 3, 6, 0], **options)
    assert is_true(exact - sol.y, sol.error_estimate)


@pytest.mark.parametrize("guess", [[1, 4, 4, 0, -6], [-2, 1, 3, 9, 3], [0.6, 3.6, 3, 6, 0]])
def test_a_circuit_is_moved_onto_its_constraints_with_its_charges_kept(backend, guess):
    with pytest.warns(AccuracyWarning, match="moved onto them"):
        sol = plmm.solve(amplifier, (0, 1e-3), guess, mass=CAPACITORS, samples=0, backend=backend)
    f = amplifier(0, sol.y[:, 0])
    assert sol.success and max(abs(f[0] + f[1]), abs(f[3] + f[4])) < 1e-10
    np.testing.assert_allclose(CAPACITORS @ sol.y[:, 0], CAPACITORS @ guess, rtol=1e-12)


@EACH_RTOL
@pytest.mark.parametrize(("points", "elements"), [(12, False), (80, False), (240, True)])
def test_heat_with_algebraic_boundary_rows(points, elements, rtol):
    def fun(t, u):
        inner = np.diff(u, 2) * (points - 1) ** 2 / 10 - u[1:-1] ** 3
        return np.concatenate([[u[0] - np.sin(3 * t)], inner, [u[-1] - u[-2]]])

    mass = (
        sparse.diags([1.0, 4, 1] if elements else [0.0, 6, 0], [-1, 0, 1], (points, points)).tolil()
        / 6
    )
    mass[0] = mass[-1] = 0
    rates = mass.toarray()
    rates[0, 0], rates[-1, -2:] = 1, [-1, 1]
    inverse, t = np.linalg.inv(rates), np.linspace(0, 1, 6)
    exact = integrate.solve_ivp(
        lambda t, u: inverse @ [3 * np.cos(3 * t), *fun(t, u)[1:-1], 0],
        *((0, 1), np.zeros(points), "LSODA", t),
        rtol=1e-12,
        atol=1e-14,
    ).y
    for own in (fun, untraceable(fun)):
        options = {"t_eval": t, "mass": mass, "rtol": rtol, "atol": rtol, **QUIET}
        sol = plmm.solve(own, (0, 1), np.zeros(points), **options)
        assert is_true(exact - sol.y, sol.error_estimate)


@pytest.mark.parametrize("size", [3, 60])
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("jac", [False, True])
def test_a_regular_mass_gives_the_ordinary_equations_answer(backend, size, scale, jac):
    mass = np.eye(size) + np.random.default_rng(0).uniform(0, 0.5 / size, (size, size))
    options = {"jac": -scale * np.eye(size)} if jac else {}
    options |= {"mass": scale * mass, "t_eval": [2], "backend": backend, **QUIET}
    sol = plmm.solve(lambda t, y: -scale * y, (0, 2), np.ones(size), **options)
    exact = tightly(lambda t, y: -np.linalg.solve(mass, y), [2], np.ones(size))
    assert is_true(exact - sol.y, sol.error_estimate) and sol.nfev < 400


def test_a_ring_is_reordered_into_a_band_and_a_grid_is_left_to_scipy():
    ring = sparse.diags([1.0, 1, -2, 1, 1], [-99, -1, 0, 1, 99], (100, 100))
    line = sparse.diags([1.0, -2, 1], [-1, 0, 1], (20, 20))
    for matrix in (ring.toarray(), sparse.kronsum(line, line).toarray()):
        mass, y0 = 1 + np.arange(len(matrix)) % 3, np.cos(np.arange(len(matrix)))
        sol = plmm.solve(lambda t, y, a=matrix: a @ y, (0, 9), y0, t_eval=[9], mass=mass, **QUIET)
        exact = tightly(lambda t, y, a=matrix / mass[:, None]: a @ y, [9], y0)
        assert is_true(exact - sol.y, sol.error_estimate)


def test_complex_states_a_backward_run_and_no_differential_variable():
    sol = plmm.solve(lambda t, y: [y[1], y[0] - y[1]], (0, -2), [1 + 0j, 1], mass=[1j, 0], **QUIET)
    np.testing.assert_allclose(sol.y, np.exp(-1j * sol.t) * np.ones((2, 1)), 1e-5)
    sol = plmm.solve(lambda t, y: y**3 + y - t, (0, 10), 0, t_eval=[2, 10], mass=0, **QUIET)
    np.testing.assert_allclose(sol.y, [[1, 2]], 1e-6)


def test_a_start_is_moved_onto_the_constraints_with_a_warning_that_says_how_far(backend):
    options = {"t_eval": [0, 2], "backend": backend, **QUIET}
    with pytest.warns(AccuracyWarning, match=r"largest change is 6.5, in y\[1\]"):
        sol = plmm.solve(lagging, (0, 2), [1, 7], mass=[1, 0], **options)
    np.testing.assert_allclose(sol.y, lag(sol.t), 1e-5)
    with pytest.warns(AccuracyWarning, match=r"largest change is 3, in y\[2\]"):
        sol = plmm.solve(pendulum, (0, 2), [2, 0, 3, 1, 0], mass=MECHANICAL, **options)
    np.testing.assert_allclose(sol.y, in_angles(sol.t, [np.pi / 2, 1]), atol=1e-5)


@pytest.mark.parametrize("atol", [1e-6, 0])
@pytest.mark.parametrize(
    ("constraint", "guess", "exact"),
    [(np.arctan, 50, np.tan(0.1)), (np.log, 50, np.exp(0.1)), (np.expm1, -9, np.log1p(0.1))],
)
def test_a_poor_guess_costs_no_further_steps(constraint, guess, exact, atol):
    def fun(t, y):
        return [0.05, constraint(y[1]) - y[0] - 0.05]

    with pytest.warns(AccuracyWarning, match="moved"):
        sol = plmm.solve_ivp(fun, (0, 1), [0, guess], mass=[1, 0], atol=atol)
    assert sol.y[1, -1] == pytest.approx(exact, 1e-3) and len(sol.t) < 80


def test_a_loop_of_calls_warns_each_time_and_sees_a_changed_mass():
    mass = np.array([1.0, 0])
    solver = plmm.compile(lagging, (0, 2), [1, 0.5], mass=mass, **QUIET)
    for _ in range(4):
        assert solver().success
        with pytest.warns(AccuracyWarning, match="moved"):
            solver([1, 3])
    for mass[0] in (1, 1, 1, 2, 2, 4):
        y = plmm.solve_ivp(lambda t, y: [-y[0], y[0] - y[1]], (0, 1), [1, 1], mass=mass).y
        assert y[1, -1] == pytest.approx(np.exp(-1 / mass[0]), 1e-2)


@pytest.mark.parametrize("traced", [True, False])
def test_the_algebraic_variables_jump_at_a_switch_and_at_a_reset(backend, traced):
    def fun(t, y):
        return [y[1] - y[0], (2.0 if t < 1 else 0.0) - y[1], y[0] ** 2 - y[2]]

    options = {"t_eval": [0.5, 1.5, 2, 2, 3], "resets": [(2, lambda t, y: [1, 5, 5])], **QUIET}
    options |= {"mass": [1, 0, 0], "backend": backend if traced else "auto"}
    own, cuts = (fun, None) if traced else (untraceable(fun), [1])
    sol = plmm.solve(own, (0, 3), [0, 2, 0], discontinuities=cuts, **options)
    peak = 2 - 2 / np.e
    x = np.array([2 - 2 * np.exp(-0.5), peak * np.exp(-0.5), peak / np.e, 1, 1 / np.e])
    np.testing.assert_allclose(sol.y, [x, [2, 0, 0, 0, 0], x**2], atol=1e-5)


def test_a_switch_in_an_algebraic_variable():
    def fun(t, y):
        return [1.0 if y[1] < 2 else 3.0, 2 * y[0] - y[1]]

    with pytest.warns(AccuracyWarning, match="moved"):
        sol = plmm.solve(fun, (0, 2), [0, 9], mass=[1, 0], events=lambda t, y: y[1] - 5, **QUIET)
    assert sol.y[:, -1] == pytest.approx([4, 8]) and sol.t_events[0] == pytest.approx([1.5])


def test_a_trigger_in_an_algebraic_variable_fires_once():
    def fun(t, y):
        return [0, y[1] ** 3 + y[1] - np.sin(t)]

    count = (lambda t, y: y[1] - 0.3), lambda t, y: [y[0] + 1, y[1]]
    for rtol in (1e-3, 1e-6, 1e-9):
        sol = plmm.solve(
            fun, (0, 20 * np.pi), [0, 0], mass=[1, 0], resets=[count], rtol=rtol, **QUIET
        )
        assert sol.y[0, -1] == 20


def test_a_pendulum_that_hits_a_wall_or_is_kicked_off_its_circle():
    wall = event(lambda t, y: y[0], direction=-1), lambda t, y: y * np.array([1, 1, -0.5, -0.5, 1])
    kick = 2.5, lambda t, y: y + np.array([0.1, 0, 0, 1, 0])
    sol = plmm.solve(
        pendulum, (0, 4), [1, 0, 0, 0, 0], mass=MECHANICAL, resets=[wall, kick], **QUIET
    )
    assert sol.t_resets[0][0] + sol.t_resets_error[0][0] == pytest.approx(1.8540746773, 1e-8)
    a, b, c, d, _ = sol.y
    assert sol.success and max(abs(np.hypot(a, b) - 1).max(), abs(a * c + b * d).max()) < 1e-5


def test_gtol_dense_output_and_samples_keep_to_the_constraints():
    t = np.linspace(0, 5, 11)
    options = {"mass": [1, 0], "t_eval": t, "rng": 0, "dense_output": True}
    sol = plmm.solve(lagging, (0, 5), [1, 0.5], gtol=1e-9, samples=0, **options)
    assert abs(sol.y - lag(t)).max() < 1e-9 and abs(sol.sol(0.3) - lag(0.3)).max() < 1e-8
    for noise, least in (("independent", 0.02), ("coherent", 0.8)):
        sol = plmm.solve(lagging, (0, 5), [1, 0.5], noise=noise, **options)
        assert least < rms(sol.std) / rms(sol.y - lag(t)) < 1.25
        assert abs(sol.samples[:, 1] - sol.samples[:, 0] / 2 - np.sin(t)).max() < 1e-5


def by_differences(function, values):
    steps = 1e-6 * np.eye(len(values))
    return np.array([(function(*(values + e)) - function(*(values - e))) / 2e-6 for e in steps])


@pytest.mark.parametrize("traced", [True, False])
def test_sensitivities_and_a_likelihood_of_index_1(backend, traced):
    def untraced(t, y, *args):
        return lagging(t, np.frombuffer(y.tobytes()), *args)

    fun, t = lagging if traced else untraced, np.arange(4.0)
    options = {
        "mass": [1, 0],
        "args": (1.2, 0.7),
        "rtol": 1e-9,
        "backend": backend if traced else "auto",
    }
    sol = plmm.solve(fun, (0, 3), [1, 0.5], t_eval=t, samples=0, sensitivities=True, **options)
    exact = by_differences(lambda *x: lag(t, *x), np.array([1.2, 0.7, 1]))
    np.testing.assert_allclose([*sol.dy_dargs, *sol.dy_dy0], [*exact, 0 * exact[0]], atol=1e-6)
    like = plmm.Likelihood(fun, (0, 3), [None, 0], t, lag(t)[1], observed=1, sigma=1, **options)
    wanted = by_differences(
        lambda *x: -((lag(t, *x) - lag(t))[1] ** 2).sum() / 2, np.array([1.2, 0.7, 2])
    )
    np.testing.assert_allclose(like.value_and_gradient([1.2, 0.7, 2])[1], wanted, rtol=1e-5)


def test_sensitivities_of_index_1_through_a_reset_at_an_event():
    resets = [
        (
            event(lambda t, y, k, gain: y[1] - 0.6 * k, direction=1),
            lambda t, y, k, gain: [y[0] - gain, 0],
        )
    ]
    options = {
        "mass": [2, 0],
        "t_eval": [2, 9],
        "resets": resets,
        "samples": 0,
        "rtol": 1e-11,
        "atol": 1e-12,
    }

    def solve(*args, **more):
        return plmm.solve(lagging, (0, 9), [1, 0.5], args=args, **options, **more)

    sol = solve(1.2, 0.7, sensitivities=True)
    exact = by_differences(lambda *x: solve(*x).y, np.array([1.2, 0.7]))
    assert len(sol.t_resets[0]) >= 2
    np.testing.assert_allclose(sol.dy_dargs, exact, rtol=0, atol=1e-5 * abs(exact).max())


@pytest.mark.filterwarnings("ignore::plmm.AccuracyWarning")
@pytest.mark.parametrize(
    ("fun", "y0", "mass"),
    [
        (robertson, [[1, 0, 0], [0.5, 0, 0]], [1, 1, 0]),
        (pendulum, [[1, 0, 0, 0, 0], [1, -1, 0, 1, 0]], MECHANICAL),
    ],
)
def test_members_of_a_batch_have_the_bits_of_their_own_solves(fun, y0, mass):
    options = {"mass": mass, "t_eval": [0, 1, 5], **QUIET}
    batch = plmm.compile(fun, (0, 5), y0[0], **options).batch(np.tile(y0, (20, 1)))
    for k in (0, 1):
        sol = plmm.solve(fun, (0, 5), y0[k], backend="compiled", **options)
        assert np.array_equal(sol.y, batch.y[38 + k]) and sol.message == batch[k].message


@pytest.mark.parametrize(
    ("fun", "y0", "mass", "cause"),
    [
        (untraceable(pendulum), [1, 0, 0, 0, 0], MECHANICAL, "must be traceable"),
        (pendulum, [0, 0, 0, 0, 0], MECHANICAL, "meets the constraints"),
        (lambda t, y: [1, y[1] ** 2 + 1], [0, 1], [1, 0], "meets the constraints"),
        (lambda t, y: [y[1], 0], [0, 1], [1, 0], "may not determine"),
        (lambda t, y: [-1, y[1] ** 2 - y[0]], [1, 1], [1, 0], "may not determine"),
    ],
)
def test_what_cannot_be_solved_fails_with_its_likely_cause(fun, y0, mass, cause):
    sol = plmm.solve(fun, (0, 3), y0, mass=mass, **QUIET)
    assert not sol.success and cause in sol.message and sol.t[-1] < 1.001


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"step": 0.1}, "mass.*step"),
        ({"method": "adams"}, "mass.*adams"),
        ({"mass": np.eye(4)}, r"shape \(5, 5\)"),
        ({"mass": sparse.eye(4)}, r"shape \(5, 5\)"),
        ({"mass": [1, 1, 1, 1, np.nan]}, "mass"),
        ({"mass": 1j * MECHANICAL}, "complex"),
        ({"mass": decay}, "constant"),
        ({"sensitivities": True}, "sensitivities need index 1"),
        ({"lband": 4, "uband": 4}, "lband"),
        ({"fun": lambda t, y: [*pendulum(t, y)[:4], abs(y[0]) + y[1] - 1]}, "smooth"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(options, reason):
    problem = {"fun": pendulum, "t_span": (0, 1), "y0": [1, 0, 0, 0, 0], "mass": MECHANICAL}
    with pytest.raises((ValueError, TypeError), match=reason):
        plmm.solve(**problem | options)
