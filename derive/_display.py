"""The result of a derivation as plain text and as LaTeX."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import sympy

from ._equations import Semilinear, Split
from ._law import Law
from ._phi import varphi
from ._symbols import KINDS, y
from ._text import printable
from ._values import Combination, Value

_GREEK = {"alpha": "α", "alpha_g": "α_g", "omega": "ω", "theta": "θ", "zeta": "ζ"}
_LINE = 60  # letters of plain text, which make about one line of a typeset page


def signed_terms(
    weights: Iterable[Any], names: Iterable[str], show: Callable[[Any], str], times: str = " "
) -> list[str]:
    """A weighted sum as ["2 a", "- b", ...], in the given order and without its zero terms."""
    terms: list[str] = []
    for weight, name in zip(weights, names, strict=True):
        if weight != 0:
            negative = not weight.is_Add and weight.could_extract_minus_sign()
            size = -weight if negative else weight
            text = f"({show(size)})" if size.is_Add else show(size)
            sign = ("- " if negative else "+ ") if terms else ("-" if negative else "")
            terms.append(sign + ("" if size == 1 else text + times) + name)
    return terms or ["0"]


def plain(expression: Any, *, factored: bool = True) -> str:
    """One line of mathematics."""
    greek = {s: sympy.Symbol(_GREEK[s.name]) for s in expression.free_symbols if s.name in _GREEK}
    expression = tidy(expression.xreplace(greek)) if factored else expression.xreplace(greek)
    return re.sub(r"\bphi(?=\d+\()", "φ", str(expression)).replace("**", "^").replace("*", " ")


def tidy(x: sympy.Expr) -> sympy.Expr:
    """In factors, but with the sums of φ-functions left whole."""
    if x.is_Pow and x.exp == sympy.S.Half:
        return x
    return x if x.has(varphi, sympy.exp) else sympy.factor(x)


def plain_name(value: Value) -> str:
    """Such as y''[i-1]."""
    n = KINDS[value.kind]
    kind = str(value.kind) if n < 2 else "y" + "'" * n if n < 4 else f"y^({n})"
    offset = plain(value.offset, factored=False).replace(" + ", "+").replace(" - ", "-")
    return f"{kind}[i{'' if offset == '0' else offset if offset[0] == '-' else '+' + offset}]"


def latex_name(value: Value) -> str:
    n = KINDS[value.kind]
    if n < 2:
        return str(sympy.latex(value.symbol))
    kind = "y" + "'" * n if n < 4 else f"y^{{({n})}}"
    return f"{kind}_{{{sympy.latex(value.symbol.indices[0])}}}"


def plain_sum(combination: Combination) -> str:
    weights = [weight for _, weight in combination.terms]
    return " ".join(signed_terms(weights, map(plain_name, combination.values), _as_it_is))


def latex_sum(combination: Combination) -> str:
    weights = [weight for _, weight in combination.terms]
    return " ".join(signed_terms(weights, map(latex_name, combination.values), sympy.latex))


def _as_it_is(weight: sympy.Expr) -> str:
    return plain(weight, factored=False)


def _mean_terms(
    d: Law, name: Callable[[Value], str], show: Callable[[Any], str], brackets: tuple[str, str]
) -> list[str]:
    """The terms that share a power of the step stand in one pair of brackets."""
    terms: list[str] = []
    for power, group in d._by_power().items():
        own = signed_terms(
            [w if w.is_Add else tidy(w) for _, w in group],
            [name(value) for value, _ in group],
            show,
        )
        if power:
            own[0] = signed_terms([d._stencil.step**power], [brackets[0]], show)[0] + own[0]
            own[-1] += brackets[1]
        if any(w for _, w in group):
            terms += ["+ " * bool(terms) + own[0], *own[1:]]
    return terms or ["0"]


def heading(d: Law) -> str:
    """The name, family, order and kind of the method."""
    kind = "implicit" if d.implicit else "explicit"
    grid = ", uneven grid" if d._stencil.steps else ""
    noun = "method" if d._stencil.target.lead == (y, 1) else "formula"
    return f"{d.name}: {d._title} {noun} of order {d.order} ({kind}{grid})"


def meaning_of_alpha(d: Law, one: str = " ", two: str = " ") -> str:
    """With the verb for one α, or for two."""
    equation, grade = d._stencil.equation, d._basis.grade
    if isinstance(equation, Split):
        return f"α and α_g{two}the derivatives of f and g of order {grade - 1}"
    if isinstance(equation, Semilinear):
        return f"α{one}the derivative of N of order {grade - 1}"
    return f"α{one}the derivative of y of order {grade}"


def summary_text(d: Law) -> str:
    """What the REPL shows."""
    return printable("\n".join([heading(d), *(f"  {line}" for line in result_lines(d))]))


def result_lines(d: Law) -> list[str]:
    target, constants = plain_sum(d._stencil.target), list(map(plain, d.error_constants))
    lines = {
        f"mean of {target}": " ".join(_mean_terms(d, plain_name, _as_it_is, ("(", ")"))),
        f"std of {target}": plain(d.std),
        "error constant": "{} for f, {} for g".format(*constants)
        if constants[1:]
        else constants[0],
    }
    if d.parameters:
        lines["free weights"] = ", ".join(map(str, d.parameters))
    width = max(map(len, lines))
    return [f"{label:<{width}} = {text}" for label, text in lines.items()]


def summary_latex(d: Law) -> str:
    """What Jupyter shows. Long sums are broken into lines."""
    lines, room = [""], _LINE
    sizes = map(len, _mean_terms(d, plain_name, _as_it_is, ("(", ")")))
    terms = _mean_terms(d, latex_name, sympy.latex, (r"\Bigl( ", r" \Bigr)"))
    for term, size in zip(terms, sizes, strict=True):
        if size > room < _LINE:
            lines, room = [*lines, ""], _LINE
        lines[-1], room = f"{lines[-1]} {term}".lstrip(), room - size
    mean, target = " \\\\\n&\\quad ".join(lines), latex_sum(d._stencil.target)
    return (
        "$$\\begin{aligned}\n"
        f"\\mathrm{{E}}[{target}] &= {mean} \\\\\n"
        f"\\mathrm{{sd}}[{target}] &= {sympy.latex(d.std)}\n"
        "\\end{aligned}$$"
    )
