"""SymPy expressions as a right-hand side."""

from collections.abc import Callable, Iterable
from functools import partial, reduce
from types import SimpleNamespace
from typing import Any

import numpy as np
import sympy
from sympy.core.function import AppliedUndef
from sympy.printing.numpy import SciPyPrinter

_DIGITS = 30
# SymPy prints And as logical_and.reduce, which a trace can follow only one pair at a time.
_CONNECTIVES = {
    ufunc.__name__: SimpleNamespace(reduce=partial(reduce, ufunc))
    for ufunc in (np.logical_and, np.logical_or)
}


_SETTINGS = {"fully_qualified_modules": False, "inline": True, "allow_unknown_functions": True}


class _Printer(SciPyPrinter):
    """SymPy prints some functions as products or sums, and then forgets their brackets."""

    def _print(self, expression: Any, **options: Any) -> str:
        text: str = super()._print(expression, **options)
        return (
            f"({text})" if isinstance(expression, sympy.Expr) and not expression.is_Symbol else text
        )


def from_sympy(
    expressions: Any, states: Any, t: Any = None, parameters: Iterable[Any] = ()
) -> Callable[..., list[Any]]:
    """A function ``fun(t, y, *args)`` for `solve`, from the derivative of each state.

    A state is a symbol or a function of time such as q(t). ``args`` holds the values of
    ``parameters``, in order. No name of a symbol ever becomes code.

    >>> x, k = sympy.symbols("x k")
    >>> from_sympy([-k * x], [x], parameters=[k])(0.0, [2.0], 3.0)
    [-6.0]
    """
    slopes, variables, constants = map(_expressions, (expressions, states, parameters))
    if len(slopes) != len(variables):
        raise ValueError(f"there are {len(variables)} states but {len(slopes)} expressions")
    if t is None:
        times = {s for v in variables for f in v.atoms(AppliedUndef) for s in f.free_symbols}
        t = times.pop() if len(times) == 1 else sympy.Dummy()
    named = [*_expressions(t), *variables, *constants]
    kinds = (sympy.Symbol, sympy.Indexed, AppliedUndef, sympy.Derivative)
    if len(set(named)) < len(named) or not all(isinstance(x, kinds) for x in named):
        raise ValueError(f"t, the states and the parameters must be distinct symbols, got {named}")

    # Only these names of our own reach the generated code.
    safe = {x: sympy.Dummy(f"v{k}", **_assumptions(x)) for k, x in enumerate(named)}
    inputs = list(safe.values())
    numbers: dict[Any, Any] = {}
    slopes = [_without_numbers(_checked(slope, safe), numbers) for slope in slopes]
    try:
        function = sympy.lambdify(
            [*inputs, *numbers.values()],
            slopes,
            [_CONNECTIVES, "numpy", "scipy"],
            printer=_Printer(_SETTINGS),
            cse=True,
        )
    except NotImplementedError as error:
        raise ValueError(
            f"an expression has no numerical form: {str(error).splitlines()[0]}"
        ) from None
    for name in function.__code__.co_names:
        if name not in function.__globals__ and name not in (
            "abs",
            "max",
            "min",
            "reduce",
            "real",
            "imag",
        ):
            raise ValueError(f"the function {name} has no numerical form in NumPy or SciPy")
    values = [_number(number) for number in numbers]
    dim, count = len(variables), len(constants)

    def fun(t: Any, y: Any, *args: Any) -> list[Any]:
        if len(y) != dim or len(args) != count:
            raise ValueError(
                f"expected {dim} states and {count} args, got {len(y)} and {len(args)}"
            )
        return list(function(t, *y, *args, *values))

    return fun


def _expressions(value: Any) -> list[Any]:
    is_list = isinstance(value, Iterable | sympy.MatrixBase) and not isinstance(value, str)
    try:
        return [sympy.sympify(item, strict=True) for item in (value if is_list else [value])]
    except sympy.SympifyError:
        raise TypeError(f"expected SymPy expressions, not text to parse; got {value!r}") from None


def _assumptions(x: Any) -> dict[str, bool]:
    return {"real": True} if x.is_real else {}


def _checked(slope: Any, safe: dict[Any, Any]) -> Any:
    """The expression in our own symbols, if nothing else is left in it."""
    for derivative in slope.atoms(sympy.Derivative) - set(safe):
        raise ValueError(f"{derivative} is not a state; evaluate it with doit(), or list it as one")
    slope = slope.xreplace(safe)
    for node in sympy.preorder_traversal(slope):
        if isinstance(node, AppliedUndef) or not str(type(node).__module__).startswith("sympy."):
            raise ValueError(
                f"the function {type(node).__name__} is undefined; substitute it first"
            )
    for symbol in slope.free_symbols - set(safe.values()):
        raise ValueError(f"the symbol {symbol} is not t, a state or a parameter")
    return slope


def _without_numbers(expression: Any, numbers: dict[Any, Any]) -> Any:
    """Put a symbol for each constant part, which SymPy itself will evaluate."""
    if expression.is_Rational and max(abs(expression.p), expression.q) < 2**31:
        return expression
    if isinstance(expression, sympy.Expr) and not expression.free_symbols:
        return numbers.setdefault(expression, sympy.Dummy("c"))
    if isinstance(
        expression, sympy.Integral | sympy.Sum | sympy.Product | sympy.Subs | sympy.Limit
    ):
        raise ValueError(
            f"an unevaluated {type(expression).__name__} has no numerical form; try doit()"
        )
    if not expression.args:
        return expression
    return expression.func(*(_without_numbers(part, numbers) for part in expression.args))


def _number(constant: Any) -> Any:
    value = complex(constant.evalf(_DIGITS))
    return value if value.imag else np.float64(value.real)
