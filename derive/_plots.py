"""Pictures of a derivation."""

from typing import TYPE_CHECKING

import numpy as np
import sympy

from .._axes import axes
from ._stability import characteristic, locus
from ._symbols import alpha, h, omega

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ._record import Derivation


def stability_region(d: "Derivation", ax: "Axes | None") -> "Axes":
    """Shade where no characteristic root exceeds 1 in modulus, and draw the boundary locus."""
    rho, sigma = (np.array(p, dtype=float) for p in characteristic(d))
    ax = axes(ax)
    boundary = locus(d, np.linspace(1e-3, 2 * np.pi - 1e-3, 1200))
    left = float(d.stability_interval[0])
    reach = 1.6 * -left if -np.inf < left < 0 else 1.3 * np.quantile(np.abs(boundary), 0.8)
    side = np.linspace(-reach, reach, 160)
    z = side + 1j * side[:, None]

    coefficients = rho - z[..., None] * sigma
    companion = np.zeros((*z.shape, len(rho) - 1, len(rho) - 1), complex)
    companion += np.eye(len(rho) - 1, k=-1)
    companion[..., 0, :] = -coefficients[..., 1:] / coefficients[..., :1]
    radius = np.abs(np.linalg.eigvals(companion)).max(axis=-1)

    ax.contourf(side, side, radius, levels=[0, 1], colors="C0", alpha=0.3)
    ax.plot(boundary.real, boundary.imag, color="C0", linewidth=1)
    ax.axhline(0, color="grey", linewidth=0.5)
    ax.axvline(0, color="grey", linewidth=0.5)
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set(xlabel="Re hλ", ylabel="Im hλ", title=f"{d.name}: stable where shaded")
    return ax


def process(d: "Derivation", ax: "Axes | None", step: float) -> "Axes":
    """The posterior of y(ω) given values of exp(t), with α = 1, its derivatives at t_i."""
    if d._stencil.steps:
        raise ValueError("the process can be drawn on an even grid only")
    if not 0 < step < np.inf:
        raise ValueError(f"step must be positive and finite, got {step}")
    ax = axes(ax)
    y_times, f_times = (step * np.array(k, dtype=float) for k in (d.y_offsets, d.f_offsets))
    observed = np.concatenate([y_times, f_times])
    t = np.linspace(min(observed.min(), 0), max(observed.max(), step), 200)
    entries = sympy.lambdify(omega, list(d.Phi.subs({h: step, alpha: 1})))(t)
    Phi = np.array(np.broadcast_arrays(*entries), dtype=float)

    # The basis is cardinal: conditioning fixes one weight for each observation and leaves the rest.
    mean = np.exp(observed) @ Phi[: len(observed)]
    std = np.linalg.norm(Phi[len(observed) :], axis=0)
    ax.fill_between(t, mean - 2 * std, mean + 2 * std, alpha=0.3, label="± 2 std")
    ax.plot(t, mean, label="mean")
    ax.plot(t, np.exp(t), "k--", linewidth=1, label="exp(ω)")
    ax.plot(y_times, np.exp(y_times), "ko", label="observed y")
    around = step * np.array([[-0.15], [0.15]])
    slopes = ax.plot(f_times + around, np.exp(f_times) * (1 + around), color="C3", linewidth=2)
    slopes[0].set_label("observed slope")
    ax.axvspan(0, step, color="grey", alpha=0.1)
    ax.set(xlabel="ω", ylabel="y", title=f"{d.name}: the process over one step")
    ax.legend()
    return ax
