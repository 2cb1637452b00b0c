"""The named families, as rules for the offsets of their stencils."""

import numbers
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import sympy

from ._construction import derive
from ._record import Derivation
from ._stencil import Stencil, make_stencil
from ._symbols import MAX_ORDER, N, derivative, f, g, y
from ._values import NEXT_Y, Combination, Value, single

Steps = Iterable[Any] | None
Offsets = dict[sympy.IndexedBase, Iterable[int]]
ddy = derivative(2)

# The two families whose authors chose some weights of y. All other weights follow from those.
# Shampine and Reichelt (1997) give κ, and Quinlan and Tremaine (1990) the first half of ρ.
_KAPPA = dict(enumerate(map(sympy.Rational, ("-0.185", "-1/9", "-0.0823", "-0.0415")), 1))
_HALF_RHO = {8: (1, -2, 2, -1, 0), 10: (1, -1, 1, -1, 1, -2), 12: (1, -2, 2, -1, 0, 0, 0)}


class Family(NamedTuple):
    title: str
    sizes: range
    offsets: Callable[[int], Offsets]
    pinned: Callable[[int], dict[int, Any]] = lambda size: {}  # weights of y, by offset

    def stencil(self, size: int, steps: Steps = None) -> Stencil:
        offsets = self.offsets(size)
        if steps is not None and list(offsets) == [y, ddy]:  # no symmetry saves a value there
            offsets[ddy] = _back(max(offsets[ddy]), size)
        given = [single(kind, k) for kind, own in offsets.items() for k in own]
        pinned = {Value(y, sympy.S(k)): sympy.S(w) for k, w in self.pinned(size).items() if w}
        return make_stencil(NEXT_Y, given, Combination.of(pinned), steps)


def _back(newest: int, count: int) -> range:
    return range(newest, newest - count, -1)


def _from(least: int, most: int = MAX_ORDER) -> range:
    return range(least, most + 1)


def _pinned_by_ndf(order: int) -> dict[int, Any]:
    return {-order: (-1) ** (order + 1) * _KAPPA[order] / (1 - _KAPPA[order])}


def _pinned_by_symmetry(order: int) -> dict[int, Any]:
    rho = _HALF_RHO[order] + _HALF_RHO[order][-2::-1]
    return {1 - lag: -rho[lag] for lag in range(3, order + 1)}


# By the prefix of a method's name. Where two give the same method, the first names it.
FAMILIES = {
    "ab": Family("Adams-Bashforth", _from(1), lambda n: {y: [0], f: _back(0, n)}),
    "am": Family("Adams-Moulton", _from(1), lambda n: {y: [0], f: _back(1, n)}),
    "bdf": Family("Backward differentiation", _from(1), lambda n: {y: _back(0, n), f: [1]}),
    "nystrom": Family("Nyström", _from(2), lambda n: {y: [-1], f: _back(0, n)}),
    "milne_simpson": Family("Milne-Simpson", _from(2), lambda n: {y: [-1], f: _back(1, n + 1)}),
    "ndf": Family(
        "Numerical differentiation", _from(1, 4), lambda n: {y: _back(0, n), f: [1]}, _pinned_by_ndf
    ),
    "enright": Family("Enright", _from(3), lambda n: {y: [0], f: _back(1, n - 1), ddy: [1]}),
    "stormer": Family(
        "Störmer", _from(2), lambda n: {y: [0, -1], ddy: _back(0, 1 if n == 2 else n)}
    ),
    "cowell": Family("Cowell", _from(4), lambda n: {y: [0, -1], ddy: _back(1, 3 if n == 4 else n)}),
    "qt": Family(
        "Quinlan-Tremaine",
        range(8, 13, 2),
        lambda n: {y: [0, -1], ddy: _back(0, n - 1)},
        _pinned_by_symmetry,
    ),
    "sbdf": Family(
        "Semi-implicit BDF", _from(1, 15), lambda n: {y: _back(0, n), f: [1], g: _back(0, n)}
    ),
    "cnab": Family(
        "Crank-Nicolson Adams-Bashforth", _from(2, 2), lambda n: {y: [0], f: [1, 0], g: [0, -1]}
    ),
    "exp_ab": Family("Exponential Adams-Bashforth", _from(1), lambda n: {y: [0], N: _back(0, n)}),
    "exp_am": Family("Exponential Adams-Moulton", _from(1), lambda n: {y: [0], N: _back(1, n)}),
}


def adams_bashforth(order: int, augmented: bool = True, *, steps: Steps = None) -> Derivation:
    """The explicit Adams method: y[i] and f[i], ..., f[i-order+1] (Propositions 1 and 2).

    >>> d = adams_bashforth(3)
    >>> d.weights, d.std
    ((23/12, -4/3, 5/12), 3*alpha*h**4/8)
    """
    return member("ab", order, augmented, steps)


def adams_moulton(order: int, augmented: bool = True, *, steps: Steps = None) -> Derivation:
    """The implicit Adams method: y[i] and f[i+1], ..., f[i-order+2]. Order 1 is backward Euler.

    >>> adams_moulton(4).std
    19*alpha*h**5/720
    """
    return member("am", order, augmented, steps)


def bdf(order: int, augmented: bool = True, *, steps: Steps = None) -> Derivation:
    """Backward differentiation: y[i], ..., y[i-order+1] and f[i+1]. Zero-stable to order 6."""
    return member("bdf", order, augmented, steps)


def nystrom(order: int = 2, augmented: bool = True, *, steps: Steps = None) -> Derivation:
    """Nyström's explicit method: y[i-1] and f[i], ..., f[i-order+1]. Order 2 is leapfrog."""
    return member("nystrom", order, augmented, steps)


def milne_simpson(k: int = 2, augmented: bool = True, *, steps: Steps = None) -> Derivation:
    """The k-step Milne-Simpson method: y[i-1] and f[i+1], ..., f[i-k+1].

    This family is numbered by its steps, because k = 2 (Simpson's rule) and k = 3 both have
    order 4. From there the order is k + 1.
    """
    return member("milne_simpson", k, augmented, steps)


def ndf(order: int, augmented: bool = True, *, steps: Steps = None) -> Derivation:
    """Shampine and Reichelt's BDF with one more y, whose pinned weight makes the error smaller.

    The orders are 1 to 4. At order 5 they keep BDF.
    """
    return member("ndf", order, augmented, steps)


def enright(order: int, augmented: bool = True, *, steps: Steps = None) -> Derivation:
    """Enright's second-derivative method: y[i], f[i+1], ..., f[i-order+3], and y'' at i + 1."""
    return member("enright", order, augmented, steps)


def stormer(order: int, augmented: bool = True, *, steps: Steps = None) -> Derivation:
    """Störmer's explicit method for y'' = f: y[i], y[i-1], and y'' from i back. Order 2 is Verlet.

    >>> stormer(4).weights
    (7/6, -5/12, 1/3, -1/12)
    """
    return member("stormer", order, augmented, steps)


def cowell(order: int, augmented: bool = True, *, steps: Steps = None) -> Derivation:
    """Cowell's implicit method for y'' = f, with y'' from i + 1 back. Order 4 is Numerov's."""
    return member("cowell", order, augmented, steps)


def quinlan_tremaine(order: int, augmented: bool = True, *, steps: Steps = None) -> Derivation:
    """The symmetric method of order 8, 10 or 12 for y'' = f. An orbit's energy does not drift."""
    return member("qt", order, augmented, steps)


def sbdf(order: int, augmented: bool = True, *, steps: Steps = None) -> Derivation:
    """BDF for the stiff part f of y' = f + g, with g extrapolated from g[i], ..., g[i-order+1].

    >>> sbdf(2).error_constants
    (-2/9, 4/9)
    """
    return member("sbdf", order, augmented, steps)


def exponential_adams_bashforth(order: int, augmented: bool = True) -> Derivation:
    """For y' = Ly + N: y[i] and N[i], ..., N[i-order+1]. The weights are functions of z = hL.

    >>> exponential_adams_bashforth(2).weights
    (phi1(z) + phi2(z), -phi2(z))
    """
    return member("exp_ab", order, augmented)


def exponential_adams_moulton(order: int, augmented: bool = True) -> Derivation:
    """For y' = Ly + N: y[i] and N[i+1], ..., N[i-order+2]."""
    return member("exp_am", order, augmented)


def by_name(name: str) -> Derivation:
    """The derivation called "ab3", "bdf2", and so on. That of a pair is its corrector's."""
    match = re.fullmatch(r"([a-z_]+)([0-9]{1,9})", name.replace("exp_abm", "exp_am"))
    if match is None or match[1] not in FAMILIES:
        raise ValueError(f"unknown method {name!r}; expected one of {', '.join(FAMILIES)} + number")
    return member(match[1], int(match[2]))


def member(prefix: str, size: int, augmented: bool = True, steps: Steps = None) -> Derivation:
    family = FAMILIES[prefix]
    if isinstance(size, bool) or not isinstance(size, numbers.Integral):
        raise TypeError(f"the order must be an integer, got {size!r}")
    if int(size) not in family.sizes:
        sizes = family.sizes
        choice = f"from {sizes[0]} to {sizes[-1]}" if len(sizes) > 3 else f"in {list(sizes)}"
        raise ValueError(f"{family.title} takes an order {choice}, got {size}")
    stencil = family.stencil(int(size), steps)
    return derive(stencil, bool(augmented), f"{prefix}{size}", family.title)
