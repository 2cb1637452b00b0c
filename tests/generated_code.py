"""What the tests of generated NumPy, C and JAX code share."""

import importlib
from types import ModuleType

import numpy as np
import sympy

from plmm import derive
from plmm.derive import N, condition, derivative, f, g, h, i, y, z

ddy = derivative(2)


def shipped(name):
    return importlib.import_module(f"plmm.generated.{name}")


def load(source):
    module = ModuleType("rendered")
    exec(source, vars(module))
    return module


def forced(t, u, np=np):
    """Nonlinear and coupled, and fast enough in t that the highest differences count."""
    return np.cos(40 * t) - np.sin(u[::-1]) / 50


def of_time(t, u, np=np):
    return np.cos(40 * t) + 0 * u


def kind_of(d):
    kinds = {value.base for value in d.mean.atoms(sympy.Indexed)}
    return next(kind for kind in (N, g, ddy, f) if kind in kinds)


def problem_for(d):
    """The arguments of `solve_with_error`. With N a function of t, a pair is its corrector."""
    kind = kind_of(d)
    y0 = [[1.0, 0.5], [0.2, -0.3]] if kind == ddy else [1.0, 0.5]
    options = {"linear": np.array([-0.7, -9.0])} if kind in (N, g) else {}
    return (of_time if kind == N else forced, (0, 0.8), np.array(y0), 0.02), options


def misfits(d, t, states, error):
    """How far the last step of `problem_for` is from the derivation, and its estimate from its own.

    The estimate must add what the conditioning on two more values than the order would.
    """
    (fun, _, _, step), options = problem_for(d)
    kind, linear = kind_of(d), options.get("linear", np.zeros(2))
    if kind == ddy:
        states, error = states[0], error[0]

    def value(expression, path, c):
        found = {}
        for symbol in expression.atoms(sympy.Indexed):
            n = len(t) - 2 + int(symbol.indices[0] - i)
            own = {y: path[c, n], kind: fun(t[n], path[:, n])[c]}
            found[symbol] = own.get(symbol.base, linear[c] * path[c, n])
        return float(expression.xreplace(found).subs({h: step, z: step * linear[c]}))

    residual = sympy.expand(d.target - d.mean)
    in_y = sum(residual.coeff(x) * x for x in residual.atoms(sympy.Indexed) if x.base == y)
    values = [(f if kind == g else kind)[i + 1 - lag] for lag in range(d.order + 2)]
    if kind == N:
        (older,) = in_y.atoms(sympy.Indexed) - {y[i + 1]}
        shift = int(i - older.indices[0])
        mean = condition(y[i + 1 + shift], [x.subs(i, i + shift) for x in (older, *values)]).mean
        sharper = y[i + 1] - mean.subs(i, i - shift)
    else:
        sharper = in_y - condition(in_y, values).mean
    if kind == g:
        sharper = sharper.xreplace({x: x + g[x.indices] for x in values})
    return (
        max(abs(value(residual, states, c)) for c in range(2)),
        max(abs(value(residual, states + error, c) + value(sharper, states, c)) for c in range(2)),
    )


OWN = {
    "two values of y": condition(y[i + 1] + y[i - 1] / 2, [y[i], f[i], f[i - 1]]),
    "a gap": condition(y[i + 1], [y[i], f[i + 1], f[i - 5]]),
    "Simpson": derive.milne_simpson(),
    "NDF": derive.ndf(3),
    "a gap in y''": condition(y[i + 1], [y[i], y[i - 2], ddy[i], ddy[i - 1], ddy[i - 6]]),
    "exponential, explicit": derive.exponential_adams_bashforth(3),
    "exponential, two steps": condition(y[i + 1], [y[i - 1], N[i + 1], N[i], N[i - 3]]),
    "leapfrog with Crank-Nicolson": condition(y[i + 1], [y[i - 1], f[i + 1], f[i - 1], g[i]]),
}
