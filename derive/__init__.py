"""Derive multistep methods by conditioning a Gaussian process, exactly.

`_construction` runs the stages, which read in this order: `_stencil`, `_basis`, `_gaussian` and
`_law`. `_equations` has what differs between kinds of equation. `_record` adds what can be asked of
the result. `_scheme` and `_render` make a solver of it.

>>> from plmm.derive import condition, f, i, y
>>> condition(y[i + 1], given=[y[i], f[i], f[i - 1], f[i - 2]])
ab3: Adams-Bashforth method of order 3 (explicit)
  mean of y[i+1] = y[i] + h (23/12 f[i] - 4/3 f[i-1] + 5/12 f[i-2])
  std of y[i+1]  = 3 h^4 α/8
  error constant = 3/8
"""

from ._condition import condition, from_coefficients, multistep
from ._families import (
    adams_bashforth,
    adams_moulton,
    bdf,
    cowell,
    enright,
    exponential_adams_bashforth,
    exponential_adams_moulton,
    milne_simpson,
    ndf,
    nystrom,
    quinlan_tremaine,
    sbdf,
    stormer,
)
from ._record import Derivation
from ._render import render
from ._symbols import MAX_ORDER, N, alpha, alpha_g, derivative, f, g, h, i, omega, theta, y, z, zeta

__all__ = [
    "MAX_ORDER",
    "Derivation",
    "N",
    "adams_bashforth",
    "adams_moulton",
    "alpha",
    "alpha_g",
    "bdf",
    "condition",
    "cowell",
    "derivative",
    "enright",
    "exponential_adams_bashforth",
    "exponential_adams_moulton",
    "f",
    "from_coefficients",
    "g",
    "h",
    "i",
    "milne_simpson",
    "multistep",
    "ndf",
    "nystrom",
    "omega",
    "quinlan_tremaine",
    "render",
    "sbdf",
    "stormer",
    "theta",
    "y",
    "z",
    "zeta",
]
