"""Translate the part of Python that `_kernels.state` describes into LLVM's language.

The translator walks a function's syntax tree as an interpreter would. What it knows as a Python
object it computes at once, and an operation on a `Value` emits an instruction. So a branch on known
settings leaves no code, and every call is written out in place.

``a * b + c`` becomes one multiply-add exactly where the source spells it so. LLVM fuses nothing
else, which is why the stepper and a fused kernel agree to the last bit.

Whatever would mean something else in machine code than in Python raises `Untranslatable`.
"""

import ast
import builtins
import inspect
import operator
from collections import Counter
from collections.abc import Callable
from functools import cache
from types import FunctionType, MethodType
from typing import Any, NamedTuple

from .._problem.extended import VECTOR
from .built_ins import BUILT_IN, Range
from .ir import BOOL, FLOAT, Function, Untranslatable, Value, kind_of
from .source import text_of
from .views import Several, StateView, TableView, View, constant_view

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.LShift: operator.lshift,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
}
_RELATIONS: dict[type, tuple[str, Callable[[Any, Any], bool]]] = {
    ast.Lt: ("<", operator.lt),
    ast.LtE: ("<=", operator.le),
    ast.Gt: (">", operator.gt),
    ast.GtE: (">=", operator.ge),
    ast.Eq: ("==", operator.eq),
    ast.NotEq: ("!=", operator.ne),
    ast.Is: ("", operator.is_),
    ast.IsNot: ("", operator.is_not),
}


class Emitter(NamedTuple):
    """A function that writes code itself, so it is called and not translated."""

    emit: Callable[..., Any]


class Variable:
    """A number on the stack. Its first value fixes its type."""

    def __init__(self, function: Function, first: Any, width: int = 1) -> None:
        self._like = function.value(first, width=max(getattr(first, "width", 1), width))
        self._address = function.variable(self._like.kind, self._like.width)

    def read(self) -> Value:
        return self._address.load(self._like.kind, self._like.width)

    def write(self, value: Any) -> None:
        self._address.update(self._like.like(value))


class _TruthValue(ast.expr):
    """An operand of ``and`` or ``or`` whose result is used as a value, and not as a test."""

    _fields = ("operand",)
    operand: ast.expr


def leaves(body: list[ast.stmt]) -> bool:
    """Whether those statements hold a ``break``, ``continue`` or ``return``."""
    jumps = ast.Break | ast.Continue | ast.Return
    return any(isinstance(node, jumps) for statement in body for node in ast.walk(statement))


def is_number(value: Any) -> bool:
    return isinstance(value, Value | int | float)


@cache
def _parse(function: FunctionType) -> tuple[list[ast.stmt], frozenset[str]]:
    """The function's body, and the names that it assigns more than once."""
    source = text_of(function)
    tree = ast.parse(f"if True:\n{source}" if source[0].isspace() else source).body[0]
    definition = tree.body[0] if isinstance(tree, ast.If) else tree
    assert isinstance(definition, ast.FunctionDef)
    counts = Counter(argument.arg for argument in definition.args.args)
    for node in ast.walk(definition):
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            counts[node.id] += 1
    return definition.body, frozenset(name for name, count in counts.items() if count > 1)


def call(out: Function, callee: Any, *arguments: Any, frame: Callable[..., "Frame"]) -> Any:
    """Write the code of a call, and return its result."""
    if isinstance(callee, MethodType):
        return call(out, callee.__func__, callee.__self__, *arguments, frame=frame)
    if isinstance(callee, Emitter):
        return callee.emit(*arguments)
    if callee in BUILT_IN:
        return BUILT_IN[callee](out, *arguments)
    if isinstance(callee, FunctionType):
        return frame(out, callee, arguments).run()
    if not hasattr(callee, "_fields"):
        raise Untranslatable(f"a call of {callee}")
    return callee(*arguments)  # a named tuple


class Frame:
    """One call of a function."""

    def __init__(self, out: Function, function: FunctionType, arguments: tuple[Any, ...]) -> None:
        self._out, self._function = out, function
        self._body, self._reassigned = _parse(function)
        self._names: dict[str, Any] = {}
        self._loops: list[tuple[str, str]] = []  # where to continue, and where to break
        self._depth = 0  # of the branches and loops that are decided when the code runs
        self._width = out.width  # of new variables, at least
        self._exit: str | None = None
        self._result: Any = None
        self._outer: dict[str, Any] = {}  # the names from before the innermost of those
        bound = inspect.signature(function).bind(*arguments)
        bound.apply_defaults()
        for name, value in bound.arguments.items():
            self._bind(name, value)

    def run(self) -> Any:
        self._whole_body()
        if self._exit is None:
            return self._result
        self._out.jump(self._exit)
        self._out.begin(self._exit)
        return self._result and self._result.read()

    def _whole_body(self) -> None:
        if not self._statements(self._body) and self._result is not None:
            raise Untranslatable(f"{self._function.__name__} does not always return a value")

    def _call(self, callee: Any, *arguments: Any) -> Any:
        return call(self._out, callee, *arguments, frame=type(self))

    # Statements. Each returns whether control never reaches the next one.

    def _statements(self, body: list[ast.stmt]) -> bool:
        for statement in body:
            try:
                if self._statement(statement):
                    return True
            except Exception as error:
                line = self._function.__code__.co_firstlineno + statement.lineno - 1
                error.add_note(f"translating {self._function.__qualname__}, near line {line}")
                raise
        return False

    def _statement(self, node: ast.stmt) -> bool:
        match node:
            case ast.Expr(value):
                self._evaluate(value)
            case ast.Assign([target], value) | ast.AnnAssign(target, _, ast.expr() as value):
                self._assign(target, self._evaluate(value))
            case ast.AugAssign(target, operation, value):
                self._assign(target, self._evaluate(ast.BinOp(target, operation, value)))
            case ast.If(test, body, otherwise):
                return self._if(self._truth(test), body, otherwise)
            case ast.For(ast.Name(name), source, body, []):
                rounds = self._evaluate(source)
                if not isinstance(rounds, Range):
                    raise Untranslatable(f"a loop over {ast.unparse(source)}, which is no range")
                if rounds.is_unrolled and leaves(body):
                    raise Untranslatable("an unrolled loop cannot be left early")
                self._check_rebinding(name)
                self._for(name, rounds, body)
                self._names.pop(name, None)
            case ast.While(test, body, []):
                self._while(test, body)
            case ast.Continue() | ast.Break():
                return self._leave_loop(isinstance(node, ast.Break))
            case ast.Return(value):
                return self._return(value and self._evaluate(value))
            case _:
                raise Untranslatable(f"this form of statement: {ast.unparse(node)}")
        return False

    def _nested(self, body: list[ast.stmt]) -> bool:
        """Statements that may or may not run. Of the names that they bind, only variables last."""
        outer, self._outer = self._outer, dict(self._names)
        self._depth += 1
        has_left = self._statements(body)
        self._depth -= 1
        variables = {name: x for name, x in self._names.items() if isinstance(x, Variable)}
        self._names, self._outer = self._outer | variables, outer
        return has_left

    def _leave_loop(self, is_break: bool) -> bool:
        return self._leave(self._loops[-1][is_break])

    def _leave(self, label: str) -> bool:
        self._out.jump(label)
        self._out.begin(self._out.label())  # never reached
        return True

    def _return(self, value: Any) -> bool:
        if self._depth == 0 and self._exit is None:
            self._result = value
            return True
        self._exit = self._exit or self._out.label()
        if self._returns_a_number(value):
            self._result = self._result or Variable(self._out, value)
            self._result.write(value)
        return self._leave(self._exit)

    def _returns_a_number(self, value: Any) -> bool:
        """Check one of several ``return`` statements."""
        if value is not None and not is_number(value):
            raise Untranslatable("only a number can be returned from a branch or a loop")
        return value is not None

    def _if(self, condition: Any, body: list[ast.stmt], otherwise: list[ast.stmt]) -> bool:
        if not isinstance(condition, Value):
            return self._statements(body if condition else otherwise)
        out = self._out
        labels, after, has_left = (out.label(), out.label()), out.label(), True
        out.branch(condition, *labels)
        for label, statements in zip(labels, (body, otherwise), strict=True):
            out.begin(label)
            has_left &= self._nested(statements)
            out.jump(after)
        out.begin(after)
        return has_left

    def _for(self, name: str, source: Range, body: list[ast.stmt]) -> None:
        if source.is_unrolled and not any(isinstance(end, Value) for end in source):
            return self._unroll(name, source, body)
        if source.is_apart and self._out.is_one_path:
            source = source._replace(start=self._several_at_once(name, source.stop, body))
            if source.is_whole:
                return None
        with self._out.count(*source[:3]) as (self._names[name], onward, after):
            self._loops.append((onward, after))
            self._nested(body)
            self._loops.pop()

    def _several_at_once(self, name: str, stop: Any, body: list[ast.stmt]) -> Any:
        """As many rounds as fill whole vectors. Returns their number."""
        outer, self._width = dict(self._names), VECTOR
        rounds = stop - stop % VECTOR
        with self._out.count(0, rounds, VECTOR) as (first, _, _):
            self._names[name] = Several(first, VECTOR)
            self._nested(body)
        self._names, self._width = outer, self._out.width
        return rounds

    def _unroll(self, name: str, source: Range, body: list[ast.stmt]) -> None:
        for self._names[name] in range(*source[:3]):
            self._statements(body)

    def _while(self, test: ast.expr, body: list[ast.stmt]) -> None:
        out = self._out
        start, inside, after = out.label(), out.label(), out.label()
        out.jump(start)
        out.begin(start)
        out.branch(out.value(self._truth(test)), inside, after)
        out.begin(inside)
        self._loops.append((start, after))
        self._nested(body)
        self._loops.pop()
        out.jump(start)
        out.begin(after)

    def _bind(self, name: str, value: Any) -> None:
        if name not in self._reassigned or not is_number(value):
            self._check_rebinding(name)
            self._names[name] = value
            return
        if not isinstance(self._names.get(name), Variable):
            self._check_rebinding(name)
            self._names[name] = Variable(self._out, value, self._width)
        self._names[name].write(value)

    def _check_rebinding(self, name: str) -> None:
        if name in self._outer:
            raise Untranslatable(f"{name} is rebound in a branch or a loop, but is no variable")

    def _assign(self, target: ast.expr, value: Any) -> None:
        match target:
            case ast.Name(name):
                self._bind(name, value)
            case ast.Tuple(targets):
                for part, item in zip(targets, value, strict=True):
                    self._assign(part, item)
            case ast.Attribute(owner, name):
                self._evaluate(owner).fields[name].write(value)
            case ast.Subscript(owner, index):
                self._evaluate(owner).write(value, *self._indices(index))
            case _:
                raise Untranslatable(f"an assignment to {ast.unparse(target)}")

    # Expressions.

    def _evaluate(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return self._look_up(name)
            case ast.Tuple(items):
                return tuple(map(self._evaluate, items))
            case ast.Attribute(owner, name):
                return self._attribute(self._evaluate(owner), name)
            case ast.Subscript(owner, index):
                return self._item(self._evaluate(owner), self._indices(index))
            case ast.Call(callee, arguments, []):
                return self._call(self._evaluate(callee), *map(self._evaluate, arguments))
            case ast.BinOp(left, operation, right) if type(operation) in _OPERATORS:
                return self._arithmetic(left, operation, right)
            case ast.UnaryOp(ast.Not(), operand):
                truth = self._truth(operand)
                return ~truth if isinstance(truth, Value) else not truth
            case ast.UnaryOp(operation, operand) if type(operation) in _OPERATORS:
                return _OPERATORS[type(operation)](self._evaluate(operand))
            case ast.Compare(left, [relation], [right]) if type(relation) in _RELATIONS:
                symbol, compare = _RELATIONS[type(relation)]
                a, b = self._evaluate(left), self._evaluate(right)
                if symbol and (isinstance(a, Value) or isinstance(b, Value)):
                    return self._out.common(a, b)[0].compare(symbol, b)
                return compare(a, b)
            case ast.BoolOp(operation, operands):
                checked: list[ast.expr] = [_TruthValue(operand=x) for x in operands]  # type: ignore[call-arg]
                return self._short_circuit(checked, isinstance(operation, ast.Or))
            case _TruthValue(operand=operand):
                if kind_of(found := self._evaluate(operand)) != BOOL:
                    raise Untranslatable(f"and/or would give {ast.unparse(operand)}, not a bool")
                return found
            case ast.IfExp(test, then, otherwise):
                condition = self._truth(test)
                if not isinstance(condition, Value):
                    return self._evaluate(then if condition else otherwise)
                writes, sides = self._out.writes, (self._evaluate(then), self._evaluate(otherwise))
                if self._out.writes > writes:
                    raise Untranslatable(f"both sides would write, in {ast.unparse(node)}")
                return _either(condition, *sides)
        raise Untranslatable(f"this form of expression: {ast.unparse(node)}")

    def _look_up(self, name: str) -> Any:
        code = self._function.__code__
        is_local = name in code.co_varnames or name in code.co_freevars
        for scope in (self._names,) if is_local else (self._function.__globals__, vars(builtins)):
            if name in scope:
                return scope[name].read() if isinstance(scope[name], Variable) else scope[name]
        raise Untranslatable(f"{name} may have no value here")

    def _attribute(self, owner: Any, name: str) -> Any:
        if not isinstance(owner, StateView):
            return getattr(owner, name)
        if name in owner.fields:
            return owner.fields[name].read()
        if name in owner.extras:
            return owner.extras[name]
        member = getattr(owner.record, name)
        if isinstance(member, property):
            return self._call(member.fget, owner)
        return MethodType(member, owner)

    def _indices(self, node: ast.expr) -> tuple[Any, ...]:
        index = self._evaluate(node)
        return index if isinstance(index, tuple) else (index,)

    def _item(self, owner: Any, indices: tuple[Any, ...]) -> Any:
        if isinstance(owner, View | TableView):
            return owner.read(*indices)
        if isinstance(indices[0], Value):
            return constant_view(self._out, owner).read(*indices)
        return owner[indices[0]]

    def _arithmetic(self, left: ast.expr, operation: ast.operator, right: ast.expr) -> Any:
        apply = _OPERATORS[type(operation)]
        if isinstance(operation, ast.Add | ast.Sub):
            for product, other in ((right, left), (left, right)):
                if isinstance(product, ast.BinOp) and isinstance(product.op, ast.Mult):
                    term, a, b = map(self._evaluate, (other, product.left, product.right))
                    if isinstance(operation, ast.Sub):
                        term, a = (term, -a) if product is right else (-term, a)
                    if FLOAT not in map(kind_of, (a, b, term)):
                        return a * b + term
                    return self._out.value(a, FLOAT, getattr(a, "width", 1)).fma(b, term)
        return apply(self._evaluate(left), self._evaluate(right))

    def _truth(self, node: ast.expr) -> Any:
        if isinstance(node, ast.BoolOp):
            return self._short_circuit(node.values, isinstance(node.op, ast.Or))
        value = self._evaluate(node)
        if isinstance(value, View):
            raise Untranslatable(f"the array {ast.unparse(node)} has no truth value")
        if not isinstance(value, Value):
            return bool(value)
        return value if value.kind == BOOL else value.compare("!=", 0)

    def _short_circuit(self, operands: list[ast.expr], decisive: bool) -> Any:
        """``or`` if True is decisive, and ``and`` if False is."""
        first = self._truth(operands[0])
        if len(operands) == 1 or first is decisive:
            return first
        if not isinstance(first, Value):
            return self._short_circuit(operands[1:], decisive)
        result = Variable(self._out, first)
        result.write(first)
        with self._out.when(~first if decisive else first):
            rest = self._short_circuit(operands[1:], decisive)
            result.write(rest)
        return decisive if rest is decisive else result.read()


def _either(condition: Value, a: Any, b: Any) -> Any:
    """One of two numbers, views or settings."""
    if a is b or (not isinstance(a, Value | tuple) and a == b):
        return a
    if isinstance(a, str):  # the memory of a view
        return "any"
    if isinstance(a, tuple):
        parts = [_either(condition, x, y) for x, y in zip(a, b, strict=True)]
        return type(a)(*parts) if hasattr(a, "_fields") else tuple(parts)
    return condition.select(a, b)
