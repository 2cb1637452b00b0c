"""The loop that keeps a masked batch busy: a lane whose block is done takes the next one."""

from .ir import INT, POINTER, Function, Module, Value
from .views import data_of


def define(module: Module, name: str, kernel: str, width: int, length: int, margin: int) -> None:
    """``void name(memory, settings, first, stop)``, for blocks of that many words.

    Lanes outside a mask may read that ``margin`` beyond their state.
    """
    out = Function(module, name, (POINTER, 1), (POINTER, 1), (INT, 1), (INT, 1))
    array, packed, first, stop = out.arguments
    memory = data_of(array)
    work = out.variable(INT, width, length + 2 * margin).offset(margin * width)
    blocks, going_on, is_own = (out.variable(INT, width) for _ in range(3))
    for flags in (going_on, is_own):
        flags.store(out.value(0, INT, width))
    upcoming, busy_lane, beat = (out.variable(INT) for _ in range(3))
    upcoming.store(first)
    beat.store(out.value(0))

    def copy(source: Value, source_stride: int, target: Value, target_stride: int) -> None:
        with out.count(0, length) as (k, _, _):
            target.offset(k * target_stride).store(source.offset(k * source_stride).load(INT))

    def is_set(flags: Value, lane: Value) -> Value:
        return flags.offset(lane).load(INT).compare("!=", 0)

    start, run, after = out.label(), out.label(), out.label()
    out.jump(start)
    out.begin(start)
    busy_lane.store(out.value(-1))
    with out.count(0, width) as (lane, _, _):
        with out.when(~is_set(going_on, lane)):
            with out.when(is_set(is_own, lane)):
                copy(
                    work.offset(lane),
                    width,
                    memory.offset(blocks.offset(lane).load(INT) * length),
                    1,
                )
            block = upcoming.load(INT)
            is_own.offset(lane).store(out.value(block.compare("<", stop), INT))
            with out.when(is_set(is_own, lane)):
                copy(memory.offset(block * length), 1, work.offset(lane), width)
                blocks.offset(lane).store(block)
                upcoming.store(block + 1)
        with out.when(is_set(is_own, lane)):
            busy_lane.store(lane)
    twin = busy_lane.load(INT)
    out.branch(twin.compare("<", 0), after, run)

    # An idle lane repeats a busy one. That does no harm, and spares the kernel a mask.
    out.begin(run)
    with (
        out.count(0, width) as (lane, _, _),
        out.when(~(is_set(going_on, lane) | is_set(is_own, lane))),
    ):
        copy(work.offset(twin), width, work.offset(lane), width)
        blocks.offset(lane).store(blocks.offset(twin).load(INT))
    out.call(kernel, None, work, packed, blocks, going_on, beat)
    out.jump(start)
    out.begin(after)
    out.close()
