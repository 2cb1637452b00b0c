"""A derivation as plain text and as LaTeX."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import sympy

from ._symbols import i, y
from ._text import printable

if TYPE_CHECKING:
    from ._record import Derivation

_LARGEST_SHOWN_PRIOR = 8


class Text(str):
    """A string that a REPL shows unquoted, and Jupyter shows as typeset mathematics."""

    markdown = ""

    def __str__(self) -> str:
        return printable(self)

    __repr__ = __str__

    def _repr_markdown_(self) -> str:
        return self.markdown


def signed_terms(
    weights: Iterable[Any], names: Iterable[str], show: Callable[[Any], str], times: str = " "
) -> list[str]:
    """A weighted sum as ["2 a", "- b", ...], in the given order and without its zero terms."""
    terms: list[str] = []
    for weight, name in zip(weights, names, strict=True):
        if weight != 0:
            negative = weight.could_extract_minus_sign()
            size = -weight if negative else weight
            factor = "" if size == 1 else (f"({show(size)})" if size.is_Add else show(size)) + times
            sign = ("- " if negative else "+ ") if terms else ("-" if negative else "")
            terms.append(sign + factor + name)
    return terms or ["0"]


def plain(expression: Any) -> str:
    """One line of mathematics."""
    names = {"alpha": "α", "omega": "ω"}
    greek = {s: sympy.Symbol(names[s.name]) for s in expression.free_symbols if s.name in names}
    text = str(sympy.factor(expression.xreplace(greek)))
    return text.replace("**", "^").replace("*", " ")


def mean_terms(d: "Derivation", show: Callable[[Any], str]) -> tuple[list[str], list[str]]:
    """The terms in y, and the terms in f that the step multiplies."""
    names, n = [show(value) for value in d._stencil.observed], len(d.y_weights)
    return signed_terms(d.y_weights, names[:n], show), signed_terms(d.weights, names[n:], show)


def heading(d: "Derivation") -> str:
    """The name, family, order and kind of the method."""
    kind = "implicit" if d.implicit else "explicit"
    grid = ", uneven grid" if d._stencil.steps else ""
    return f"{d.name}: {d._title} method of order {d.order} ({kind}{grid})"


def summary_text(d: "Derivation") -> str:
    """What the REPL shows."""
    return printable("\n".join([heading(d), *(f"  {line}" for line in _result_lines(d))]))


def _result_lines(d: "Derivation") -> list[str]:
    ys, fs = mean_terms(d, lambda e: str(e).replace(" ", "") if e.is_Indexed else plain(e))
    step = signed_terms([d._stencil.step], [f"({' '.join(fs)})"], plain)[0]
    return [
        f"mean of y[i+1] = {' '.join(ys)} + {step}",
        f"std of y[i+1]  = {plain(d.std)}",
        f"error constant = {plain(d.error_constant)}",
    ]


def summary_latex(d: "Derivation") -> str:
    """What Jupyter shows. Long sums are broken into lines."""
    ys, fs = mean_terms(d, sympy.latex)
    step = signed_terms([d._stencil.step], [r"\Bigl("], sympy.latex)[0]
    terms = [*ys, f"+ {step} {fs[0]}", *fs[1:]]
    width = 1 if d._stencil.steps or d.order > 12 else 4 if d.order < 7 else 2
    lines = [" ".join(terms[n : n + width]) for n in range(0, len(terms), width)]
    mean = " \\\\\n&\\quad ".join(lines)
    target = sympy.latex(y[i + 1])
    return (
        "$$\\begin{aligned}\n"
        f"\\mathrm{{E}}[{target}] &= {mean} \\Bigr) \\\\\n"
        f"\\mathrm{{sd}}[{target}] &= {sympy.latex(d.std)}\n"
        "\\end{aligned}$$"
    )


@dataclass(frozen=True)
class _Section:
    title: str
    prose: str
    lines: list[str]
    latex: str


def explain(d: "Derivation") -> Text:
    """The five steps of the paper's worked example, for any stencil."""
    sections = list(enumerate(_sections(d), 1))
    text = Text(
        "\n\n".join(
            [heading(d)]
            + [
                "\n".join([f"{n}. {s.title}. {s.prose}", *(f"     {line}" for line in s.lines)])
                for n, s in sections
            ]
        )
    )
    text.markdown = "\n\n".join(
        [f"**{heading(d)}**"] + [f"**{n}. {s.title}.** {s.prose}\n\n{s.latex}" for n, s in sections]
    )
    return text


def _sections(d: "Derivation") -> list[_Section]:
    stencil = d._stencil
    values = stencil.observed
    names = [str(value).replace(" ", "") for value in values]
    times = [stencil.time(k) for k in stencil.y + stencil.f]
    nodes = _Section(
        "Nodes",
        f"With t[i] at ω = 0, the unknown y[i+1] lies at ω = {plain(stencil.step)}. Observed are:",
        [f"{name} at ω = {plain(t)}" for name, t in zip(names, times, strict=True)],
        _display(
            r",\quad ".join(
                rf"{sympy.latex(v)}\ (\omega = {sympy.latex(t)})"
                for v, t in zip(values, times, strict=True)
            )
        ),
    )

    extra = " No observation sees the last entry." if d.augmented else ""
    bases = _Section(
        "Bases",
        "y(ω) = Φ(ω)ᵀw and f(ω) = φ(ω)ᵀw with φ = Φ' and w standard normal.\n"
        f"   Each observation sees one entry, as 1.{extra}",
        [f"φ[{n}] = {plain(p)}" for n, p in enumerate(d.phi)]
        + [f"Φ[{n}] = {plain(p)}" for n, p in enumerate(d.Phi)],
        _display(
            rf"\phi = {sympy.latex(d.phi.applyfunc(sympy.factor))},\quad "
            rf"\Phi = {sympy.latex(d.Phi.applyfunc(sympy.factor))}"
        ),
    )

    about = f"Inner products of these give the covariance K of y[i+1], {', '.join(names)}"
    if d.covariance.rows <= _LARGEST_SHOWN_PRIOR and not stencil.steps:
        cells = [[plain(entry) for entry in row] for row in d.covariance.tolist()]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        rows = ["[ " + "   ".join(map(str.rjust, row, widths)) + " ]" for row in cells]
        prior = _Section("Prior", f"{about}:", rows, _display(f"K = {sympy.latex(d.covariance)}"))
    else:
        prior = _Section(
            "Prior", f"{about}.\n   It is too wide to print: see `covariance`.", [], ""
        )

    cross = d.covariance[0, 1:]
    conditioning = _Section(
        "Conditioning",
        "Let k be the covariance of y[i+1] with the observations v, and G theirs.\n"
        "   The mean is kᵀG⁻¹v and the variance K[0,0] - kᵀG⁻¹k. Here G is the identity, and",
        [f"k = ({', '.join(map(plain, cross))})", f"variance = {plain(d.variance)}"],
        _display(rf"k^T = {sympy.latex(cross)},\quad \mathrm{{Var}} = {sympy.latex(d.variance)}"),
    )

    meaning = (
        f"With α the derivative of y of order {d.order + 1}, the standard deviation is the local\n"
        "   truncation error (Proposition 2)."
        if d.augmented
        else "The law is a point mass on the classical method (Proposition 1)."
    )
    result = _Section("Result", meaning, _result_lines(d), summary_latex(d))
    return [nodes, bases, prior, conditioning, result]


def _display(latex: str) -> str:
    return f"$${latex}$$"
