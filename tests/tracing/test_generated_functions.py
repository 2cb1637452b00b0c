"""Functions drawn from all that a trace follows: their compiled code against Python itself."""

import ctypes
import math

import numpy as np
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from scipy import interpolate, sparse, special
from support import cases

from plmm._backends.machine_code import loader
from plmm._graph.guards import guards_of
from plmm._problem.system import System
from plmm._trace.capture import Point, capture

KNOTS, VALUES = np.array([-2, -0.5, 0, 1, 3.0]), np.array([1, -1, 0.5, 2, 0.0])
SCOPE = {
    "np": np,
    "math": math,
    "special": special,
    "KNOTS": KNOTS,
    "VALUES": VALUES,
    "LIST": [0.5, 2.0, -1.0],
    "SPARSE": sparse.csr_array([[0, 2.0], [-1, 0]]),
    "SPLINE": interpolate.CubicSpline(KNOTS, VALUES),
    "PREVIOUS": interpolate.interp1d(
        KNOTS, VALUES, "previous", bounds_error=False, fill_value=(3, 4)
    ),
}
# Each takes operands for its braces. None magnifies rounding errors much, or hides a difference.
SMOOTH = [
    *(
        "({} + {})",
        "({} - {})",
        "({} * {})",
        "({} / (2 + np.sin({})))",
        "np.tanh({})",
        "np.sqrt({})",
    ),
    *(
        "math.atan({})",
        "np.exp(-abs({}))",
        "special.erf({})",
        "special.expit({})",
        "SPLINE(np.tanh({}))",
    ),
    *("np.interp({}, KNOTS, VALUES)", "max({}, {})", "min({}, {}, 1)", "np.maximum({}, {})"),
    *(
        "np.clip({}, -1, {})",
        "np.nan_to_num({}, posinf=7, neginf=-7)",
        "(SPARSE @ np.array([{}, y[0]]))[1]",
    ),
    "np.linalg.solve(np.array([[np.tanh({}), 3], [2, np.tanh(y[1])]]), [1, np.tanh({})])[0]",
]
# These jump, so their operands must be the same to the last bit.
STEPS = [
    *(
        "({} // 0.5)",
        "({} % 1.5)",
        "({} % -2)",
        "np.floor({})",
        "np.ceil({})",
        "np.sign({})",
        "np.rint({})",
    ),
    *("np.fmod({}, 2)", "LIST[int({}) % 3]", "VALUES[int(np.clip({}, -5, 4))]", "PREVIOUS({})"),
    "np.heaviside({}, 0.5)",
]


def filled(templates, operands):
    def fill(template):
        return st.tuples(*[operands] * template.count("{}")).map(
            lambda parts: template.format(*parts)
        )

    return st.sampled_from(templates).flatmap(fill)


LEAVES = st.sampled_from(["t", "y[0]", "y[1]", "k", "0.5", "2.0", "0.0"])
EXACT = LEAVES | filled(["({} + {})", "({} - {})", "({} * {})"], LEAVES)
COMPARISONS = filled(["{} < {}", "{} >= {}", "{} == {}", "{} != {}", "{} < {} <= {}"], EXACT)
TESTS = COMPARISONS | filled(["({}) and ({})", "({}) or ({})", "not ({})"], COMPARISONS)
EXPRESSIONS = st.recursive(
    EXACT | filled(STEPS, EXACT),
    lambda inner: (
        filled(SMOOTH, inner)
        | st.builds("({} if {} else {})".format, inner, TESTS, inner)
        | st.builds("np.where({}, {}, {})".format, COMPARISONS, inner, inner)
        | st.builds(
            "np.piecewise(np.float64(t), [t < 1, t < 0], [{}, lambda x: x, {}])".format,
            inner,
            inner,
        )
    ),
    max_leaves=5,
)
CLOCKS = st.sampled_from(["t", "t % 2", "1 - t / 2", "2 * t + 0.5", "abs(t)", "y[0]"])
EFFECTS = st.sampled_from(["a += n", "a = n % 2", "return [n, b]", "b = -a; break"])
STATEMENTS = st.one_of(
    st.builds("if {}: a += {}".format, TESTS, EXPRESSIONS),
    st.builds(
        "if {}: b = {}\n    elif {}: a = a * 2\n    else: b -= 1".format, TESTS, EXPRESSIONS, TESTS
    ),
    st.builds(
        "for n in range(5):\n        if n / 2 <= {} < n / 2 + 0.5: {}".format, CLOCKS, EFFECTS
    ),
    st.builds("if {}: return [b, {}]".format, TESTS, EXPRESSIONS),
    st.builds(
        "for n in range({}):\n        if y[n % 2] > n / 4 - 1: b += n * {}".format,
        st.sampled_from([1, 2, 2, 3, 3, 7]),
        LEAVES,
    ),
)
SPECIAL = [0.0, -0.0, 0.5, 1.0, 2.0, -2.0, 3.0, -0.5, 1.5, 1e-300, 1e9, np.inf, -np.inf, np.nan]
NUMBERS = st.sampled_from(SPECIAL) | st.floats(-4, 4)


def compiled(program, constants, count):
    """The machine code as a function of t, y and k, with every mode following the point."""
    code = loader.TracedCode({"fun": program})
    kind = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_double, *[ctypes.c_void_p] * 4)

    def call(t, y, k):
        arrays = (y, np.array([k]), np.empty(2), np.full(count + 1, np.nan))
        kind(code.addresses()["fun"])(constants.ctypes.data, t, *(a.ctypes.data for a in arrays))
        return arrays[2]

    return call


@settings(max_examples=cases(100), phases=[Phase.generate])
@given(
    st.lists(STATEMENTS, max_size=2),
    EXPRESSIONS,
    EXPRESSIONS,
    st.lists(st.tuples(NUMBERS.filter(math.isfinite), *[NUMBERS] * 3), min_size=8, max_size=8),
)
def test_compiled_code_gives_pythons_values(statements, first, second, points):
    lines = [f"a, b = {first} * 1.0, {second} * 1.0", *statements, "return [a, b]"]
    scope = dict(SCOPE)
    exec("def fun(t, y, k):\n    " + "\n    ".join(lines), scope)
    fun, start = scope["fun"], Point((0.1, 2), np.array([0.3, 0.7]), (1.1,))
    try:
        with np.errstate(all="ignore"):
            trace = capture(System(fun, None, None, False, 2, False), start, fun, 2)
    except ValueError as refusal:
        assume("entangled" not in str(refusal))  # a stated limit
        raise
    assume(len(trace.parameters(start.args)))
    guards = guards_of(trace.program, trace.constants)
    versions = [compiled(trace.program, trace.constants, 0)]
    if guards is not None:
        versions.append(compiled(guards.held, guards.constants, guards.counts.switches))

    for t, *y, k in points:
        try:
            with np.errstate(all="ignore"):
                wanted = np.array(fun(t, np.array(y), k), dtype=float)
        except (ValueError, OverflowError, np.linalg.LinAlgError):  # as from int(nan)
            continue
        for version in versions:
            np.testing.assert_allclose(version(t, np.array(y), k), wanted, rtol=1e-9, atol=1e-9)
