"""A traced function: scalar operations in order, named as NumPy names them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._problem.floats import Array

MAX_OPERATIONS = 200_000
MAX_SIZE = 10_000  # real components

INPUTS = ("time", "state", "parameter", "constant", "mode")  # their one operand is an index
# Operations of the C library, by their names there. It computes one lane at a time.
_SAME_NAME = ("tan", "sinh", "cosh", "tanh", "exp2", "expm1", "log2", "log10", "log1p", "cbrt")
LIBRARY = {
    **{name: name for name in (*_SAME_NAME, "hypot", "fmod")},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "power": "pow",
}
VECTOR = ("negative", "absolute", "sqrt", "exp", "log", "sin", "cos", "floor", "rint")
VECTOR_BINARY = ("add", "subtract", "multiply", "divide", "maximum", "minimum")
OWN_FUNCTIONS = ("exp", "log", "sin", "cos", "tanh", "power")  # compiled as vector code of our own
SPECIAL = "special."  # followed by the name of a function of scipy.special

# These give their first operand, and say what it is, for `guards`:
#   cell(n, u)            the whole number n with n <= u < n + 1
#   interval(n, x, k)     the n with constants[k + n] <= x < constants[k + n + 1]
#   remainder(r, x, m, n) x - n m, where n is a cell
MARKERS = ("cell", "interval", "remainder")

_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in (*LIBRARY, *VECTOR, *VECTOR_BINARY, "where")},
    **dict.fromkeys(MARKERS, lambda value, *_: value),
    # Comparisons give 0.0 or 1.0. "below" is "less" where the result stays smooth.
    "less": lambda a, b: np.less(a, b) * 1.0,
    "below": lambda a, b: np.less(a, b) * 1.0,
    "less_equal": lambda a, b: np.less_equal(a, b) * 1.0,
    "equal": lambda a, b: np.equal(a, b) * 1.0,
    "not_equal": lambda a, b: np.not_equal(a, b) * 1.0,
}

Node = tuple[str, tuple[int, ...]]  # the operation, and the positions of its operands


class Untraceable(ValueError):
    """The function cannot be compiled. The message names the construct."""


class Impure(Untraceable):
    """It may do more than any trace of it would, so it is not tried."""


class Unshared(Untraceable):
    """The members of a batch need traces of their own."""


class TooLong(Untraceable):
    """It has more operations than were allowed."""


class Inputs(NamedTuple):
    """Each is indexed by its node's operand. The entries may be arrays that broadcast."""

    time: Sequence[Any]
    state: Any
    parameter: Any
    constant: Any
    mode: Any = ()


def value_of(node: Node, values: Mapping[int, Any] | list[Any], inputs: Inputs) -> Any:
    """One operation by NumPy, given the values of the nodes before it."""
    name, operands = node
    if name in _OPERATIONS:
        return _OPERATIONS[name](*[values[k] for k in operands])
    if name == "lookup":  # the constant of that index, which is always in range
        return np.take(inputs.constant, np.asarray(values[operands[0]], dtype=np.intp))
    if name.startswith(SPECIAL):
        from scipy import special

        return getattr(special, name.removeprefix(SPECIAL))(*[values[k] for k in operands])
    return getattr(inputs, name)[operands[0]]


class Program(NamedTuple):
    """Holds no number of the user's: constants and parameters are inputs."""

    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]

    def parameters(self) -> set[int]:
        """Those that it reads."""
        return {operands[0] for name, operands in self.nodes if name == "parameter"}

    def evaluate(self, inputs: Inputs, out: Array) -> Array:
        """Write each output to a row of ``out``, by NumPy."""
        values: list[Any] = []
        with np.errstate(all="ignore"):
            for node in self.nodes:
                values.append(value_of(node, values, inputs))
        for row, k in enumerate(self.outputs):
            out[row] = values[k]
        return out


def needed_for(nodes: Sequence[Node], outputs: Iterable[int]) -> list[int]:
    """The positions of the outputs and of all that they are made from, in order."""
    needed, waiting = set(outputs), list(outputs)
    while waiting:
        name, operands = nodes[waiting.pop()]
        if name not in INPUTS:
            for k in operands:
                if k not in needed:
                    needed.add(k)
                    waiting.append(k)
    return sorted(needed)


def prune(nodes: Sequence[Node], outputs: Sequence[int]) -> Program:
    """The program of the nodes that the outputs need."""
    position = {old: new for new, old in enumerate(needed_for(nodes, outputs))}
    kept = tuple(
        (name, operands if name in INPUTS else tuple([position[k] for k in operands]))
        for name, operands in map(nodes.__getitem__, position)
    )
    return Program(kept, tuple(position[k] for k in outputs))
