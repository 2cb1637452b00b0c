"""The sections of `make bench` on adaptive batches."""

from functools import partial

import instructions
import numpy as np
from timing import new_process, report, side_by_side

import plmm

RHOS = np.linspace(0, 21, 4000)
TOLERANCES = 10 ** np.arange(-3, -13, -0.125)


def lorenz(t, y, rho):
    return [10 * (y[1] - y[0]), y[0] * (rho - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]


def at_median_error(sweep, exact, error, relative=False, settings=TOLERANCES):
    """The sweep at the loosest tolerance at which the median member is that near."""
    for tolerance in settings:
        run = sweep(tolerance)
        gap = np.abs(run() - exact) / (np.abs(exact) if relative else 1)
        if np.median(gap.max(axis=1)) <= error:
            return run
    raise AssertionError("no tolerance is tight enough")


def ours(tolerance, threads=1):
    options = {"rtol": tolerance, "atol": tolerance, "threads": threads, "samples": 0}
    solver = plmm.compile(lorenz, (0, 10), [1, 0, 0], args=(1.0,), t_eval=[10], **options)
    return lambda: solver.batch(args=RHOS[:, None]).y[..., -1]


def taylor(tolerance):
    import heyoka

    width, variables = instructions.lanes(), heyoka.make_vars("x", "y", "z")
    system = list(zip(variables, lorenz(0, variables, heyoka.par[0]), strict=True))
    start = np.repeat([[1.0], [0], [0]], width, axis=1)
    integrator = heyoka.taylor_adaptive_batch(system, start, tol=tolerance)

    def run():
        ends, state, parameters = np.empty((len(RHOS), 3)), integrator.state, integrator.pars
        for first in range(0, len(RHOS), width):
            integrator.set_time(0.0)
            state[:], parameters[0] = start, RHOS[first : first + width]
            integrator.propagate_until(10.0)
            ends[first : first + width] = state.T
        return ends

    return run


def mapped_diffrax():
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)

    def one(rho, tolerance):
        term = diffrax.ODETerm(lambda t, y, rho: jax.numpy.stack(lorenz(t, y, rho)))
        control, y0 = diffrax.PIDController(tolerance, tolerance), np.array([1.0, 0, 0])
        solve = partial(diffrax.diffeqsolve, stepsize_controller=control)
        return solve(term, diffrax.Dopri8(), 0, 10, None, y0, rho).ys[0]

    every = jax.jit(jax.vmap(one, (0, None)))
    return lambda tolerance: lambda: np.asarray(every(RHOS, tolerance))


def lorenz_sweep():
    exact = taylor(1e-16)()
    sweeps = (ours, partial(ours, threads=2), taylor, mapped_diffrax())
    runs = [at_median_error(sweep, exact, 1e-7) for sweep in sweeps]
    one, two, theirs = side_by_side(*runs[:3], seconds=15)
    report("4,000 Lorenz parameters, one thread", one, "heyoka's batch mode", theirs, slower=2)
    report("the same", one, "diffrax under vmap", *side_by_side(runs[3]))
    report("the same on two threads", two, "one thread", one, faster=1.7)


def peak_of_z(t, y, rho):
    return y[0] * y[1] - 8 / 3 * y[2]


def sweeps_with_more():
    rhos = RHOS[::8, None]
    extras = {
        "100 samples": {"samples": 100},
        "events": {"samples": 0, "events": peak_of_z},
        "dense output": {"samples": 0, "dense_output": True},
    }
    for name, options in extras.items():
        solver = plmm.compile(lorenz, (0, 10), [1, 0, 0], args=(1.0,), t_eval=[10], **options)
        together, in_turn = side_by_side(
            partial(solver.batch, args=rhos), lambda solver=solver: [solver(args=r) for r in rhos]
        )
        report(f"500 Lorenz parameters with {name}", together, "a loop of warm calls", in_turn)


def robertson(t, y, slow, fast, fastest):
    made, back, lost = slow * y[0], fast * y[1] * y[2], fastest * y[1] * y[1]
    return [back - made, made - back - lost, lost]


def robertson_sweep():
    import pydiffsol

    rates = [0.04, 1e4, 3e7] * 2 ** np.random.default_rng(0).uniform(-1, 1, (1000, 3))
    end = np.array([1e5])

    def by_plmm(rtol):
        options = {"rtol": rtol, "atol": 1e-6 * rtol, "threads": 1, "samples": 0, "t_eval": end}
        solver = plmm.compile(robertson, (0, *end), [1, 0, 0], args=rates[0], **options)
        return lambda: solver.batch(args=rates).y[..., -1]

    code = (
        "in_i { k = 1, l = 1, m = 1 }\nu_i { a = 1, b = 0, c = 0 }\n"
        "F_i { l*b*c - k*a, k*a - l*b*c - m*b*b, m*b*b }"
    )

    def by_diffsol(rtol):
        ode = pydiffsol.Ode(code, matrix_type=pydiffsol.nalgebra_dense, ode_solver=pydiffsol.bdf)
        ode.rtol, ode.atol = rtol, 1e-6 * rtol
        return lambda: np.array([ode.solve_dense(row, end).ys[:, -1] for row in rates])

    exact = by_diffsol(1e-11)()
    runs = [
        at_median_error(each, exact, 1e-6, True, TOLERANCES[16::2])
        for each in (by_plmm, by_diffsol)
    ]
    seconds = side_by_side(*runs)
    report("1,000 Robertson rate sets, one thread", seconds[0], "pydiffsol", seconds[1], faster=2)


def million(**options):
    rhos = np.linspace(0, 21, 10**6)[:, None]
    options |= {"t_eval": [10], "samples": 0}
    return plmm.solve_batch(lorenz, (0, 10), [1, 0, 0], args=rhos, **options).y


def million_members():
    import cloudpickle
    import sweeps
    from distributed import Client

    alone = new_process(
        "import time, sweeps; start = time.perf_counter(); sweeps.million()\n"
        "peak = int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) / 1000\n"
        "missed = ' MISSED' * (peak > 500)\n"
        "print(f'{time.perf_counter() - start:.1f} s and {peak:.0f} MB{missed}', end='')"
    )
    print(f"A million adaptive members, compiling included: {alone()} at the peak.")
    cloudpickle.register_pickle_by_value(sweeps)
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        is_same = np.array_equal(million(executor=client), million())
    print(f"On a local Dask cluster the results are {'the same' if is_same else 'other: MISSED'}.")
