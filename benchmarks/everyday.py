"""The sections of `make bench` in which plmm and SciPy get the very same call, warm."""

from functools import partial

import numpy as np
from scipy import integrate
from timing import new_process, report, side_by_side

import plmm


def beside_scipy(work, call, most, **timing):
    """``call`` takes the module whose solver it is to use."""
    runs = partial(call, plmm), partial(call, integrate)
    ours, theirs = side_by_side(*runs, **{"seconds": 2} | timing)
    report(work, ours, "SciPy", theirs, slower=most)


def lotka_volterra(y, t, a, b, c, d):
    return [a * y[0] - b * y[0] * y[1], c * y[0] * y[1] - d * y[1]]


def compartments(y, t, ka, ke):
    return [-ka * y[0], ka * y[0] - ke * y[1]]


def cart(y, t, force):
    return [y[1], force - 0.5 * y[1] - np.sin(y[0])]


def short_calls():
    """Every call has new numbers, as in a fit or a control loop."""
    years, hours = np.linspace(0, 10, 101), np.linspace(0, 24, 25)
    jitter = np.random.default_rng(0).uniform(0.99, 1.01, 20).tolist()

    def by_args(module):
        for x in jitter:
            module.odeint(lotka_volterra, [1.0, 1.0], years, args=(x, 0.3, 1.0, 0.7))

    def linear(module):
        for x in jitter:
            module.odeint(compartments, [100.0, 0.0], hours, args=(1.5 * x, 0.1))

    def with_closure(module, ka, ke):
        return module.odeint(lambda y, t: [-ka * y[0], ka * y[0] - ke * y[1]], [100.0, 0.0], hours)

    def by_closures(module):
        for x in jitter:
            with_closure(module, 1.5 * x, 0.1)

    def control(module):
        y = np.array([1.0, 0.0])
        for k in range(len(jitter)):
            y = module.odeint(cart, y, [0.01 * k, 0.01 * (k + 1)], args=(-y[0],))[-1]

    beside_scipy("20 calls of odeint: Lotka-Volterra, by args", by_args, 0.5)
    beside_scipy("two compartments, by args", linear, 1)
    beside_scipy("the same with a new closure each time", by_closures, 2)
    beside_scipy("one short control step each", control, 8)

    ours, theirs = (
        module.solve_ivp(oscillator, (0, 50), [1.0, 0.0], dense_output=True).sol
        for module in (plmm, integrate)
    )
    times, curves = np.linspace(0, 50, 100).tolist(), {plmm: ours, integrate: theirs}
    beside_scipy("100 calls of sol.sol(t)", lambda module: list(map(curves[module], times)), 1)


def oscillator(t, y):
    return [y[1], -y[0]]


def projectile(t, y):
    drag = 0.01 * np.sqrt(y[2] ** 2 + y[3] ** 2)
    return [y[2], y[3], -drag * y[2], -9.81 - drag * y[3]]


def lands(t, y):
    return y[1]


lands.terminal, lands.direction = True, -1


def events():
    drive = np.linspace(1.1, 2, 20)

    def neurons(t, v):
        return drive * (1 + np.sin(t)) - v

    def solving(fun, span, y0, functions):
        return lambda module: module.solve_ivp(fun, span, y0, events=functions)

    thresholds = [lambda t, v, k=k: v[k] - 1.5 for k in range(20)]
    levels = [lambda t, y, x=x: y[0] - x for x in np.linspace(0.1, 0.9, 1000).tolist()]
    thrown = solving(projectile, (0, 100), [0.0, 1.0, 30.0, 30.0], lands)
    swinging = solving(oscillator, (0, 100 * np.pi), [1.0, 0.0], lambda t, y: y[0])
    beside_scipy("a projectile with a terminal event", thrown, 1, inner=10)
    beside_scipy("an oscillator with 100 crossings", swinging, 0.2)
    beside_scipy("20 event functions", solving(neurons, (0, 20), np.zeros(20), thresholds), 1)
    beside_scipy("1,000 event functions", solving(lambda t, y: -y, (0, 3), [1.0], levels), None)


def driven_by(kind, count):
    """A damped oscillator, whose input is a table of that many smooth samples."""
    times = np.linspace(0, 30, count)
    samples = np.sin(times)[None]

    def by_interp(t, y):
        return [y[1], np.interp(t, times, samples[0]) - 0.5 * y[1] - 4 * y[0]]

    def by_searchsorted(t, y):
        i = np.clip(np.searchsorted(times, t), 1, count - 1)
        share = (t - times[i - 1]) / (times[i] - times[i - 1])
        u = samples[..., i - 1] * (1 - share) + samples[..., i] * share
        return [y[1], u[0] - 0.5 * y[1] - 4 * y[0]]

    fun = by_interp if kind == "np.interp" else by_searchsorted
    return lambda module=plmm: module.solve_ivp(fun, (0, 30), [0.0, 0.0])


def dosed(count):
    starts = np.arange(count) + 0.5

    def fun(t, y):
        return 100 * np.sum((t >= starts) & (t < starts + 0.01)) - y

    return partial(plmm.solve_ivp, fun, (0, count), [0.0])


def inputs():
    for kind in ("np.interp", "searchsorted"):
        beside_scipy(f"an input of 1,000 smooth samples, by {kind}", driven_by(kind, 1000), 2)
    set_up = "import everyday, plmm; plmm.solve(lambda t, y: -y, (0, 1), 1, backend='callback')"
    table = "import everyday; everyday.driven_by('np.interp', 1000)()"
    cold, alone = side_by_side(new_process(table), new_process(set_up), rounds=2)
    report("the first with an empty cache", cold, "the set-up plus a second", alone + 1, slower=1)

    rates = np.linspace(1, 2, 1000)

    def rectified(t, y):
        return np.maximum(np.sin(rates * t), 0) - y

    def solving(module):
        return module.solve_ivp(rectified, (0, 10), np.zeros(1000))

    beside_scipy("1,000 rectified components", solving, 10)
    for work, make in (("doses", dosed), ("table entries", partial(driven_by, "np.interp"))):
        (few,), (many,) = (side_by_side(make(count), seconds=2) for count in (500, 5000))
        report(f"5,000 {work}", many, "500", few, slower=15)
        few, many = side_by_side(make(500), make(5000))  # in turns, so that each is traced anew
        report("the same with their tracing", many, "500", few)


def hard_cases():
    x = np.linspace(-20, 20, 500)
    dx = x[1] - x[0]

    def schroedinger(t, psi):
        bend = (np.roll(psi, 1) - 2 * psi + np.roll(psi, -1)) / dx**2
        return -1j * (x**2 / 2 * psi - bend / 2)

    def allen_cahn(t, u):
        bend = np.diff(u, 2, prepend=u[0], append=u[-1]) * 2000**2
        return 1e-4 * bend + u - u**3

    def solving(*problem, **options):
        return lambda module: module.solve_ivp(*problem, **options)

    wave, phases = np.exp(-((x - 2) ** 2) / 2) + 0j, 0.5 * np.sin(np.linspace(0, 20, 2000))
    beside_scipy("Schrödinger on 500 points", solving(schroedinger, (0, 5), wave), None, rounds=2)
    beside_scipy("Allen-Cahn on 2,000", solving(allen_cahn, (0, 2), phases), None, rounds=2)
    beside_scipy("a blow-up on a span to 1e300", solving(lambda t, y: y * y, (0, 1e300), [1]), None)
