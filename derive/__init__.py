"""Derive multistep methods by conditioning a Gaussian process, exactly.

The stages read in this order: `_stencil`, `_basis`, `_gaussian`, `_record`, `_render`.
`_families` runs them.

>>> from plmm import derive
>>> derive.adams_bashforth(3)
ab3: Adams-Bashforth method of order 3 (explicit)
  mean of y[i+1] = y[i] + h (23/12 f[i] - 4/3 f[i-1] + 5/12 f[i-2])
  std of y[i+1]  = 3 h^4 α/8
  error constant = 3/8
"""

from ._families import adams_bashforth, adams_moulton, bdf, milne_simpson, multistep, nystrom
from ._record import Derivation
from ._render import render
from ._stencil import MAX_ORDER
from ._symbols import alpha, f, h, i, omega, y, zeta

__all__ = [
    "MAX_ORDER",
    "Derivation",
    "adams_bashforth",
    "adams_moulton",
    "alpha",
    "bdf",
    "f",
    "h",
    "i",
    "milne_simpson",
    "multistep",
    "nystrom",
    "omega",
    "render",
    "y",
    "zeta",
]
