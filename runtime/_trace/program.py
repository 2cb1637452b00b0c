"""A traced function: scalar operations in order, named as NumPy names them."""

from typing import Any, NamedTuple

import numpy as np

from .._problem.floats import Array

MAX_OPERATIONS = 200_000
MAX_SIZE = 10_000  # real components

INPUTS = ("time", "state", "parameter", "constant")  # their one operand is an index
COMPARISONS = ("less", "less_equal", "equal", "not_equal")  # these give 0.0 or 1.0
# Operations that the C library computes one lane at a time, by their names there.
_SAME_NAME = ("tan", "sinh", "cosh", "tanh", "exp2", "expm1", "log2", "log10", "log1p", "cbrt")
LIBRARY = {
    **{name: name for name in (*_SAME_NAME, "hypot", "fmod")},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "power": "pow",
}
VECTOR = ("negative", "absolute", "sqrt", "exp", "log", "sin", "cos", "floor", "ceil")
VECTOR_BINARY = ("add", "subtract", "multiply", "divide", "maximum", "minimum")
_NUMPY = vars(np)

Node = tuple[str, tuple[int, ...]]  # the operation, and the positions of its operands


class Untraceable(ValueError):
    """The function cannot be compiled. The message names the construct."""


class TooLong(Untraceable):
    """It has more operations than were allowed."""


class Program(NamedTuple):
    """Holds no number of the user's: constants and parameters are inputs."""

    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]

    def evaluate(self, t: Any, states: Array, parameters: Array, constants: Array) -> list[Any]:
        """The outputs, by NumPy. The time and each row of the inputs may be arrays."""
        inputs: dict[str, Any] = dict(
            zip(INPUTS, ([t], states, parameters, constants), strict=True)
        )
        values: list[Any] = []
        with np.errstate(all="ignore"):
            for name, operands in self.nodes:
                if name in inputs:
                    values.append(inputs[name][operands[0]])
                else:
                    value = _NUMPY[name](*[values[k] for k in operands])
                    values.append(value * 1.0 if name in COMPARISONS else value)
        return [values[k] for k in self.outputs]


def prune(nodes: list[Node], outputs: list[int]) -> Program:
    """The program of the nodes that the outputs need."""
    needed = set(outputs)
    for k in reversed(range(len(nodes))):
        if k in needed and nodes[k][0] not in INPUTS:
            needed.update(nodes[k][1])
    position = {old: new for new, old in enumerate(sorted(needed))}
    kept = tuple(
        (name, operands if name in INPUTS else tuple(position[k] for k in operands))
        for name, operands in map(nodes.__getitem__, position)
    )
    return Program(kept, tuple(position[k] for k in outputs))
