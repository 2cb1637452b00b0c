"""The translator gives Python's result, for one block and under masks, or it refuses."""

import ctypes
import itertools
import math

import numpy as np
import pytest

from plmm._compiler import llvm
from plmm._compiler.ir import FLOAT, INT, Module, Untranslatable
from plmm._compiler.masks import MaskedBatch, MaskedFrame
from plmm._compiler.translate import Frame, call
from plmm._compiler.views import View
from plmm._kernels.state import unrolled

PAIRS = [(i, j) for i, j in itertools.product(range(-7, 9), range(-4, 5)) if j]
i = 3  # a global that no function below may fall back on


def in_machine_code(function, width):
    """function(i, j, a, b) on all pairs. It gets two arrays of four floats, and may write to a."""
    module = Module(llvm.has_fma(), llvm.vector_lanes())
    out = MaskedBatch(module, "run", width)
    out._linkage = ""
    first, second, a, b, result = out.arguments
    arrays = [View(address, (width,), width, name, 4) for name, address in (("a", a), ("b", b))]
    numbers = first.load(INT, width), second.load(INT, width)
    value = call(out, function, *numbers, *arrays, frame=MaskedFrame if width > 1 else Frame)
    result.store(out.value(value, FLOAT, width))
    out.close()
    code = llvm.Code(llvm.object_file(str(module), 1))
    run = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(code.address("run"))
    found = []
    for pairs in np.reshape(PAIRS, (-1, width, 2)):
        operands = (
            *pairs.T.copy(),
            *(np.outer(x, np.ones(width)) for x in tables()),
            np.empty(width),
        )
        run(*(x.ctypes.data for x in operands))
        found += zip(operands[4].tolist(), operands[2].T.tolist(), strict=True)
    return found


def tables():
    return [1.0, 2.0, 3.0, 4.0], [10.0, 20.0, 30.0, 40.0]


def in_python(function):
    return [(function(*pair, a, b), a) for pair in PAIRS for a, b in [tables()]]


def quotients(i, j, a, b):
    a[0], a[1], a[2], a[3] = i // j, i % j, i // 4 + 10 * (i % 4), 7 // j + 10 * (-7 % j)
    return i // 3 + i % -3


def signs(i, j, a, b):
    a[abs(j) - 1] = ~i
    return -i * abs(i) + min(i, j) - max(i, 0.5)


def short_circuits(i, j, a, b):
    is_inside = (i > 0 and j > 0) or (i < -5 and not j < 0)
    if i % 2 and j - 1:
        a[0] = 0.0
    return 5.0 if is_inside or raises_entry(a, i) else -1.0


def raises_entry(a, i, by=0.5):
    a[1] += by
    return i > 3


def loops(i, j, a, b):
    total = 0.0
    for k in range(j, i):
        if k == 0:
            continue
        if k > 5:
            break
        total += k
    while i > 0:
        i -= 2
        a[2] *= 2
    for k in unrolled(0, 4):
        total += b[k]
    for k in range(3, -1, -1):
        if b[k] < 10 * j:
            return total + k
    return -total


def returns_early_in_a_loop(i, j, a, b):
    count = 0
    for k in range(4):
        count += is_first(a, k + 0 * i)
    return count


def is_first(a, k):
    if k == 0:
        a[0] = 0.0
        return True
    return False


def chooses_arrays(i, j, a, b):
    if i > 0:
        own = a
        own[3] = b[0]
    values = a if j > 0 else b
    return values[3]


@pytest.mark.parametrize("width", [1, 4])
@pytest.mark.parametrize(
    "function", [quotients, signs, short_circuits, loops, returns_early_in_a_loop]
)
def test_machine_code_does_what_python_does(function, width):
    assert in_machine_code(function, width) == in_python(function)


def test_one_block_may_choose_between_arrays():
    assert in_machine_code(chooses_arrays, 1) == in_python(chooses_arrays)


def rebinds_an_array(i, j, a, b):
    values = a
    if i > 0:
        values = b
    return values[0]


def binds_an_array_in_branches(i, j, a, b):
    if i > 0:  # noqa: SIM108
        values = a
    else:
        values = b
    return values[0]


def swaps_arrays_in_a_loop(i, j, a, b):
    for _ in range(i):
        a, b = b, a
    return a[0]


def returns_an_array_early(i, j, a, b):
    if i > 0:
        return a
    return b


def breaks_an_unrolled_loop(i, j, a, b):
    for k in unrolled(0, 4):
        if k > i:
            break
        a[k] = 0.0
    return 0.0


def takes_or_as_a_value(i, j, a, b):
    return i or j


def has_for_else(i, j, a, b):
    for _ in range(i):
        break
    else:
        a[0] = 0.0
    return 0.0


def has_while_else(i, j, a, b):
    while i > 0:
        break
    else:
        a[0] = 0.0
    return 0.0


def reads_a_counter_after_its_loop(_, j, a, b):
    for i in range(3):
        a[i] = 0.0
    return i


def makes_an_integer_a_float(i, j, a, b):
    total = 0
    total = 0.5
    return total


def makes_a_bool_an_integer(i, j, a, b):
    count = i > 0
    count = 2
    return count


def sometimes_returns_nothing(i, j, a, b):
    if i > 0:
        return 1.0


def writes_in_a_conditional_expression(i, j, a, b):
    return raises_entry(a, i) if j > 0 else False


def indexes_from_the_end(i, j, a, b):
    return a[-1]


def divides_floats_down(i, j, a, b):
    return a[0] // j


def chains_comparisons(i, j, a, b):
    return 0 < i < j


def loops_over_entries(i, j, a, b):
    for x in a:
        b[0] = x
    return 0.0


def asks_whether_an_array_is_true(i, j, a, b):
    return 1.0 if a else 0.0


def calls_the_math_module(i, j, a, b):
    return math.sin(a[0])


REFUSED = {
    rebinds_an_array: "values is rebound",
    binds_an_array_in_branches: "values may have no value",
    swaps_arrays_in_a_loop: "a is rebound",
    returns_an_array_early: "only a number can be returned",
    breaks_an_unrolled_loop: "unrolled loop cannot be left",
    takes_or_as_a_value: "would give i, not a bool",
    has_for_else: "form of statement: for",
    has_while_else: "form of statement: while",
    reads_a_counter_after_its_loop: "i may have no value",
    makes_an_integer_a_float: "cannot use 0.5",
    makes_a_bool_an_integer: "cannot use 2",
    sometimes_returns_nothing: "does not always return",
    writes_in_a_conditional_expression: "both sides would write",
    indexes_from_the_end: "from the end",
    divides_floats_down: "only integers",
    chains_comparisons: "form of expression: 0 < i < j",
    loops_over_entries: "no range",
    asks_whether_an_array_is_true: "no truth value",
    calls_the_math_module: "a call of <built-in function sin>",
}


@pytest.mark.parametrize("width", [1, 4])
@pytest.mark.parametrize("function", REFUSED)
def test_what_would_change_its_meaning_is_refused_with_its_place(function, width):
    with pytest.raises(Untranslatable, match=REFUSED[function]) as caught:
        in_machine_code(function, width)
    assert function.__name__ in " ".join(
        [str(caught.value), *getattr(caught.value, "__notes__", [])]
    )
