"""Translate a routine for a masked batch: each lane follows its own branches, under a mask.

A loop runs while any lane needs it, and its counter stays common to all. A lane computes just what
it would alone, to the last bit.

A mask is a vector of integers, -1 or 0. Without AVX-512, LLVM spends more time on packing and
unpacking vectors of truth values than on arithmetic, so it must not see that they are such.
"""

import ast
import inspect
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from types import FunctionType
from typing import Any

from .._kernels import state as basics
from .built_ins import Range
from .ir import BOOL, INT, POINTER, Function, Module, Value, kind_of
from .translate import Frame, Variable, call, leaves
from .views import View

_CHEAP = ("abs", "min", "max", "int", "float", "len")
_SHORT, _FEW = 16, 6  # rounds of a loop that is written out, and that fits in the registers
_FAR = 2**30  # beyond any counter


class MaskedBatch(Function):
    """``name(work, settings, blocks, going_on, beat)``. The third and fourth are by lane."""

    def __init__(self, module: Module, name: str, width: int) -> None:
        super().__init__(module, name, *[(POINTER, 1)] * 5, linkage="internal")
        self.width = width
        self._masks: dict[str, Value] = {}  # by the name of the truth value that each has given

    def truth_of(self, mask: Value) -> Value:
        truth = mask.opaque().compare("<", 0)
        self._masks[truth.name] = mask
        return truth

    def mask_of(self, condition: Any) -> Value:
        truth = self.value(condition, BOOL, self.width)
        known = self._masks.get(truth.name)
        return truth.cast("sext", INT).opaque() if known is None else known

    def within_mask(self, condition: Any) -> Value:
        """The lanes of the mask in which the condition holds."""
        mask = self.value(-1, INT, self.width) if self.mask is None else self.mask
        if condition is True:
            return mask
        return self.mask_of(condition) & mask

    def barrier(self) -> None:
        """Have LLVM load the state anew, where it would else spill copies of it to the stack."""
        self.do('fence syncscope("singlethread") seq_cst')

    def without(self, *sets: "_Lanes") -> Value:
        mask = self.within_mask(True)
        for lanes in sets:
            mask &= lanes.read() ^ -1
        return mask

    @contextmanager
    def masked(self, mask: Value | None, *, may_skip: bool = False) -> Iterator[None]:
        outer, self.mask = self.mask, mask
        with self.when(_any(mask)) if may_skip and mask is not None else nullcontext():
            yield
        self.mask = outer


class _Lanes:
    """A set of lanes, such as those that have returned."""

    def __init__(self, out: MaskedBatch) -> None:
        self._out, self._address = out, out.variable(INT, out.width)
        self._address.store(out.value(0, INT, out.width))

    def read(self) -> Value:
        return self._address.load(INT, self._out.width)

    def set(self, mask: Value) -> None:
        self._address.store(mask)

    def add(self, condition: Any = True) -> None:
        self._address.store(self.read() | self._out.within_mask(condition))


def _any(mask: Value) -> Value:
    return mask.compare("<", 0).any()


def _is_costly(*nodes: ast.AST) -> bool:
    """Whether it is worth a branch to skip this code when no lane needs it."""
    return any(
        isinstance(node, ast.For | ast.While | ast.Subscript)
        or (isinstance(node, ast.Call) and getattr(node.func, "id", None) not in _CHEAP)
        for each in nodes
        for node in ast.walk(each)
    )


def _varies(value: Any) -> bool:
    return isinstance(value, Value) and value.width > 1


class MaskedFrame(Frame):
    """``return``, ``break`` and ``continue`` jump nowhere. They take lanes out of the mask."""

    _out: MaskedBatch

    def __init__(
        self, out: MaskedBatch, function: FunctionType, arguments: tuple[Any, ...]
    ) -> None:
        self._entry, self._returned = out.mask, _Lanes(out)
        self._returned_true = _Lanes(out)  # made here, since the first return may be skipped
        self._left: list[tuple[_Lanes, _Lanes]] = []  # by loop: continued and broken
        self._returns = self._leaves = 0  # statements so far
        super().__init__(out, function, arguments)

    def run(self) -> Any:
        self._whole_body()
        if isinstance(self._result, _Lanes):
            return self._out.truth_of(self._result.read())
        return self._result.read() if isinstance(self._result, Variable) else self._result

    def _call(self, callee: Any, *arguments: Any) -> Any:
        if callee in (basics.only, basics.anywhere):  # each block has one path
            return arguments[0]
        if getattr(callee, "is_table", False):
            return self._fill_table(callee, arguments)
        if getattr(callee, "is_usual", False) and self._out.mask is not None:
            is_partial = _any(self._out.mask ^ -1)
            for applies, mask in ((is_partial, self._out.mask), (~is_partial, None)):
                with self._out.when(applies), self._out.masked(mask):
                    super()._call(callee, *arguments)
            return None
        if callee is basics.or_all:
            return arguments[1]
        return super()._call(callee, *arguments)

    def _fill_table(self, recurrence: FunctionType, arguments: tuple[Any, ...]) -> None:
        """For one vector register's lanes at a time, so that the table fits in the registers."""
        out, names = self._out, inspect.signature(recurrence).parameters
        given = dict(zip(names, arguments, strict=True), count=arguments[-1].length)
        width, whole = min(out.module.vector_lanes, out.width), out.width
        with out.masked(None):
            for first in range(0, whole, width):
                parts, out.width = [_part(x, first, width) for x in given.values()], width
                call(out, recurrence, *parts, frame=_UnrolledFrame)
                out.barrier()
        out.width = whole

    def _bind(self, name: str, value: Any) -> None:
        # Lanes that did not enter this call never read its names.
        with self._out.masked(None if self._out.mask is self._entry else self._out.mask):
            super()._bind(name, value)

    def _statements(self, body: list[ast.stmt]) -> bool:
        for k, statement in enumerate(body):
            earlier, rest = self._leaves, body[k + 1 :]
            if super()._statements([statement]):
                return True
            if self._leaves > earlier and rest:
                mask = self._out.without(self._returned, *(self._left[-1] if self._left else ()))
                with self._out.masked(mask, may_skip=_is_costly(*rest)):
                    return self._nested(rest)
        return False

    def _leave_loop(self, is_break: bool) -> bool:
        self._left[-1][is_break].add()
        self._leaves += 1
        return True

    def _return(self, value: Any) -> bool:
        if self._depth == self._returns == 0:
            self._result = value
            return True
        if self._returns_a_number(value) and kind_of(value) == BOOL:
            self._result = self._result or self._returned_true
            if value is not False:
                self._result.add(value)
        elif value is not None:
            self._result = self._result or Variable(self._out, value, self._out.width)
            self._result.write(value)
        self._returned.add()
        self._returns, self._leaves = self._returns + 1, self._leaves + 1
        return True

    def _if(self, condition: Any, body: list[ast.stmt], otherwise: list[ast.stmt]) -> bool:
        if not _varies(condition):
            return super()._if(condition, body, otherwise)
        out, has_left = self._out, True
        holds = out.within_mask(condition)
        for mask, statements in ((holds, body), (holds ^ out.within_mask(True), otherwise)):
            with out.masked(mask, may_skip=_is_costly(*statements)):
                has_left &= self._nested(statements)
        return has_left

    def _short_circuit(self, operands: list[ast.expr], decisive: bool) -> Any:
        out, first = self._out, self._truth(operands[0])
        if len(operands) == 1 or first is decisive:
            return first
        if not isinstance(first, Value):
            return self._short_circuit(operands[1:], decisive)
        holds, has_first = _Lanes(out), out.mask_of(first)
        needed = out.within_mask(True) & (has_first ^ -1 if decisive else has_first)
        with out.masked(needed, may_skip=_is_costly(*operands[1:])):
            rest = self._short_circuit(operands[1:], decisive)
            holds.set(out.mask_of(rest))
        if not isinstance(rest, Value):
            return decisive if rest is decisive else first
        return out.truth_of(has_first | holds.read() if decisive else has_first & holds.read())

    def _for(self, name: str, source: Range, body: list[ast.stmt]) -> None:
        out, (start, stop, step, *_) = self._out, source
        may_leave = leaves(body)
        if not (may_leave or _varies(start) or _varies(stop)):
            is_short = (
                isinstance(start, int) and isinstance(stop, int) and abs(stop - start) <= _SHORT
            )
            if is_short and not any(isinstance(x, ast.For | ast.Call) for x in _walk(body)):
                if abs(stop - start) > _FEW:
                    out.barrier()
                return self._unroll(name, source, body)
            return super()._for(name, source, body)
        broken = _Lanes(out)
        first = self._extreme(start, -step) if _varies(start) else start
        with out.count(first, step * _FAR if _varies(stop) else stop, step) as (index, _, after):
            self._names[name] = index
            live = out.without(broken, self._returned) if may_leave else out.within_mask(True)
            if _varies(stop):
                live &= index.compare("<" if step > 0 else ">", stop).cast("sext", INT).opaque()
            if may_leave or _varies(stop):
                self._unless_empty(live, after)
            if _varies(start):
                is_begun = index.compare(">" if step > 0 else "<", start - step)
                live &= is_begun.cast("sext", INT).opaque()
            self._iteration(live, broken, body)

    def _extreme(self, values: Value, sign: int) -> Value:
        """The largest within the mask, or for a negative sign the least."""
        out = self._out
        short = (
            out.within_mask(True).compare("<", 0).select(values, -sign * _FAR).cast("trunc", "i32")
        )
        name = f"llvm.vector.reduce.{'smax' if sign > 0 else 'smin'}.v{out.width}i32"
        extreme: Value = out.call(name, "i32", short).cast("sext", INT)
        return extreme

    def _while(self, test: ast.expr, body: list[ast.stmt]) -> None:
        out, broken = self._out, _Lanes(self._out)
        start, after = out.label(), out.label()
        out.jump(start)
        out.begin(start)
        if isinstance(test, ast.Call) and self._evaluate(test.func) is basics.together:
            live = self._keep_time(after, *map(self._evaluate, test.args))
        else:
            with out.masked(out.without(broken, self._returned)):
                condition = out.value(self._truth(test), BOOL, out.width)
                live = out.within_mask(condition)
                broken.add(~condition)
            self._unless_empty(live, after)
        self._iteration(live, broken, body)
        out.jump(start)
        out.begin(after)

    def _keep_time(self, after: str, condition: Value, beats: Value, period: int) -> Value:
        """The lanes that take this round of `together`."""
        out, (going_on, beat) = self._out, self._out.arguments[3:]
        going_on.store(out.mask_of(condition))
        inside = out.label()
        out.branch(_any(out.mask_of(condition) ^ -1), after, inside)
        out.begin(inside)
        now = beat.load(INT)
        beat.store(now.compare("==", period - 1).select(0, now + 1))
        return out.within_mask(beats.compare("==", now))

    def _unless_empty(self, mask: Value, otherwise: str) -> None:
        inside = self._out.label()
        self._out.branch(_any(mask), inside, otherwise)
        self._out.begin(inside)

    def _iteration(self, mask: Value | None, broken: _Lanes, body: list[ast.stmt]) -> None:
        earlier, returns = self._leaves, self._returns
        self._left.append((_Lanes(self._out), broken))
        with self._out.masked(mask):
            self._nested(body)
        self._left.pop()
        self._leaves = earlier + self._returns - returns


class _UnrolledFrame(MaskedFrame):
    def _for(self, name: str, source: Range, body: list[ast.stmt]) -> None:
        self._unroll(name, source, body)


def _part(value: Any, first: int, width: int) -> Any:
    return value.lanes(first, width) if isinstance(value, View) or _varies(value) else value


def _walk(body: list[ast.stmt]) -> Iterator[ast.AST]:
    return (node for statement in body for node in ast.walk(statement))
