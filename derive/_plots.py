"""Pictures of a derivation."""

from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from .._axes import axes
from ._equations import Semilinear, Split
from ._law import Law
from ._stability import Region
from ._symbols import N, alpha, alpha_g, f, g, h, omega, z
from ._values import Value

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def stability_region(d: Law, region: Region, stiff: Any, ax: "Axes | None") -> "Axes":
    """Shade where no characteristic root exceeds 1 in modulus, and draw the boundary locus."""
    ax, order = axes(ax), d._stencil.equation.order
    boundary = _unbroken(region.locus(np.linspace(1e-3, 2 * np.pi - 1e-3, 1200)))
    left = float(region.reach(-sympy.S.One)) if stiff is None else 0.0
    usual = np.quantile(np.abs(boundary), 0.8) if boundary.size else 1.0
    reach = 1.6 * left if 0 < left < np.inf else 1.5 * usual
    side = np.linspace(-reach, reach, 160)

    radius = region.radius(side + 1j * side[:, None])
    ax.contourf(side, side, radius, levels=[0, 1], colors="C0", alpha=0.3)
    ax.plot(boundary.real, boundary.imag, color="C0", linewidth=1)
    ax.axhline(0, color="grey", linewidth=0.5)
    ax.axvline(0, color="grey", linewidth=0.5)
    title = f"{d.name}: stable where shaded"
    if order > 1 and 0 < left < np.inf:  # a symmetric method's region has no area
        ax.plot([-left, 0], [0, 0], color="C0", linewidth=4, alpha=0.6, solid_capstyle="butt")
    if isinstance(d._stencil.equation, Split | Semilinear):
        title = f"{d.name}: explicit part, if the stiff one is {stiff or 0}"
    variable = "hλ" if order == 1 else "h²λ" if order == 2 else f"h^{order} λ"
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set(xlabel=f"Re {variable}", ylabel=f"Im {variable}", title=title)
    return ax


def _unbroken(branches: Any) -> Any:
    """The locus with each row's points in the order that continues the row before."""
    for before, row in zip(branches, branches[1:] if branches.shape[1] > 1 else (), strict=False):
        left = list(row)
        row[:] = [left.pop(int(np.argmin(np.abs(np.array(left) - x)))) for x in before]
    return branches


def process(d: Law, ax: "Axes | None", step: float) -> "Axes":
    """The posterior of y(ω), given values of y = exp(t).

    With two parts, f and g are each half of y'. In y' = Ly + N, L is -1.
    """
    stencil = d._stencil
    if stencil.steps:
        raise ValueError("the process can be drawn on an even grid only")
    if not 0 < step < np.inf:
        raise ValueError(f"step must be positive and finite, got {step}")
    shares = {f: 0.5, g: 0.5} if isinstance(stencil.equation, Split) else {N: 2.0}
    size = shares.get(stencil.equation.sides[0], 1.0)  # of every derivative of that side at t_i
    numbers = {h: step, z: -step, alpha: size, alpha_g: size}
    values = [value for each in stencil.given for value in each.values]
    symbols = {s for x in stencil.given for v, w in x.terms for s in (w + v.offset).free_symbols}
    if symbols - numbers.keys():
        raise ValueError("the process can be drawn only if the observations hold no symbols")

    def exact(value: Value) -> float:
        return float(shares.get(value.kind, 1.0) * np.exp(step * float(value.offset)))

    times = [step * float(value.offset) for value in values]
    t = np.linspace(min(*times, 0), max(*times, step), 200)
    entries = sympy.lambdify(omega, list(d.Phi.subs(numbers)), "numpy")(t)
    Phi = np.array(np.broadcast_arrays(t, *entries)[1:], dtype=float)

    # The basis is cardinal: conditioning fixes one weight for each observation and leaves the rest.
    observed = [sum(float(w.subs(numbers)) * exact(v) for v, w in x.terms) for x in stencil.given]
    mean, std = observed @ Phi[: len(observed)], np.linalg.norm(Phi[len(observed) :], axis=0)
    ax = axes(ax)
    ax.fill_between(t, mean - 2 * std, mean + 2 * std, alpha=0.3, label="± 2 std")
    ax.plot(t, mean, label="mean")
    ax.plot(t, np.exp(t), "k--", linewidth=1, label="exp(ω)")
    _mark(ax, values, step)
    ax.axvspan(0, step, color="grey", alpha=0.1)
    ax.set(xlabel="ω", ylabel="y", title=f"{d.name}: the process over one step")
    ax.locator_params(axis="x", nbins=6)
    ax.legend()
    return ax


def _mark(ax: "Axes", values: list[Value], step: float) -> None:
    """Dots for values of y, strokes for slopes, and rings for higher derivatives."""
    dots, strokes, rings = (
        step * np.array([float(v.offset) for v in values if min(v.derivatives, 2) == n])
        for n in range(3)
    )
    if len(dots):
        ax.plot(dots, np.exp(dots), "ko", label="observed y")
    if len(strokes):
        around = step * np.array([[-0.15], [0.15]])
        lines = ax.plot(strokes + around, np.exp(strokes) * (1 + around), color="C3", linewidth=2)
        lines[0].set_label("observed slope")
    if len(rings):
        style = {"color": "C3", "fillstyle": "none", "markersize": 12}
        ax.plot(rings, np.exp(rings), "o", label="observed higher derivative", **style)  # type: ignore[arg-type]
