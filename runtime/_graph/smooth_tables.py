"""Tell the tables whose samples lie on a smooth curve. Their knots need not be followed."""

import numpy as np

from .._problem.floats import Array
from .program import INPUTS, Inputs, Program, value_of

_FEWEST_KNOTS = 32
_ROUGH = 0.3  # of the largest curvature: a larger change from one knot to the next is a feature
_ROUNDING = 1e-13  # of the values
_STEPS_A_FEATURE = 4


def longest_step(program: Program, constants: Array, interval: int) -> float | None:
    """How far a step may move that search's operand. None unless all that it reads is smooth."""
    _, operand, start = program.nodes[interval][1]
    first = int(constants[program.nodes[start][1][0]]) + 1
    knots = constants[first : first + int(np.argmax(constants[first:] == np.inf))]
    if len(knots) < _FEWEST_KNOTS:
        return None
    points = np.append(np.column_stack([knots[:-1], (knots[:-1] + knots[1:]) / 2]), knots[-1])
    with np.errstate(all="ignore"):
        curves = _curves(program, constants, interval, {operand: points})
        lengths = [_feature_length(knots, values[::2], values[1::2]) for values in curves]
    return min(lengths) / _STEPS_A_FEATURE if lengths and not np.isnan(lengths).any() else None


def _curves(
    program: Program, constants: Array, interval: int, values: dict[int, Array]
) -> list[Array]:
    """The largest expressions in the operand alone that depend on the search, at its points."""
    searched, read = {interval}, set(program.outputs)
    for k, node in enumerate(program.nodes):
        name, operands = node
        if name == "constant" or (name not in INPUTS and all(x in values for x in operands)):
            values.setdefault(k, value_of(node, values, Inputs((), (), (), constants)))
            searched.update([k] * (name != "constant" and not searched.isdisjoint(operands)))
        elif name not in INPUTS:
            read.update(operands)
    return [values[k] for k in searched & read]


def _feature_length(knots: Array, at_knots: Array, halfway: Array) -> float:
    """Over which the curve can bend through its whole range. NaN if it jumps, or has a corner."""
    gaps, rounding = np.diff(knots), _ROUNDING * np.abs(at_knots).max()
    curvature = np.diff(np.diff(at_knots) / gaps) / ((gaps[:-1] + gaps[1:]) / 2)
    largest = np.abs(curvature).max() + rounding / gaps.min() ** 2
    sag = np.abs(halfway - (at_knots[:-1] + at_knots[1:]) / 2)
    is_smooth = (sag <= largest * gaps**2 / 4).all()
    is_smooth &= np.abs(np.diff(curvature)).max() <= _ROUGH * largest + rounding / gaps.min() ** 2
    if not (is_smooth and largest < np.inf):
        return np.nan
    return float(np.sqrt(np.ptp(at_knots) / largest)) if np.ptp(at_knots) > rounding else np.inf
