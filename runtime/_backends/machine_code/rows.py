"""Arithmetic on the rows of an extended state. This code is translated, and never run by Python.

A row holds one component's sensitivities in all directions, which go through SIMD lanes together.
"""

from typing import Any

from ..._kernels.state import Lanes, Vector, in_vectors, total, where


def row_of(model: Any, component: int) -> int:
    """The place at which it begins."""
    lengths = model.link.lengths.extended
    return int(lengths.first + component * lengths.stride)


def add_row(model: Any, out: Vector, target: int, factor: Any, x: Vector, source: int) -> None:
    for d in in_vectors(model.link.lengths.extended.stride):
        out[d + target] = out[d + target] + factor * x[d + source]


def scale_row(model: Any, x: Vector, row: int, factor: Lanes) -> None:
    for d in in_vectors(model.link.lengths.extended.stride):
        x[d + row] = x[d + row] * factor


def row_sum(model: Any, x: Vector, row: int) -> Lanes:
    found = model.full(0.0)
    for d in in_vectors(model.link.lengths.extended.stride):
        found = found + total(x[d + row])
    return found


def swap_rows(model: Any, x: Vector, one: int, other: int, lanes: Lanes) -> None:
    for d in in_vectors(model.link.lengths.extended.stride):
        a, b = x[d + one], x[d + other]
        x[d + one], x[d + other] = where(lanes, b, a), where(lanes, a, b)


def add_rates(model: Any, partials: Any, state: Vector, out: Vector) -> None:
    """(∂f/∂y) S + B, from the outputs of `Partials`."""
    places = model.link.partials
    for k in range(places.entries, model.link.lengths.extended.partials):
        out[int(places.targets[k])] = partials[k]
    for k in range(places.entries):
        add_row(model, out, int(places.targets[k]), partials[k], state, int(places.sources[k]))
