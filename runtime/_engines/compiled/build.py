"""Write the three kinds of module: the stepper, a traced function, and a fused kernel."""

import inspect
import itertools
from collections.abc import Iterable
from typing import Any, get_type_hints

from ..._trace.program import Program
from ..engine import Constants, Routine, state_of
from . import function as traced
from . import layout, mathematics, trampoline
from .ir import FLOAT, INT, POINTER, Function, Module, Value
from .model import CompiledModel
from .translate import Emitter, call
from .views import Block, StateView, TableView, View, data_of, gather, unpack


def stepper(module: Module, entries: Iterable[tuple[str, Routine, int]]) -> None:
    """Each routine at its width, for any method, size and function, and what functions call."""
    for name, routine, width in entries:
        _entry(module, name, routine, width, (), {})
    for name in mathematics.FUNCTIONS:
        traced.define_mathematics(module, name, 1, exported=True)
    trampoline.define(module)


def functions(module: Module, programs: dict[str, Program]) -> None:
    """Traced functions for the stepper to call."""
    for name, program in programs.items():
        traced.define(module, name, program, 1, fused=False)


def fused(
    module: Module,
    name: str,
    routine: Routine,
    width: int,
    constants: Constants,
    lengths: layout.Lengths,
    programs: dict[str, Program],
) -> None:
    """One routine, with its constants, lengths and functions written into it."""
    for role, program in programs.items():
        is_rare = role == "jacobian"  # and so is called for one lane at a time
        traced.define(
            module, role, program, 1 if is_rare else width, fused=True, inline=not is_rare
        )
    _entry(module, name, routine, width, constants, {"lengths": lengths}, programs)


def _entry(
    module: Module,
    name: str,
    routine: Routine,
    width: int,
    constants: Constants,
    known: dict[str, Any],
    programs: dict[str, Program] | None = None,
) -> None:
    """``void name(memory, settings, first, stop)`` runs the routine on those blocks."""
    out = Function(
        module, f"{name}.block", (POINTER, 1), (POINTER, 1), (INT, 1), linkage="internal"
    )
    memory, packed, index = out.arguments
    places = map(packed.offset, itertools.count())
    link = unpack(layout.Link, places, TableView)._replace(**known)
    if programs:  # which never call Python
        linear = link.linear._replace(is_grouped=False, given_context=0, adopt_context=0)
        link = link._replace(linear=linear._replace(exact=int("jacobian" in programs)))
    lengths = layout.by_axis(link.lengths, width)
    fields = layout.fields_with_model(routine)
    if programs:
        offsets = layout.arrange(fields, lengths)
    else:
        # Offsets that LLVM cannot see into make its work on loops several times shorter.
        offsets = [call(out, int, link.offsets.read(k)) for k in range(len(fields) + 1)]
    start = data_of(memory).offset(index * offsets[-1])
    addresses = {field.name: start.offset(offsets[k]) for k, field in enumerate(fields)}
    model = StateView(CompiledModel, addresses, lengths, "model.")
    state = StateView(state_of(routine), addresses, lengths)

    count = call(out, min, link.lanes - index * width, width)
    block = Block(width, index * width, count, model.fields["member"].read().convert())
    modes = model.fields["modes"].address
    model.extras |= _primitives(out, link, block, modes, is_fused=bool(programs))
    if programs:
        model.extras |= _direct_calls(out, link, block, modes, programs)

    def table(address: Value, columns: Value, by_member: bool) -> TableView:
        return TableView(address, columns, link.lengths.size, block, by_member)

    hints, names = get_type_hints(routine), list(inspect.signature(routine).parameters)
    settings = [unpack(hints[name], places, table) for name in names[2:]]
    call(out, routine, model, state, *constants, *settings[len(constants) :])
    out.close(attributes="noinline")

    loop = Function(module, name, (POINTER, 1), (POINTER, 1), (INT, 1), (INT, 1))
    memory, packed, first, stop = loop.arguments
    with loop.count(first, stop) as (index, _, _):
        loop.call(f"{name}.block", None, memory, packed, index)
    loop.close()


def _primitives(
    out: Function, link: Any, block: Block, modes: Value, *, is_fused: bool
) -> dict[str, Any]:
    """What `CompiledModel` cannot say in Python."""

    def call_pointer(function: Any, context: Value, t: Any, y: View, lane: Any, f: View) -> None:
        parameters = link.parameters.at(block.member.lane(lane) * link.parameter_stride)
        operands = (out.value(t, FLOAT), y.address, parameters.address, f.address, modes)
        callee = function if isinstance(function, str) else out.value(function, POINTER)
        out.call(callee, None, out.value(context, POINTER), *operands)

    def call_exact(t: Any, y: View, lane: Any, columns: View) -> None:
        function = "jacobian" if is_fused else link.linear.exact
        call_pointer(function, link.linear.exact_context, t, y, lane, columns)

    def call_python(context: Any, t: Any, y: View, lane: Any, result: View) -> None:
        number = out.variable(FLOAT)
        number.store(out.value(block.first + lane, FLOAT))
        operands = (out.value(t, FLOAT), y.address, number, result.address, modes)
        trampoline = out.value(link.linear.trampoline, POINTER)
        out.call(trampoline, None, out.value(out.value(context), POINTER), *operands)

    def normals_of(counters: Value, batch: Value) -> tuple[Value, ...]:
        return mathematics.normals(counters, batch, [link.key_low, link.key_high])

    return {
        "link": link,
        "width": block.width,
        "count": block.used,
        "splat": Emitter(lambda value: out.value(value, FLOAT, block.width)),
        "lane_of": Emitter(lambda values, lane: values.lane(lane)),
        "call_pointer": Emitter(call_pointer),
        "call_exact": Emitter(call_exact),
        "call_python": Emitter(call_python),
        "normals_of": Emitter(normals_of),
    }


def _direct_calls(
    out: Function, link: Any, block: Block, modes: Value, programs: dict[str, Program]
) -> dict[str, Emitter]:
    """The model's functions as calls of the module's own functions, on all lanes."""
    used = sorted(
        {k[0] for p in programs.values() for operation, k in p.nodes if operation == "parameter"}
    )
    parameters = out.variable(FLOAT, block.width, max(used, default=0) + 1)
    for k in used:
        values = gather(link.parameters.at(k).address, block.member * link.parameter_stride)
        parameters.offset(k * block.width).store(values)

    def direct(name: str, context: Value) -> Emitter:
        def emit(t: Any, y: View, f: View) -> None:
            operands = (out.value(t, FLOAT), y.address, parameters, f.address, modes)
            if name in programs:
                out.call(name, None, out.value(context, POINTER), *operands)

        return Emitter(emit)

    return {
        "evaluate": direct("fun", link.fun_context),
        "evaluate_guards": direct("guards", link.fun_context),
        "alpha": direct("alpha", link.alpha_context),
    }
