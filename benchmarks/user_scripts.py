"""Twenty scripts in the styles that public SciPy code is written in.

Each takes `solve_ivp` and `odeint` and makes one call, as its author would. `jumps` lists the times
at which a reference solution must restart. The solver under test is not told them.
"""

import math

import numpy as np
from scipy import sparse
from scipy.interpolate import interp1d
from scipy.optimize import brentq

SCRIPTS = {}


def script(jumps=()):
    def register(function):
        function.jumps = list(jumps)
        return SCRIPTS.setdefault(function.__name__, function)

    return register


@script(jumps=[35, 90])
def epidemic_with_closures(solve_ivp, odeint):
    def contacts(day):
        if day < 35:
            return 0.45
        elif day < 90:
            return 0.12
        return 0.3

    def rates(state, day, people):
        s, e, i, _ = state
        new = contacts(day) * s * i / people
        return -new, new - e / 4, e / 4 - i / 6, i / 6

    return odeint(rates, (5e6 - 40, 40, 0, 0), np.arange(241), args=(5e6,))


@script()
def epidemic_by_keywords(solve_ivp, odeint):
    p = {"spread": 0.3, "cure": 0.11}
    model = lambda y, p: [-p["spread"] * y[0] * y[1], (p["spread"] * y[0] - p["cure"]) * y[1]]
    days = np.linspace(0, 160, 1601)
    return solve_ivp(fun=lambda t, y: model(y, p), t_span=[0, 160], y0=[0.999, 0.001], t_eval=days)


@script(jumps=[50, 150])
def neuron_as_a_class(solve_ivp, odeint):
    class Cell:
        sodium, potassium, leak = 120.0, 36.0, 0.3

        def gates(self, v):
            return [
                (0.1 * (v + 40) / (1 - np.exp(-(v + 40) / 10)), 4 * np.exp(-(v + 65) / 18)),
                (0.07 * np.exp(-(v + 65) / 20), 1 / (1 + np.exp(-(v + 35) / 10))),
                (0.01 * (v + 55) / (1 - np.exp(-(v + 55) / 10)), 0.125 * np.exp(-(v + 65) / 80)),
            ]

        def change(self, state, t):
            v, m, h, n = state
            ions = self.sodium * m**3 * h * (50 - v) + self.potassium * n**4 * (-77 - v)
            gates = [on * (1 - x) - off * x for (on, off), x in zip(self.gates(v), state[1:])]
            return [ions + self.leak * (-54.4 - v) + 12 * (t > 50) * (t < 150), *gates]

    return odeint(Cell().change, [-65, 0.053, 0.596, 0.318], np.arange(0, 200, 0.01))


@script(jumps=[t + d for t in range(0, 72, 8) for d in (0, 0.05)][1:])
def repeated_doses(solve_ivp, odeint):
    def body(y, hour):
        dose = 100 / 0.05 if hour % 8 < 0.05 else 0
        return [dose - 1.2 * y[0], 1.2 * y[0] - 0.15 * y[1]]

    return odeint(body, [0, 0], np.linspace(0, 72, 289))


@script(jumps=[3600, 3602, 10000, 30000, 50000, 50002])
def listed_doses(solve_ivp, odeint):
    schedule = [(3600, 3602, 0.4), (10000, 30000, 1e-4), (50000, 50002, 0.4)]

    def body(t, c):
        given = sum(rate for start, stop, rate in schedule if start <= t < stop)
        return [given - 9e-4 * c[0] + 4e-4 * c[1], 6e-4 * c[0] - 5e-4 * c[1]]

    return solve_ivp(
        body, (0, 86400), [0, 0], t_eval=np.arange(0, 86400, 120), rtol=1e-6, atol=1e-9
    )


@script()
def kinetics_by_radau(solve_ivp, odeint):
    def react(t, c):
        slow, back, fast = 0.04 * c[0], 1e4 * c[1] * c[2], 3e7 * c[1] ** 2
        return back - slow, slow - back - fast, fast

    return solve_ivp(react, (0, 1e4), (1, 0, 0), method="Radau", rtol=1e-5, atol=1e-9)


@script()
def relaxation_with_a_jacobian(solve_ivp, odeint):
    slope = lambda y, t, mu: [y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]]
    jacobian = lambda y, t, mu: [[0, 1], [-2 * mu * y[0] * y[1] - 1, mu * (1 - y[0] ** 2)]]
    return odeint(slope, [2, 0], np.linspace(0, 600, 300), (200,), Dfun=jacobian, full_output=True)


@script()
def planets_in_loops(solve_ivp, odeint):
    mass = [1.0, 1e-3, 3e-4]

    def gravity(t, state):
        place, pull = state[:6].reshape(3, 2), np.zeros((3, 2))
        for i in range(3):
            for j in range(3):
                if i != j:
                    gap = place[j] - place[i]
                    pull[i] += mass[j] * gap / np.linalg.norm(gap) ** 3
        return np.hstack([state[6:], pull.flatten()])

    start = [0, 0, 1, 0, 0, 1.8, 0, 0, 0, 1, -0.75, 0]
    return solve_ivp(
        gravity, [0, 60], start, "DOP853", np.linspace(0, 60, 500), rtol=1e-9, atol=1e-9
    )


@script()
def thrown_ball(solve_ivp, odeint):
    def flight(t, s):
        drag = 0.02 * math.hypot(s[2], s[3])
        return s[2], s[3], -drag * s[2], -drag * s[3] - 9.81

    lands, peaks = lambda t, s: s[1], lambda t, s: s[3]
    lands.terminal, lands.direction = True, -1
    return solve_ivp(flight, (0, 30), (0, 0, 20, 15), events=(lands, peaks), dense_output=True)


@script()
def double_pendulum(solve_ivp, odeint):
    """Chaotic: the answer is lost before the end, and the user should learn when."""

    def swing(state, t):
        a, b, da, db = state
        inertia = np.array([[2, np.cos(a - b)], [np.cos(a - b), 1]])
        torque = [
            -(db**2) * np.sin(a - b) - 19.62 * np.sin(a),
            da**2 * np.sin(a - b) - 9.81 * np.sin(b),
        ]
        return np.append([da, db], np.linalg.solve(inertia, torque))

    return odeint(swing, [2.2, 2.4, 0, 0], np.linspace(0, 25, 1000))


@script()
def saturated_controller(solve_ivp, odeint):
    def loop(t, x):
        miss = 1.0 - x[0]
        force = max(-2.0, min(2.0, 12 * miss + 4 * x[2] - 3 * x[1]))
        return [x[1], force - 0.4 * x[1] - np.sin(x[0]), miss]

    return solve_ivp(loop, [0, 15], [0, 0, 0], rtol=1e-8, atol=1e-8)


@script(jumps=np.linspace(0, 10, 201)[1:-1])
def recorded_input(solve_ivp, odeint):
    clock = np.linspace(0, 10, 201)
    shake = lambda x, t, ts, us: [x[1], np.interp(t, ts, us) - 4 * x[0] - 0.2 * x[1]]
    return odeint(shake, [0, 0], clock, args=(clock, np.sin(clock**2 / 4)))


@script(jumps=[6, 9, 13, 18, 21])
def weather_table(solve_ivp, odeint):
    outside = interp1d([0, 6, 9, 13, 18, 21, 24], [4, 1, 6, 14, 11, 6, 4])
    return solve_ivp(lambda t, room: (outside(t) - room) / 7 + 1.5, (0, 24), [19], method="LSODA")


@script()
def density_matrix(solve_ivp, odeint):
    """`vectorized` is set in vain: this works only because RK45 passes one column."""
    energy = np.array([[0, 0.5, 0], [0.5, -1, 0.7], [0, 0.7, -0.3]])
    drop = 0.4 * np.eye(3, k=1)

    def evolve(t, flat):
        rho = flat.reshape(3, 3)
        loss = drop @ rho @ drop.T - (drop.T @ drop @ rho + rho @ drop.T @ drop) / 2
        return (-1j * (energy @ rho - rho @ energy) + loss).ravel()

    return solve_ivp(evolve, (0, 20), np.eye(1, 9)[0] + 0j, t_eval=np.arange(21), vectorized=True)


@script()
def wave_packet(solve_ivp, odeint):
    x, dx = np.linspace(-10, 10, 400, retstep=True)
    curvature = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(400, 400), format="csr") / dx**2
    evolve = lambda t, psi: 0.5j * (curvature.dot(psi) - x**2 * psi)
    return solve_ivp(
        evolve, [0, 2], np.exp(-((x - 2) ** 2) + 1j * x), "RK23", np.linspace(0, 2, 50)
    )


@script()
def diffusion_from_a_uniform_start(solve_ivp, odeint):
    """The exact path never excites the stiff modes. Any perturbed one does."""

    def spread(u, t):
        change = u * (1 - u)
        change[1:-1] += 400 * np.diff(u, 2)
        change[0] += 800 * (u[1] - u[0])
        change[-1] += 800 * (u[-2] - u[-1])
        return change

    return odeint(spread, np.full(150, 0.1), np.linspace(0, 6, 61), ml=1, mu=1)


@script()
def spectral_burgers(solve_ivp, odeint):
    x, k = np.linspace(0, 2 * np.pi, 256, endpoint=False), np.arange(129)

    def flow(t, u):
        modes = np.fft.rfft(u)
        return np.fft.irfft(-0.05 * k**2 * modes) - u * np.fft.irfft(1j * k * modes)

    return solve_ivp(flow, (0, 2), np.sin(x), t_eval=np.linspace(0, 2, 21), rtol=1e-6, atol=1e-8)


@script()
def chaotic_ring(solve_ivp, odeint):
    ring = lambda x, t: np.roll(x, 1) * (np.roll(x, -1) - np.roll(x, 2)) + 8 - x
    return odeint(ring, 8 + np.eye(12)[0] / 100, np.linspace(0, 30, 600))


@script()
def coupled_phases(solve_ivp, odeint):
    own = np.linspace(-1, 1, 40)
    pull = lambda t, phase, k: own + k * np.sin(phase - phase[:, None]).mean(axis=1)
    return solve_ivp(pull, (0, 40), np.cos(np.arange(40.0)) * 3, args=(1.6,), rtol=1e-7, atol=1e-7)


@script()
def root_finder_inside(solve_ivp, odeint):
    """No trace can follow this one."""

    def charge(t, q):
        current = brentq(lambda i: i + 0.2 * i**3 - (5 * math.sin(t) - q[0]), -10, 10, xtol=1e-15)
        return [current]

    return solve_ivp(charge, (0, 30), [0.0], rtol=1e-6, atol=1e-8)
