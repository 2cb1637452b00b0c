"""Pictures of solutions and their errors. Each function takes and returns Matplotlib axes.

Complex states are drawn by their real parts, and errors by their moduli.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ._axes import axes as _axes
from ._problem.floats import Array
from ._results.ode_result import OdeResult as _OdeResult
from ._results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "errors", "paths", "phase"]

Exact = ArrayLike | Callable[[Array], ArrayLike]
_Answer = Solution | _OdeResult


def paths(
    sol: _Answer,
    component: int = 0,
    *,
    ax: "Axes | None" = None,
    count: int = 20,
    bands: Sequence[float] = (0.5, 0.95),
    tolerance: ArrayLike | None = None,
) -> "Axes":
    """One component over time: ``count`` paths, central quantile bands, and the horizon.

    The horizon is marked if a tolerance is given. Without kept paths the bands are Gaussian,
    from the spread or else the error estimate.
    """
    from scipy.special import ndtri

    ax, drawn = _axes(ax), _kept(sol)[:, component]
    has_spread = sol._description.samples > 1 or sol._result.corrected is not None
    for mass in sorted(bands, reverse=True) if has_spread else ():
        levels = np.array([1 - mass, 1 + mass]) / 2
        if len(drawn) > 1:
            low, high = np.nanquantile(drawn, levels, axis=0)
        else:
            middle = sol.mean if sol._description.samples > 1 else sol.y
            low, high = middle[component].real + ndtri(levels)[:, None] * sol._spread()[component]
        ax.fill_between(sol.t, low, high, color="C0", alpha=0.2, linewidth=0, label=f"{mass:.0%}")
    for path in drawn[:count]:
        ax.plot(sol.t, path, color="C0", alpha=0.5, linewidth=0.5)
    ax.plot(sol.t, sol.y[component].real, color="black", linewidth=0.8, label="noise-free")
    if tolerance is not None and np.isfinite(horizon := sol.horizon(tolerance)):
        ax.axvline(horizon, color="C3", linestyle="--", label=f"horizon, t = {horizon:.3g}")
    ax.set(xlabel="t", ylabel=f"y[{component}]")
    ax.margins(y=0.2)
    ax.legend(loc="upper right", ncols=4, fontsize="small", frameon=False)
    return ax


def phase(
    sol: _Answer,
    components: tuple[int, int] = (0, 1),
    *,
    ax: "Axes | None" = None,
    count: int = 20,
) -> "Axes":
    """Two components against each other, with the end of every path as a dot."""
    if len(components) != 2 or not all(-len(sol.y) <= k < len(sol.y) for k in components):
        raise ValueError(f"components must be two of the {len(sol.y)} there are, got {components}")
    ax, chosen = _axes(ax), list(components)
    drawn = _kept(sol)[:, chosen]
    for path in drawn[:count]:
        ax.plot(*path, color="C0", alpha=0.4, linewidth=0.5)
    ax.plot(*sol.y[chosen].real, color="black", linewidth=0.8, label="noise-free")
    if len(drawn):
        ax.plot(*drawn[..., -1].T, ".", color="C3", markersize=3, label="ends of paths")
    ax.set(xlabel=f"y[{chosen[0]}]", ylabel=f"y[{chosen[1]}]")
    ax.legend(fontsize="small")
    return ax


def convergence(solutions: Iterable[_Answer], exact: Exact, *, ax: "Axes | None" = None) -> "Axes":
    """The error of the paths against the step, with one line and its slope for each method.

    The error is that of the paper's Theorem 3: the root mean square over the paths, at the time
    where it is largest. ``exact`` is a function from times to true values (dim, n), or the true
    end value, which then is the only one compared.
    """
    points: dict[str, list[tuple[float, float]]] = {}
    for sol in solutions:
        if sol.step is None or not sol.success:
            raise ValueError(f"a convergence plot needs fixed-step runs that succeeded: {sol!r}")
        true = np.asarray(exact(sol.t)) if callable(exact) else np.reshape(exact, (len(sol.y), 1))
        values = (sol.samples if len(_kept(sol)) else sol.y[None])[..., -true.shape[-1] :]
        squares = (np.abs(values - true) ** 2).sum(axis=1).mean(axis=0)
        points.setdefault(sol.method, []).append((sol.step, squares.max() ** 0.5))
    ax = _axes(ax)
    for method, pairs in points.items():
        steps, sizes = np.transpose(sorted(pairs))
        label = method
        if len(set(steps)) > 1 and sizes.all():
            label += f", slope {np.polyfit(np.log(steps), np.log(sizes), 1)[0]:.2f}"
        ax.loglog(steps, sizes, "o-", markersize=4, label=label)
    ax.set(xlabel="step", ylabel="root mean square error")
    ax.tick_params(which="minor", labelbottom=False)
    ax.legend(fontsize="small")
    return ax


def errors(
    sol: _Answer, exact: Exact, component: int | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """The reported spread beside the real error of ``sol.y``, in one component or in norm.

    ``exact`` holds the true values at ``sol.t``, or is a function from times to them.
    """
    true = np.atleast_2d(np.asarray(exact(sol.t) if callable(exact) else exact))
    if true.shape != sol.y.shape:
        raise ValueError(f"exact must have the shape of sol.y, {sol.y.shape}, got {true.shape}")
    ax = _axes(ax)

    def draw(values: Array, **style: Any) -> None:
        size = np.linalg.norm(values if component is None else values[[component]], axis=0)
        ax.semilogy(sol.t, np.where(size > 0, size, np.nan), **style)

    draw(true - sol.y, color="black", linewidth=1, label="real error")
    draw(sol._spread(), color="C0", linestyle="--", label="reported")
    ax.set(xlabel="t", ylabel="error")
    ax.legend(fontsize="small")
    return ax


def _kept(sol: _Answer) -> Array:
    """The real parts of the paths, of which there may be none."""
    return np.asarray(getattr(sol, "samples", np.empty((0, *sol.y.shape))).real)
