"""Give a derivation the name of its family, if it has one."""

from collections.abc import Iterator
from dataclasses import replace

import sympy

from ._equations import Semilinear, Split
from ._exact import lowest_terms
from ._families import FAMILIES, Family, member
from ._record import Derivation
from ._symbols import y
from ._values import NEXT_Y, Value


def named(d: Derivation, *, by_weights: bool = True) -> Derivation:
    """By its stencil, or else by its weights, so that the way it was written does not matter."""
    stencil = d._stencil
    is_plain = stencil.target == NEXT_Y and len(stencil.known) == len(stencil.given)
    for prefix, size, family in _members(range(len(stencil.given) + 1) if is_plain else ()):
        if not family.pinned(size) and _values_of(family, size) == set(stencil.known):
            return replace(d, name=f"{prefix}{size}", _title=family.title)
    used = set(d._residual().values) - {NEXT_Y.lead}
    sizes = range(d.order - 2, d.order + 1) if by_weights and not stencil.steps else ()
    for prefix, size, family in _members(sizes):
        if used <= _values_of(family, size) and _solved(member(prefix, size)) == _solved(d):
            return replace(d, name=f"{prefix}{size}", _title=family.title)
    return replace(d, name="multistep", _title=_title_of(d))


def _members(sizes: range | tuple[int, ...]) -> Iterator[tuple[str, int, Family]]:
    for prefix, family in FAMILIES.items():
        yield from ((prefix, size, family) for size in family.sizes if size in sizes)


def _values_of(family: Family, size: int) -> set[Value]:
    offsets = [*family.offsets(size).items(), (y, family.pinned(size))]
    return {Value(kind, sympy.S(k)) for kind, own in offsets for k in own}


def _solved(d: Derivation) -> dict[Value, sympy.Expr]:
    """The method's weights, whatever multiple of it the target was."""
    terms = d._residual().terms
    return {value: lowest_terms(weight / terms[0][1]) for value, weight in terms}


def _title_of(d: Derivation) -> str:
    equation = d._stencil.equation
    if isinstance(equation, Split | Semilinear):
        return "Implicit-explicit" if isinstance(equation, Split) else "Exponential multistep"
    kinds = {value.kind for value in d._stencil.values} - {y}
    return "Multiderivative" if len(kinds) > 1 else "Linear multistep"
