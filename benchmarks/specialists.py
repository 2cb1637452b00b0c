"""The sections of `make bench` on generated solvers, beside the specialists of two fields."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from instructions import c_flags
from timing import report, side_by_side

from plmm import derive
from plmm.generated import exp_abm6

G, DAYS = 2.95912208286e-4, 36_525_000
# By heyoka in extended precision. IAS15 agrees to 3e-9.
PLANETS_AT_THE_END = np.array(
    [
        [-0.00239782027, 0.00343653511, 0.00143215073],
        [5.09469443429, -1.46709673301, -0.74861441536],
        [-8.67092757377, -1.51258791103, -0.24577244423],
        [17.08257809196, -7.10694665335, -3.12369140343],
        [-14.24203229678, -24.98012545121, -9.86302147473],
        [24.17457161088, 40.94431272904, 6.96266101196],
    ]
)
WHFASTS = {
    "default kernel, corrector 17": {"corrector": 17},
    "lazy kernel": {"corrector": 17, "kernel": "lazy"},
    "modified kick": {"corrector": 17, "kernel": "modifiedkick"},
    "composition": {"corrector": 17, "kernel": "composition"},
}


def cheapest(run, settings, exact, goal):
    """The run at the first setting that is within the goal, as the next is too. None if none is."""
    last = None
    for setting in settings:
        is_within = np.abs(run(setting) - exact).max() <= goal
        if is_within and last is not None:
            return partial(run, last)
        last = setting if is_within else None
    return None


def by_heyoka(bodies):
    import heyoka

    system = heyoka.model.nbody(len(bodies), masses=bodies[:, 0], Gconst=G)
    start, integrators = bodies[:, 1:7].ravel(), {}

    def run(tol):
        if tol not in integrators:
            integrators[tol] = heyoka.taylor_adaptive(system, start, tol=tol)
        integrator = integrators[tol]
        integrator.time, integrator.state[:] = 0, start
        integrator.propagate_until(DAYS)
        return integrator.state.reshape(-1, 6)[:, :3]

    return run


def by_rebound(bodies, name, setting, **options):
    """The setting is IAS15's tolerance, or WHFast's number of steps."""
    import rebound

    simulation = rebound.Simulation()
    simulation.G, simulation.integrator = G, name
    for row in bodies:
        simulation.add(**dict(zip(("m", "x", "y", "z", "vx", "vy", "vz"), row, strict=False)))
    if name == "ias15":
        simulation.integrator.epsilon = setting
        simulation.integrate(DAYS)
    else:
        for option, value in {"safe_mode": 0, **options}.items():
            setattr(simulation.integrator, option, value)
        simulation.dt = DAYS / setting
        simulation.steps(setting)
        simulation.synchronize()
    return np.array([particle.xyz for particle in simulation.particles])


def outer_planets():
    """Each solver has its cheapest setting that ends within 1e-7 AU. Compiling is not timed."""
    with tempfile.TemporaryDirectory() as folder:
        header, program = Path(folder, "stormer13.h"), Path(folder, "planets")
        header.write_text(derive.render(derive.stormer(13), "c"), encoding="utf-8")
        source = Path(__file__).parents[1] / "examples" / "planets.c"
        subprocess.run(["gcc", *c_flags(), f"-I{folder}", source, "-o", program, "-lm"], check=True)

        def table(steps, with_error=0):
            command = [program, *map(str, (DAYS, steps, with_error))]
            return np.loadtxt(subprocess.check_output(command).splitlines())

        tuned = partial(cheapest, exact=PLANETS_AT_THE_END, goal=1e-7)
        bodies, counts = table(0), [int(n) for n in 1e6 * 1.05 ** np.arange(-20, 22)]
        ours = tuned(lambda steps: table(steps)[:, 1:4], counts[20:])
        peers = {
            "heyoka": tuned(by_heyoka(bodies), 10.0 ** -np.arange(12, 19)),
            "IAS15": tuned(partial(by_rebound, bodies, "ias15"), 10.0 ** -np.arange(5, 11)),
        }
        for name, options in WHFASTS.items():
            run = partial(by_rebound, bodies, "whfast", **options)
            peers[f"WHFast, {name}"] = tuned(run, counts)
        work = "the outer planets to 1e-7 AU, `stormer13.h`"
        for name in [name for name, run in peers.items() if run is None]:
            print(f"| {work} | | {name} | not within 1e-7 in {counts[-1]} steps | | |")
            del peers[name]
        with_error = partial(table, *ours.args, 1)
        plain, estimated, *times = side_by_side(ours, with_error, *peers.values(), rounds=5)
    for name, theirs in zip(peers, times, strict=True):
        report(work, plain, name, theirs, faster=1 if "WHFast" in name else 3)
    report("the same with its error estimate", estimated, "heyoka", times[0], faster=1)


POINTS, END = 1024, 30
X, K = np.linspace(0, 32 * np.pi, POINTS, endpoint=False), np.arange(POINTS // 2 + 1) / 16
L, HALF_SLOPE = K**2 - K**4, -0.5j * K
FLAME = np.fft.rfft(np.cos(X / 16) * (1 + np.sin(X / 16)))


def advection(t, modes):
    return HALF_SLOPE * np.fft.rfft(np.fft.irfft(modes) ** 2)


def etdrk4(steps):
    """Cox and Matthews's method, with its weights as means over a circle about each z."""
    h = END / steps
    z = h * L[:, None] + np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)
    whole, half, e = np.exp(h * L), np.exp(h * L / 2), np.exp(z)
    to_middle, of_first, of_middle, of_last = (
        (h * x.mean(axis=1).real).astype(complex)
        for x in (
            (np.exp(z / 2) - 1) / z,
            (e * (4 - 3 * z + z * z) - 4 - z) / z**3,
            2 * (e * (z - 2) + 2 + z) / z**3,
            (e * (4 - z) - 4 - 3 * z - z * z) / z**3,
        )
    )
    whole, half, v = whole.astype(complex), half.astype(complex), FLAME
    for _ in range(steps):
        first, decayed = advection(0, v), half * v
        a = decayed + to_middle * first
        second = advection(0, a)
        third = advection(0, decayed + to_middle * second)
        last = advection(0, half * a + to_middle * (2 * third - first))
        v = whole * v + of_first * first + of_middle * (second + third) + of_last * last
    return np.fft.irfft(v)


def by_scipy(method, form, tol):
    """LSODA and Radau take no complex state. They get its real and imaginary parts, or u itself."""
    from scipy.integrate import solve_ivp

    def of_modes(t, pairs):
        modes = np.ascontiguousarray(pairs).view(complex)
        return (L * modes + advection(t, modes)).view(float)

    def of_values(t, u):
        return np.fft.irfft(L * np.fft.rfft(u) + HALF_SLOPE * np.fft.rfft(u * u))

    solve = partial(solve_ivp, t_span=(0, END), method=method, t_eval=[END], rtol=tol)
    if form == "values":
        return solve(of_values, y0=np.fft.irfft(FLAME), atol=tol).y[:, -1]
    diagonal = np.repeat(L, 2)[None]
    hints = {} if form == "modes" else {"jac": lambda t, y: diagonal, "lband": 0, "uband": 0}
    end = solve(of_modes, y0=FLAME.view(float), atol=tol * POINTS / 2, **hints).y[:, -1]
    return np.fft.irfft(end.copy().view(complex))


def flame_front():
    """Kuramoto-Sivashinsky to 1e-6. SciPy's explicit methods would need millions of steps."""
    from threadpoolctl import threadpool_limits

    def by_module(steps):
        found = exp_abm6.solve_with_error(advection, (0, END), FLAME, END / steps, steps, linear=L)
        return np.fft.irfft(found[1][:, -1])

    with threadpool_limits(1):
        tuned = partial(cheapest, exact=etdrk4(12_000), goal=1e-6)
        counts = [int(n) for n in 100 * 1.02 ** np.arange(120)]
        ours, work = tuned(by_module, counts), "Kuramoto-Sivashinsky, `exp_abm6` with its estimate"
        mine, theirs = side_by_side(ours, tuned(etdrk4, counts), seconds=5)
        report(work, mine, "ETDRK4, without one", theirs, faster=1)
        for method, form, faster in (
            ("LSODA", "modes", 20),
            ("BDF", "values", 20),
            ("Radau", "modes", 20),
            ("LSODA", "modes, with L as its banded Jacobian", None),
        ):
            peer = tuned(partial(by_scipy, method, form), 10 ** -np.arange(4, 12, 0.5))
            mine, theirs = side_by_side(ours, peer, rounds=3, seconds=2)
            report("the same", mine, f"{method} on {form}", theirs, faster=faster)
