"""The functions of `scipy.special`. Compiled code calls SciPy's own scalar versions of them."""

import ctypes
import re
import sys
from functools import cache
from typing import Any


def has_scalar_form(ufunc: Any) -> bool:
    name = ufunc.__name__
    is_special = getattr(sys.modules.get("scipy.special"), name, None) is ufunc
    return is_special and ufunc.nout == 1 and address_of(name, ufunc.nin) is not None


@cache
def address_of(name: str, operands: int) -> int | None:
    """Of ``double function(double, ..., int unused)``, as SciPy exports it for Cython."""
    from scipy.special import cython_special

    signature = f"double ({'double, ' * operands}int __pyx_skip_dispatch)".encode()
    is_valid = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_char_p)
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    for key, capsule in cython_special.__pyx_capi__.items():
        is_named = re.fullmatch(rf"(__pyx_fuse_[\d_]+?)?{re.escape(name)}", key)
        if is_named and is_valid(("PyCapsule_IsValid", ctypes.pythonapi))(capsule, signature):
            return int(get_pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature))
    return None
