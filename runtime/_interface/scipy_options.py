"""What SciPy's method names select, and which options each of them takes."""

import difflib
from collections.abc import Collection
from typing import Any

from .._problem.checks import warn

COMMON = ("rtol", "atol", "first_step", "max_step")
_SPARSE, _BANDED = ("jac", "jac_sparsity"), ("jac", "lband", "uband", "min_step")

# By name: our method, and SciPy's options beyond the common ones.
METHODS: dict[str, tuple[str | None, tuple[str, ...]]] = {
    "RK23": (None, ()),
    "RK45": (None, ()),
    "DOP853": (None, ()),
    "LSODA": (None, _BANDED),
    "BDF": ("bdf", _SPARSE),
    "Radau": ("bdf", _SPARSE),
}


def effective(options: dict[str, Any], taken: Collection[str], solver: str) -> dict[str, Any]:
    """Those that are taken. As in SciPy, the others get a warning."""
    if ignored := [name for name in options if name not in taken]:
        near = difflib.get_close_matches(ignored[0], taken, 1, cutoff=0.7)
        hint = "".join(f" Did you mean {name}?" for name in near)
        names = ", ".join(f"`{name}`" for name in ignored)
        warn(f"These arguments have no effect with {solver}: {names}.{hint}", UserWarning)
    return {name: value for name, value in options.items() if name in taken}
