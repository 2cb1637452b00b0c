"""Stage 6: a derivation as source code, for NumPy, C or JAX.

The weights of `_scheme` become text here. The templates hold the loops around them.
"""

import re
import textwrap
import unicodedata
from math import comb
from typing import Any

import sympy

from ..templates import _fill
from . import _scheme
from ._display import heading, meaning_of_alpha, plain, plain_name, signed_terms
from ._equations import Semilinear, Split
from ._phi import varphi
from ._record import Derivation
from ._recurrence import Recurrence
from ._scheme import Weights, trimmed
from ._symbols import N, alpha, alpha_g, f, h, y
from ._values import Value

TEMPLATES = {"numpy": "stepper.py.jinja", "c": "header.h.jinja", "jax": "jax.py.jinja"}
_EQUATIONS = {
    "first_order": "y' = f(t, y)",
    "second_order": "y'' = f(t, y)",
    "imex": "y' = Ly + N(t, y)",
    "exponential": "y' = Ly + N(t, y)",
}
# Rough initial data have smoothed out after so many steps, if each is taken in so many parts.
_FIRST_STEPS, _PARTS = 12, 4

Values = dict[str, Any]  # for a template


def render(d: Derivation, target: str = "numpy", *, name: str | None = None) -> str:
    """The source of a solver for a zero-stable derivation.

    The ``target`` is a "numpy" module, a "c" header, or a "jax" module. A ``name`` replaces the
    derivation's own. In C its letters and digits begin every identifier.
    """
    if not isinstance(d, Derivation):
        raise TypeError(f"expected a derivation such as derive.bdf(2), got {d!r}")
    if not isinstance(target, str) or target not in TEMPLATES:
        raise ValueError(f"the target must be one of {', '.join(TEMPLATES)}, got {target!r}")
    if not isinstance(name, str | None):
        raise TypeError(f"the name must be a string, got {name!r}")
    method = _scheme.solvable(d)
    kind = _kind(d, method, target)
    name = d.name.replace("exp_am", "exp_abm") if name is None else name
    values = {
        "heading": _as_text(name) + heading(d).removeprefix(d.name),
        "prefix": _as_identifier(name),
        "kind": kind,
        "equation": _EQUATIONS[kind],
        "has_linear": kind in ("imex", "exponential"),
        "np": "jnp" if target == "jax" else "np",
        "order": d.order,
        "implicit": d.implicit,
        "stiff": kind == "first_order" and d.stability_interval[0] == -sympy.oo,
        **_law(d, method),
    }
    if kind == "exponential":
        values |= _exponential(d, method)
    else:
        values |= _polynomial(d, method, values["stiff"], target == "c")
    if kind == "first_order":
        values |= _for_the_runtime(d, method)
    source = _fill(TEMPLATES[target], **values)
    return _in_ascii(source) if target == "c" else source


def _kind(d: Derivation, method: Recurrence, target: str) -> str:
    """Of the equation, if the target has a solver for it."""
    kind = "first_order" if method.equation.order == 1 else "second_order"
    if isinstance(method.equation, Split | Semilinear):
        kind = "imex" if isinstance(method.equation, Split) else "exponential"
        if target == "c":
            raise ValueError(f"{d.name} has no C header: those are for y' = f and y'' = f")
    if target == "jax" and (kind == "imex" or (kind == "first_order" and d.implicit)):
        raise ValueError(f"{d.name} has no JAX module: those are explicit, or exponential")
    return kind


def _law(d: Derivation, method: Recurrence) -> Values:
    """The mean and the standard deviation of y[i+1], as lines of a docstring."""

    def terms(weights: Weights, kind: sympy.IndexedBase, newest: int) -> list[str]:
        names = [plain_name(Value(kind, sympy.S(newest - k))) for k in range(len(weights))]
        return signed_terms(weights, names, lambda w: plain(w, factored=False))

    first, *rest = (terms(sigma, kind, 1) for kind, sigma in method.sigmas.items() if any(sigma))
    for own in rest:
        first += [f"- {own[0][1:]}" if own[0][0] == "-" else f"+ {own[0]}", *own[1:]]
    first[0] = f"+ {plain(h**method.equation.order)} ({first[0]}"
    first[-1] += ")"
    power = h ** (d.order + method.equation.order)
    squares = (c * a for c, a in zip(method.error_constants, (alpha, alpha_g), strict=False))
    if isinstance(method.equation, Semilinear):
        std = f"{plain(power * alpha)} |{plain(method.error_constants[0])}|"
    else:
        std = plain(power * sympy.sqrt(sum(x**2 for x in squares)))
    return {
        "formula": _wrap([*terms([-c for c in method.rho[1:]], y, 0), *first]),
        "std": textwrap.wrap(std, 84),
        "scales": meaning_of_alpha(d, " is ", " are "),
    }


def _polynomial(d: Derivation, method: Recurrence, is_stiff: bool, is_c: bool) -> Values:
    scheme, m = _scheme.polynomial(method, d.order), method.equation.order
    number = _in_c if is_c else _in_python

    def total(weights: Weights, array: str) -> list[str]:
        """With the smallest term first."""
        names = [array.format(k) for k in range(len(weights))]
        return signed_terms(weights[::-1], names[::-1], number, " * ")

    tables = list(zip(scheme.parts, ("df[{}]", "dg[{}]"), strict=False))
    older = "older[{} * n]" if is_c else "path.rises[{}]" if m == 1 else "path.bends[{}]"
    values = {
        "older": total(scheme.older, older) if scheme.older else [],
        "older_count": len(scheme.older),
        "gain": number(scheme.parts[0].gain),
        "known": [total(part.known, table) for part, table in tables],
        "error": [total(part.error, table) for part, table in tables],
        "table_size": scheme.table_size,
        "start_steps": scheme.start_steps,
        **_first_steps(scheme.start_steps),
    }
    if isinstance(method.equation, Split):
        return values | {"adams": total(_scheme.adams(f, scheme.start_steps + 1), "df[{}]")}
    if m == 2:
        values["velocity"] = total(_scheme.velocity(d.order + 2), "df[{}]")
    rule = "Verlet's rule" if m == 2 else "backward Euler" if is_stiff else "the midpoint rule"
    richardson = _scheme.extrapolation(d.order, symmetric=not is_stiff)
    return values | {"start_rule": rule, "richardson": list(map(number, richardson))}


def _exponential(d: Derivation, method: Recurrence) -> Values:
    scheme = _scheme.exponential(method, d.order)
    adams = _scheme.adams(N, scheme.start_steps + 1)

    def total(weight: sympy.Expr) -> str:
        functions = sorted(weight.atoms(varphi), key=lambda x: x.args[0])
        names = [f"phi[{x.args[0]}]" for x in functions]
        terms = signed_terms(map(weight.coeff, functions), names, _in_python, " * ")
        return "\n        ".join(_wrap(terms)) if weight else "0 * phi[1]"

    return {
        "reach": scheme.reach,
        "predictor": list(map(total, scheme.predictor)),
        "corrector": list(map(total, scheme.corrector[d.order :])),
        "gain": total(scheme.gain),
        "error": list(map(total, scheme.error[d.order :])),
        "adams": list(map(total, adams)),
        "highest_phi": max(d.order + 2, len(adams)),
        "table_size": scheme.table_size,
        **_first_steps(scheme.start_steps),
    }


def _first_steps(start_steps: int) -> Values:
    """A block of nodes fills the history without the first node, whose data may be rough."""
    block = start_steps + 1
    return {"block": block, "first_steps": max(_FIRST_STEPS, block), "parts": _PARTS}


def _for_the_runtime(d: Derivation, method: Recurrence) -> Values:
    """The textbook form of a method for y' = f, from which `plmm.solve` reads its weights."""
    y_weights = trimmed(-c for c in method.rho[1:])
    weights = trimmed(method.sigma[1 - d.implicit :])
    difference = [sympy.Integer((-1) ** k * comb(d.order, k)) for k in range(d.order + 1)]

    def total(own: Weights, array: str) -> list[str]:
        return signed_terms(own, [f"{array}[{k}]" for k in range(len(own))], _in_python, " * ")

    return {
        "y_weights": list(map(_in_python, y_weights)),
        "weights": list(map(_in_python, weights)),
        "error_constant": _in_python(method.error_constants[0]),
        "y_terms": total(y_weights, "ys"),
        "f_terms": total(weights, "fs"),
        "difference_terms": total(difference, "fs"),
    }


def _in_python(number: sympy.Rational) -> str:
    return str(number).replace("/", " / ")


def _in_c(number: sympy.Rational) -> str:
    return re.sub(r"\d+", r"\g<0>.0", _in_python(number))


def _wrap(terms: list[str]) -> list[str]:
    """As lines, broken between terms where they are short enough."""
    words = (term.replace(" ", "\0") if len(term) < 84 else term for term in terms)
    lines = textwrap.wrap(" ".join(words), 84, break_long_words=False, break_on_hyphens=False)
    return [line.replace("\0", " ") for line in lines]


def _as_text(name: str) -> str:
    """Nothing is left that could end a docstring or a comment."""
    return re.sub(r"[^\w .,:;()+=-]", "_", name)


def _as_identifier(name: str) -> str:
    word = "_".join(re.findall(r"[A-Za-z0-9]+", _in_ascii(name)))
    return word if word[:1].isalpha() else f"method_{word}".rstrip("_")


def _in_ascii(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text.replace("α", "alpha"))
    return letters.encode("ascii", "ignore").decode()
