"""A traced function in LLVM's language. It may be long, so each operation is one plain template.

Multiplies and adds are never fused here, so that the function rounds as Python's does.
"""

from functools import partial

from .._graph.program import INPUTS, LIBRARY, MARKERS, SPECIAL, Program
from .ir import BOOL, FLOAT, INT, POINTER, Function, Module, Value, literal, suffix_of, type_of
from .mathematics import FUNCTIONS, lane_by_lane
from .views import load_each

# {r} is the result, {0} and on are the operands, {T} is their type and {B} that of a condition.
_TRUTH = "\n{r} = select {B} {r}c, {T} {one}, {T} {zero}"
_EXTREME = (
    "\n{r}n = fcmp uno {T} {0}, {0}\n{r}e = or {B} {r}c, {r}n\n"
    "{r} = select {B} {r}e, {T} {0}, {T} {1}"
)
_TEMPLATES = {
    "add": "{r} = fadd {T} {0}, {1}",
    "subtract": "{r} = fsub {T} {0}, {1}",
    "multiply": "{r} = fmul {T} {0}, {1}",
    "divide": "{r} = fdiv {T} {0}, {1}",
    "negative": "{r} = fneg {T} {0}",
    "less": "{r}c = fcmp olt {T} {0}, {1}" + _TRUTH,
    "below": "{r}c = fcmp olt {T} {0}, {1}" + _TRUTH,
    "less_equal": "{r}c = fcmp ole {T} {0}, {1}" + _TRUTH,
    "equal": "{r}c = fcmp oeq {T} {0}, {1}" + _TRUTH,
    "not_equal": "{r}c = fcmp une {T} {0}, {1}" + _TRUTH,
    "maximum": "{r}c = fcmp ogt {T} {0}, {1}" + _EXTREME,
    "minimum": "{r}c = fcmp olt {T} {0}, {1}" + _EXTREME,
    "where": "{r}c = fcmp une {T} {0}, {zero}\n{r} = select {B} {r}c, {T} {1}, {T} {2}",
}
_LOAD = "{r}p = getelementptr {T}, ptr {0}, i64 {1}\n{r} = load {T}, ptr {r}p, align 8"
_INTRINSICS = {"absolute": "fabs", "sqrt": "sqrt", "floor": "floor", "rint": "rint"}
_MOST_INLINED = 80  # operations
SIGNATURE = ((POINTER, 1), (FLOAT, 1), *[(POINTER, 1)] * 4)


def define_mathematics(
    module: Module, name: str, width: int, count: int = 1, *, exported: bool = False
) -> str:
    """Define sin, say, on that many lanes, and return what it is called."""
    symbol = f"plmm_{name}_{width}"
    if symbol not in module.parts:
        emit = FUNCTIONS.get(name) or partial(lane_by_lane, LIBRARY.get(name, name))
        linkage = "" if exported else "internal"
        function = Function(module, symbol, *[(FLOAT, width)] * count, linkage=linkage)
        function.close(emit(*function.arguments))
    return symbol


def _lookup(constants: Value, index: Value) -> Value:
    address = constants.offset(index.cast("fptosi", INT))
    return address.load(memory="constants") if index.width == 1 else load_each(address)


def define(
    module: Module,
    name: str,
    program: Program,
    width: int,
    *,
    fused: bool,
    inline: bool = True,
    is_masked: bool = False,
) -> None:
    """Define ``void name(constants, t, y, parameters, out, modes)``.

    y, parameters and out have lanes, and ``is_masked`` so have t and the modes. Unless it is
    ``fused`` with a kernel, it takes sin, exp and the like from the stepper.
    """
    own = width if is_masked else 1
    signature = SIGNATURE[0], (FLOAT, own), *SIGNATURE[2:]
    function = Function(module, name, *signature, linkage="internal" if fused else "")
    constants, t, y, parameters, out, modes = function.arguments
    kind = type_of(FLOAT, width)
    words = {"T": kind, "B": type_of(BOOL, width)}
    words |= {"zero": literal(0, FLOAT, width), "one": literal(1, FLOAT, width)}

    def callee(operation: str, count: int) -> str:
        if operation in _INTRINSICS:
            symbol = f"llvm.{_INTRINSICS[operation]}.{suffix_of(width)}"
        elif fused or operation.startswith(SPECIAL):
            return define_mathematics(module, operation, width, count)
        else:
            symbol = f"plmm_{operation}_1" if operation in FUNCTIONS else LIBRARY[operation]
        module.declare(symbol, kind, [kind] * count)
        return symbol

    def read(operation: str, index: int, name: str) -> str:
        if operation == "time":
            return function.value(t, FLOAT, width).name
        if operation == "mode":
            return function.value(modes.offset(index * own).load(FLOAT, own), FLOAT, width).name
        if operation == "constant" and fused:
            constant = constants.offset(index).load(memory="constants")
            return function.value(constant, FLOAT, width).name
        source = {"constant": constants, "state": y, "parameter": parameters}[operation]
        function.do(_LOAD.format(source.name, index, r=name, **words))
        return name

    names: list[str] = []
    for position, (operation, operands) in enumerate(program.nodes):
        if operation in INPUTS:
            names.append(read(operation, operands[0], f"%n{position}"))
            continue
        values = [names[k] for k in operands]
        if operation in MARKERS or operation == "lookup":
            first = Value(function, values[0], FLOAT, width)
            names.append(first.name if operation in MARKERS else _lookup(constants, first).name)
            continue
        names.append(f"%n{position}")
        if operation in _TEMPLATES:
            function.do(_TEMPLATES[operation].format(*values, r=names[-1], **words))
        else:
            typed = ", ".join(f"{kind} {value}" for value in values)
            function.do(f"{names[-1]} = call {kind} @{callee(operation, len(values))}({typed})")
    for index, position in enumerate(program.outputs):
        place = out.offset(index * width)
        place.store(Value(function, names[position], FLOAT, width))
    is_short = sum(20 if name in FUNCTIONS else 1 for name, _ in program.nodes) <= _MOST_INLINED
    function.close(attributes="alwaysinline" if fused and inline and is_short else "noinline")
