"""The symbols in which every derivation is written."""

import numbers

import sympy

MAX_ORDER = 30

h = sympy.Symbol("h", positive=True)
alpha = sympy.Symbol("alpha", positive=True)
alpha_g = sympy.Symbol("alpha_g", positive=True)
omega = sympy.Symbol("omega", real=True)
theta = sympy.Symbol("theta", real=True)
zeta = sympy.Symbol("zeta")
z = sympy.Symbol("z")  # hL, in y' = Ly + N

i = sympy.Symbol("i", integer=True)
y, f, g, N = map(sympy.IndexedBase, "yfgN")

_DERIVATIVES = (
    y,
    f,
    *map(sympy.IndexedBase, ["ddy", *(f"d{n}y" for n in range(3, MAX_ORDER + 1))]),
)
# All that can be observed, and how often y is differentiated in it.
KINDS = {y: 0, f: 1, g: 1, N: 1} | {kind: n for n, kind in enumerate(_DERIVATIVES)}


def derivative(n: int) -> sympy.IndexedBase:
    """The n-th derivative of y, to be indexed as y is. The first is f.

    >>> derivative(2)[i - 1]
    ddy[i - 1]
    """
    if isinstance(n, bool) or not isinstance(n, numbers.Integral):
        raise TypeError(f"the order of a derivative must be an integer, got {n!r}")
    if not 0 <= n <= MAX_ORDER:
        raise ValueError(f"the order of a derivative goes from 0 to {MAX_ORDER}, got {n}")
    return _DERIVATIVES[n]
