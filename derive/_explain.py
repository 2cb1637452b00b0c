"""A derivation told in the five steps of the paper's worked example."""

from dataclasses import dataclass

import sympy

from ._display import (
    heading,
    latex_sum,
    meaning_of_alpha,
    plain,
    plain_sum,
    result_lines,
    summary_latex,
    tidy,
)
from ._equations import Semilinear, Split
from ._law import Law
from ._text import printable
from ._values import Combination

_LARGEST_SHOWN_PRIOR, _WIDEST_SHOWN_PRIOR = 8, 120  # rows, and letters in a row


class Text(str):
    """A string that a REPL shows unquoted, and Jupyter shows as typeset mathematics."""

    markdown = ""

    def __str__(self) -> str:
        return printable(self)

    __repr__ = __str__

    def _repr_markdown_(self) -> str:
        return self.markdown


@dataclass(frozen=True)
class _Section:
    title: str
    prose: list[str]
    lines: list[str]
    latex: str


def explain(d: Law) -> Text:
    texts, typeset = [heading(d)], [f"**{heading(d)}**"]
    for n, section in enumerate((_nodes, _bases, _prior, _conditioning, _result), 1):
        s = section(d)
        prose = "\n   ".join(s.prose)
        texts.append("\n".join([f"{n}. {s.title}. {prose}", *(f"     {x}" for x in s.lines)]))
        typeset.append(f"**{n}. {s.title}.** {prose}\n\n{s.latex}")
    text = Text("\n\n".join(texts))
    text.markdown = "\n\n".join(typeset)
    return text


def _nodes(d: Law) -> _Section:
    stencil = d._stencil

    def place(each: Combination) -> str:
        return f" at ω = {plain(stencil.time(each.lead.offset))}" * (len(each.terms) == 1)

    unknown = f"the unknown {plain_sum(stencil.target)} lies{place(stencil.target)}"
    if len(stencil.target.terms) > 1:
        unknown = f"the unknown is {plain_sum(stencil.target)}"
    prose = [f"With t[i] at ω = 0, {unknown}. Observed are:"]
    if stencil.pinned.terms:
        pinned = plain_sum(stencil.pinned)
        prose.insert(0, f"The part {pinned} of the mean is pinned, and moves into the unknown.")
    typeset = [
        latex_sum(x) + rf"\ (\omega = {sympy.latex(stencil.time(x.lead.offset))})" * bool(place(x))
        for x in stencil.given
    ]
    lines = [plain_sum(each) + place(each) for each in stencil.given]
    return _Section("Nodes", prose, lines, _display(r",\quad ".join(typeset)))


def _bases(d: Law) -> _Section:
    equation, basis = d._stencil.equation, d._basis
    primes = "'" * equation.order
    side = f"{'f' if equation.order == 1 else 'y' + primes}(ω) = φ(ω)ᵀw with φ = Φ{primes}"
    if isinstance(equation, Split):
        side = "(f, g)(ω) = φ(ω)ᵀw with φ_f + φ_g = Φ'"
    elif isinstance(equation, Semilinear):
        side = "N(ω) = φ(ω)ᵀw with φ = Φ' - LΦ, z = hL"
    prose = [
        f"y(ω) = Φ(ω)ᵀw and {side} and w standard normal.",
        "Each observation sees one entry, as 1.",
    ]
    if d.augmented:
        count = len(basis.hidden) + len(basis.extra)
        last = "entry" if count == 1 else f"{count} entries"
        prose[1] += f" No observation sees the last {last}."
        if basis.hidden:
            first = len(basis.cardinal)
            names = " or ".join(f"Φ[{first + n}]" for n in range(len(basis.hidden)))
            prose.append(f"Nor does the unknown see {names}, which counts between the nodes only.")
    rows = [", ".join(map(plain, row)) for row in d.phi.tolist()]
    lines = [f"φ[{n}] = {row}" for n, row in enumerate(rows)]
    lines += [f"Φ[{n}] = {plain(p)}" for n, p in enumerate(d.Phi)]
    phi, Phi = (sympy.latex(matrix.applyfunc(tidy)) for matrix in (d.phi, d.Phi))
    return _Section("Bases", prose, lines, _display(rf"\phi = {phi},\quad \Phi = {Phi}"))


def _prior(d: Law) -> _Section:
    names = ", ".join(map(plain_sum, (d._stencil.unknown, *d._stencil.given)))
    about = f"Inner products of these give the covariance K of {names}"
    if d.covariance.rows <= _LARGEST_SHOWN_PRIOR and not d._stencil.steps:
        cells = [[plain(entry) for entry in row] for row in d.covariance.tolist()]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        rows = ["[ " + "   ".join(map(str.rjust, row, widths)) + " ]" for row in cells]
        if len(rows[0]) <= _WIDEST_SHOWN_PRIOR:
            return _Section(
                "Prior", [f"{about}:"], rows, _display(f"K = {sympy.latex(d.covariance)}")
            )
    return _Section("Prior", [f"{about}.", "It is too wide to print: see `covariance`."], [], "")


def _conditioning(d: Law) -> _Section:
    cross, unknown = d.covariance[0, 1:], plain_sum(d._stencil.unknown)
    prose = [
        f"Let k be the covariance of {unknown} with the observations v, and G theirs.",
        "The mean is kᵀG⁻¹v and the variance K[0,0] - kᵀG⁻¹k. Here G is the identity, and",
    ]
    lines = [f"k = ({', '.join(map(plain, cross))})", f"variance = {plain(d.variance)}"]
    latex = rf"k^T = {sympy.latex(cross)},\quad \mathrm{{Var}} = {sympy.latex(d.variance)}"
    return _Section("Conditioning", prose, lines, _display(latex))


def _result(d: Law) -> _Section:
    error = "truncation error" + ", with the two parts added in squares" * isinstance(
        d._stencil.equation, Split
    )
    prose = [
        f"With {meaning_of_alpha(d)}, the standard deviation is the local",
        f"{error} (Proposition 2).",
    ]
    if not d.augmented:
        prose = ["The law is a point mass on the classical method (Proposition 1)."]
    return _Section("Result", prose, result_lines(d), summary_latex(d))


def _display(latex: str) -> str:
    return f"$${latex}$$"
