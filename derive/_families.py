"""The stages of a derivation in order, and the named families as stencils."""

import numbers
import re
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import sympy

from ._basis import basis
from ._gaussian import condition
from ._record import Derivation
from ._stencil import MAX_ORDER, Stencil, make_stencil
from ._symbols import alpha

Steps = Iterable[Any] | None

# Name prefix: (title, least size, the offsets of y and of f for size n).
FAMILIES: dict[str, tuple[str, int, Callable[[int], tuple[Iterable[int], Iterable[int]]]]] = {
    "ab": ("Adams-Bashforth", 1, lambda n: ([0], range(0, -n, -1))),
    "am": ("Adams-Moulton", 1, lambda n: ([0], range(1, 1 - n, -1))),
    "bdf": ("Backward differentiation", 1, lambda n: (range(0, -n, -1), [1])),
    "nystrom": ("Nyström", 2, lambda n: ([-1], range(0, -n, -1))),
    "milne_simpson": ("Milne-Simpson", 2, lambda n: ([-1], range(1, -n, -1))),
}


def multistep(
    y: Iterable[Any], f: Iterable[Any], *, augmented: bool = True, steps: Steps = None
) -> Derivation:
    """Derive the method that conditions on y and f at the given offsets from t_i.

    ``augmented=False`` leaves out the extra basis function, so that the variance is zero
    (Proposition 1). ``steps`` gives an uneven grid as symbols or exact numbers, newest first:
    t[i+1] - t[i], t[i] - t[i-1], and so on.

    >>> d = multistep(y=[0, -1], f=[1])
    >>> d.name, d.y_weights, d.weights, d.error_constant
    ('bdf2', (4/3, -1/3), (2/3,), -2/9)
    """
    stencil = make_stencil(y, f, steps)
    return _derive(stencil, bool(augmented), *_identify(stencil))


def adams_bashforth(order: int, augmented: bool = True, *, steps: Steps = None) -> Derivation:
    """The explicit Adams method: y[i] and f[i], ..., f[i-order+1] (Propositions 1 and 2).

    >>> d = adams_bashforth(3)
    >>> d.weights, d.std
    ((23/12, -4/3, 5/12), 3*alpha*h**4/8)
    """
    return _member("ab", order, augmented, steps)


def adams_moulton(order: int, augmented: bool = True, *, steps: Steps = None) -> Derivation:
    """The implicit Adams method: y[i] and f[i+1], ..., f[i-order+2]. Order 1 is backward Euler.

    >>> adams_moulton(4).std
    19*alpha*h**5/720
    """
    return _member("am", order, augmented, steps)


def bdf(order: int, augmented: bool = True, *, steps: Steps = None) -> Derivation:
    """Backward differentiation: y[i], ..., y[i-order+1] and f[i+1]. Zero-stable to order 6."""
    return _member("bdf", order, augmented, steps)


def nystrom(order: int = 2, augmented: bool = True, *, steps: Steps = None) -> Derivation:
    """Nyström's explicit method: y[i-1] and f[i], ..., f[i-order+1]. Order 2 is leapfrog."""
    return _member("nystrom", order, augmented, steps)


def milne_simpson(k: int = 2, augmented: bool = True, *, steps: Steps = None) -> Derivation:
    """The k-step Milne-Simpson method: y[i-1] and f[i+1], ..., f[i-k+1].

    This family is numbered by its steps, because k = 2 (Simpson's rule) and k = 3 both have
    order 4. From there the order is k + 1.
    """
    return _member("milne_simpson", k, augmented, steps)


def by_name(name: str) -> Derivation:
    """The derivation called "ab3", "bdf2", and so on."""
    match = re.fullmatch(r"([a-z_]+)([0-9]{1,9})", name)
    if match is None or match[1] not in FAMILIES:
        raise ValueError(f"unknown method {name!r}; expected one of {', '.join(FAMILIES)} + number")
    return _member(match[1], int(match[2]), True, None)


def _member(prefix: str, size: int, augmented: bool, steps: Steps) -> Derivation:
    title, least, offsets = FAMILIES[prefix]
    if isinstance(size, bool) or not isinstance(size, numbers.Integral):
        raise TypeError(f"the order must be an integer, got {size!r}")
    if not least <= size <= MAX_ORDER:
        raise ValueError(f"{title} takes an order from {least} to {MAX_ORDER}, got {size}")
    stencil = make_stencil(*offsets(size), steps)
    return _derive(stencil, bool(augmented), f"{prefix}{size}", title)


def _identify(stencil: Stencil) -> tuple[str, str]:
    """The name and title of the stencil's family, if it has one."""
    for prefix, (title, least, offsets) in FAMILIES.items():
        for size in range(least, MAX_ORDER + 1):
            if tuple(map(tuple, offsets(size))) == (stencil.y, stencil.f):
                return f"{prefix}{size}", title
    return "multistep", "Linear multistep"


@lru_cache(maxsize=256)
def _derive(stencil: Stencil, augmented: bool, name: str, title: str) -> Derivation:
    cardinal, extra = basis(stencil)
    noisy = condition(stencil, [*cardinal, extra])
    Phi, law = (
        ([*cardinal, extra], noisy) if augmented else (cardinal, condition(stencil, cardinal))
    )

    step, order, n = stencil.step, extra.numerator.degree() - 1, len(stencil.y)
    return Derivation(
        name=name,
        order=order,
        augmented=augmented,
        phi=sympy.ImmutableMatrix([entry.derivative().as_expr() for entry in Phi]),
        Phi=sympy.ImmutableMatrix([entry.as_expr() for entry in Phi]),
        covariance=law.prior,
        y_weights=tuple(law.gain[:n]),
        weights=tuple(gain / step for gain in law.gain[n:]),
        variance=law.variance,
        error_constant=noisy.loading / (alpha * step ** (order + 1)),
        _stencil=stencil,
        _title=title,
    )
