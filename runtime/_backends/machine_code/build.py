"""Write the three kinds of module: the stepper, a traced function, and a fused kernel."""

import copy
import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, get_type_hints

from ..._compiler import function as traced
from ..._compiler import mathematics, refill
from ..._compiler.ir import FLOAT, INT, POINTER, Function, Module, Value
from ..._compiler.masks import MaskedBatch, MaskedFrame
from ..._compiler.translate import Emitter, Frame, call
from ..._compiler.views import Block, StateView, TableView, View, data_of, gather, load_each, unpack
from ..._graph.program import Program
from ..._problem.resets import ROWS
from ..backend import Constants, Routine, has_own_steps, state_of
from . import layout, trampoline
from .model import CompiledModel

_MOST_COPIED = 16  # components
_RARE = ("jacobian", "events", "resets")  # these take one lane at a time, unless masked
Known = Callable[[layout.Lengths], layout.Lengths]  # it puts in those that are known as we write


def stepper(module: Module, entries: Iterable[tuple[str, Routine, int]]) -> None:
    """Each routine at its width, for any method, size and function, and what functions call."""
    for name, routine, width in entries:
        _entry(module, name, routine, width, (), partial(_known, layout.Variant()), {})
    for name in mathematics.FUNCTIONS:
        traced.define_mathematics(module, name, 1, 1 + (name == "power"), exported=True)
    trampoline.define(module)


def variant(module: Module, name: str, routine: Routine, width: int, kind: layout.Variant) -> None:
    """One routine as in the stepper, but with more that it can do."""
    _entry(module, name, routine, width, (), partial(_known, kind), {})


def _known(kind: layout.Variant, lengths: layout.Lengths) -> layout.Lengths:
    extended = lengths.extended._replace(is_extended=kind.is_extended)
    if not kind.has_extras:
        matrix = lengths.matrix._replace(has_mass=False)
        lengths = lengths._replace(resets=0, has_shifts=False, matrix=matrix)
    return lengths._replace(extended=extended)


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
    is_masked = width > 1 and has_own_steps(routine)
    for role, program in programs.items():
        is_rare = role in _RARE
        lanes = width if is_masked else 1 if is_rare else _at_once(module, width, lengths.size)
        traced.define(
            module, role, program, lanes, fused=True, inline=not is_rare, is_masked=is_masked
        )
    if not is_masked:
        return _entry(module, name, routine, width, constants, lambda _: lengths, programs)
    out = MaskedBatch(module, f"{name}.masked", width)
    length = _run(out, routine, 1, constants, lambda _: lengths, programs)
    refill.define(module, name, f"{name}.masked", width, length, 2 * lengths.depth * lengths.size)


def _at_once(module: Module, width: int, size: int) -> int:
    """The lanes of a block that a function takes in one call."""
    return width if size > _MOST_COPIED else min(width, 2 * module.vector_lanes)


def _entry(
    module: Module,
    name: str,
    routine: Routine,
    width: int,
    constants: Constants,
    known: Known,
    programs: dict[str, Program],
) -> None:
    """``void name(memory, settings, first, stop)`` runs the routine on those blocks."""
    out = Function(
        module, f"{name}.block", (POINTER, 1), (POINTER, 1), (INT, 1), linkage="internal"
    )
    _run(out, routine, width, constants, known, programs)
    loop = Function(module, name, (POINTER, 1), (POINTER, 1), (INT, 1), (INT, 1))
    memory, packed, first, stop = loop.arguments
    with loop.count(first, stop) as (index, _, _):
        loop.call(f"{name}.block", None, memory, packed, index)
    loop.close()


def _run(
    out: Function,
    routine: Routine,
    width: int,
    constants: Constants,
    known: Known,
    programs: dict[str, Program],
) -> Any:
    """Write the routine for one block or a masked batch, and return the length of a block."""
    memory, packed, index = out.arguments[:3]
    places, blocks = map(packed.offset, itertools.count()), out.width
    out.is_one_path = width == blocks == 1
    run = partial(call, out, frame=MaskedFrame if blocks > 1 else Frame)
    link = unpack(layout.Link, places, TableView)
    link = link._replace(lengths=known(link.lengths))
    lengths, fields = layout.by_axis(link.lengths, width), layout.fields_with_model(routine)
    if programs:  # which never call Python
        linear = link.linear._replace(given_context=0, adopt_context=0)
        linear = linear._replace(is_grouped=link.lengths.matrix.is_large)
        linear = linear._replace(exact=int("jacobian" in programs))
        link = link._replace(linear=linear, events_callback=0, resets_callback=0)
        offsets = layout.arrange(fields, lengths)
    else:
        # Offsets that LLVM cannot see into make its work on loops several times shorter.
        offsets = [run(int, link.offsets.read(k)) for k in range(len(fields) + 1)]
    start = memory if blocks > 1 else data_of(memory).offset(index * offsets[-1])
    addresses = {field.name: start.offset(offsets[k] * blocks) for k, field in enumerate(fields)}
    model = StateView(CompiledModel, addresses, lengths, blocks, "model.")
    state = StateView(state_of(routine), addresses, lengths, blocks)

    member, modes = model.fields["member"].read().convert(), model.fields["modes"].address
    if blocks > 1:
        block = Block(blocks, index.load(INT, blocks), out.value(1), member)
    else:
        block = Block(width, index * width, run(min, link.lanes - index * width, width), member)
    model.extras |= _primitives(out, link, block, modes, programs)
    if programs:
        model.extras |= _direct_calls(out, link, block, modes, programs)
    base = copy.copy(model)
    model.extras["base"] = base
    base.extras = model.extras | {"link": link._replace(lengths=link.lengths.of_base)}

    def table(address: Value, columns: Value, by_member: bool) -> TableView:
        return TableView(address, columns, link.lengths.size, block, by_member)

    hints, names = get_type_hints(routine), list(inspect.signature(routine).parameters)
    settings = [unpack(hints[name], places, table) for name in names[2:]]
    run(routine, model, state, *constants, *settings[len(constants) :])
    out.close(attributes="noinline")
    return offsets[-1]


def _primitives(
    out: Function, link: Any, block: Block, modes: Value, programs: dict[str, Program]
) -> dict[str, Any]:
    """What `CompiledModel` cannot say in Python."""

    def call_pointer(function: Any, context: Value, t: Any, y: View, lane: Any, f: View) -> None:
        parameters = link.parameters.at(block.member.lane(lane) * link.parameter_stride)
        operands = (out.value(t, FLOAT), y.address, parameters.address, f.address, modes)
        callee = function if isinstance(function, str) else out.value(function, POINTER)
        out.call(callee, None, out.value(context, POINTER), *operands)

    def call_rare(name: str, pointer: Any, context: Value, *operands: Any) -> None:
        """A fused kernel must not name a function that it lacks: it would then link to none."""
        if name in programs or not programs:
            call_pointer(name if programs else pointer, context, *operands)

    def call_python(context: Any, t: Any, y: View, lane: Any, result: View) -> None:
        number = out.variable(FLOAT)
        number.store(out.value(block.first + lane, FLOAT))
        operands = (out.value(t, FLOAT), y.address, number, result.address, modes)
        trampoline = out.value(link.trampoline, POINTER)
        out.call(trampoline, None, out.value(out.value(context), POINTER), *operands)

    def draw_for(counters: Value, batch: Value, normals: View, c: Any) -> None:
        rows = normals.at(0, c)._replace(strides=normals.strides[:1])
        mathematics.normals(counters, batch, [link.key_low, link.key_high], rows)

    functions, linear = link.functions, link.linear
    return {
        "link": link,
        "width": block.width,
        "count": block.used,
        "splat": Emitter(lambda value: out.value(value, FLOAT, block.width)),
        "lane_of": Emitter(lambda values, lane: values.lane(lane)),
        "call_pointer": Emitter(call_pointer),
        "call_exact": Emitter(partial(call_rare, "jacobian", linear.exact, linear.exact_context)),
        "call_events": Emitter(
            partial(call_rare, "events", functions.events, functions.events_context)
        ),
        "call_resets": Emitter(
            partial(call_rare, "resets", functions.resets, functions.resets_context)
        ),
        "call_python": Emitter(call_python),
        "draw_for": Emitter(draw_for),
    }


def _each(out: Function, count: int) -> Iterator[Any]:
    """The indices one by one, or if they are many, the counter of a loop."""
    if count <= _MOST_COPIED:
        yield from range(count)
    else:
        with out.count(0, count, is_rolled=True) as (index, _, _):
            yield index


def _direct_calls(
    out: Function, link: Any, block: Block, modes: Value, programs: dict[str, Program]
) -> dict[str, Emitter]:
    """The model's functions as calls of the module's own functions, on all lanes."""
    used = sorted({k for program in programs.values() for k in program.parameters()})
    is_masked, size, count = (
        isinstance(out, MaskedBatch),
        link.lengths.size,
        max(used, default=0) + 1,
    )
    width = block.width if is_masked else _at_once(out.module, block.width, size)
    parameters, rows = out.variable(FLOAT, block.width, count), block.member * link.parameter_stride
    for k in used:
        column = link.parameters.at(k).address
        values = load_each(column.offset(rows)) if is_masked else gather(column, rows)
        for lane in range(0, block.width, width):
            parameters.offset(lane * count + k * width).store(values.lanes(lane, width))

    def direct(name: str, context: Value, t: Any, y: View, f: View, rows: int = 1) -> None:
        if name not in programs:
            return
        time, outputs = out.value(t, FLOAT, width if is_masked else 1), len(programs[name].outputs)
        call_with = partial(out.call, name, None, out.value(context, POINTER), time)
        if not is_masked and size > _MOST_COPIED:
            call_with(y.address, parameters, f.address, modes)
            return
        # Copies can be masked, and leave LLVM free to keep the state in registers.
        given, found = (out.variable(FLOAT, width, n) for n in (rows * size, outputs))
        with out.slices(block.width, width) as lane:
            inputs = y.lanes(lane, width)._replace(strides=y.strides[-1:])
            for c in _each(out, rows * size):
                given.offset(c * width).store(inputs.read(c))
            call_with(given, parameters.offset(lane * count), found, modes)
            entries = f.lanes(lane, width)._replace(strides=f.strides[-1:])
            for k in _each(out, outputs):
                entries.write(found.offset(k * width).load(FLOAT, width), k)

    def jacobian(t: Any, y: View, lanes: Value, columns: View) -> None:
        direct("jacobian", link.linear.exact_context, t, y, columns)

    def events(t: Value, y: View, wanted: View, values: View) -> None:
        direct("events", link.functions.events_context, t, y, values)

    def resets(t: Any, given: View, found: View) -> None:
        direct("resets", link.functions.resets_context, t, given, found, ROWS)

    context = link.functions.fun_context
    rare: dict[str, Any] = {"jacobian": jacobian, "events": events, "evaluate_reset": resets}
    return {
        "evaluate_fun": Emitter(partial(direct, "fun", context)),
        "evaluate_partials": Emitter(partial(direct, "partials", context)),
        "evaluate_guards": Emitter(partial(direct, "guards", context)),
        "jumps": Emitter(partial(direct, "jumps", context)),
        "alpha": Emitter(partial(direct, "alpha", link.functions.alpha_context)),
        **{name: Emitter(function) for name, function in rare.items() if is_masked},
    }
