"""The symbols in which every derivation is written."""

import sympy

h = sympy.Symbol("h", positive=True)
alpha = sympy.Symbol("alpha", positive=True)
omega = sympy.Symbol("omega", real=True)
zeta = sympy.Symbol("zeta")

i = sympy.Symbol("i", integer=True)
y = sympy.IndexedBase("y")
f = sympy.IndexedBase("f")
