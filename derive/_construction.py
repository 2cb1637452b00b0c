"""The one construction: the stages of a derivation, in order."""

from dataclasses import replace
from functools import lru_cache

import sympy

from ._basis import Basis, basis_for
from ._equations import Split
from ._exact import lowest_terms
from ._gaussian import conditional, features
from ._record import Derivation
from ._stencil import Stencil
from ._symbols import y


@lru_cache(maxsize=256)
def derive(stencil: Stencil, augmented: bool, name: str = "", title: str = "") -> Derivation:
    basis, parameters = basis_for(stencil), ()
    order = basis.grade - stencil.equation.order
    if order < 1:
        raise ValueError(f"the stencil determines no method: {_why_not(stencil, basis)}")
    if len(basis.cardinal) < len(stencil.given):
        stencil, parameters = _with_open_weights_pinned(stencil, basis)
        basis = basis_for(stencil)

    law = conditional(stencil, basis, augmented)
    y_weights, weights = _weights(stencil, law.gain)
    # The error constant is what the target gives for an extra function, without α and h.
    errors = features(stencil, basis, stencil.unknown, True)[-len(basis.extra) :]
    unit = stencil.step ** stencil.dimension(stencil.target)
    constants = [x / (unit * entry.scale) for x, entry in zip(errors, basis.extra, strict=True)]
    return Derivation(
        name=name,
        order=basis.grade - stencil.equation.order,
        augmented=augmented,
        covariance=law.prior,
        y_weights=y_weights,
        weights=weights,
        variance=law.variance,
        error_constant=constants[0],
        parameters=parameters,
        _g_constants=tuple(constants[1:]),
        _stencil=stencil,
        _title=title,
    )


def _weights(stencil: Stencil, gain: list[sympy.Expr]) -> list[tuple[sympy.Expr, ...]]:
    """Of the values of y in the mean, and of the others, without their powers of the step."""
    mean, unit = stencil.pinned, stencil.dimension(stencil.target)
    for observation, weight in zip(stencil.given, gain, strict=True):
        mean = mean.plus(observation, weight)
    is_plain = all(len(each.terms) == 1 for each in stencil.given) and stencil.step.is_Symbol
    is_plain &= not any(value in stencil.pinned.values for x in stencil.given for value in x.values)
    found = {v: w / stencil.step ** (unit + v.derivatives) for v, w in mean.terms}
    found = found if is_plain else {value: lowest_terms(w) for value, w in found.items()}
    return [
        tuple(found[v] for v in stencil.known if (v.kind == y) == is_y) for is_y in (True, False)
    ]


def _with_open_weights_pinned(
    stencil: Stencil, basis: Basis
) -> tuple[Stencil, tuple[sympy.Symbol, ...]]:
    """Each observation that has no cardinal function gets a free parameter as its weight."""
    taken = [each.expression for each in (stencil.unknown, *stencil.given)] + list(stencil.steps)
    names = {str(symbol) for x in taken for symbol in x.free_symbols}
    symbols = (x for x in sympy.numbered_symbols("c", start=1, real=True) if x.name not in names)
    pinned, parameters = stencil.pinned, []
    for j, observation in enumerate(stencil.given):
        if j not in basis.cardinal:
            parameters.append(next(symbols))
            power = stencil.dimension(stencil.target) - stencil.dimension(observation)
            pinned = pinned.plus(observation, parameters[-1] * stencil.step**power)
    given = tuple(stencil.given[j] for j in basis.cardinal)
    return replace(stencil, given=given, pinned=pinned), tuple(parameters)


def _why_not(stencil: Stencil, basis: Basis) -> str:
    """The simplest solution for which the target cannot be had."""
    kinds = {value.kind for each in stencil.given for value in each.values}
    if y not in kinds and basis.grade == 0:
        return f"values of {' and '.join(sorted(map(str, kinds)))} alone cannot fix y"
    if isinstance(stencil.equation, Split) and basis.grade == 1:
        return "it must see both f and g, or it cannot follow y' = f + g with constant parts"
    solution = (
        "a constant y" if basis.grade == 0 else "y = t" + f"^{basis.grade}" * (basis.grade > 1)
    )
    cure = f"Observe y or its derivatives up to order {basis.grade} at more nodes"
    return f"the observations cannot give the target even for {solution}. {cure}"
