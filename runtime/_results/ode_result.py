"""What `plmm.solve_ivp` returns: a `Solution` with the form and policy of SciPy's result."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._problem.floats import EPS, Array
from .dense import DenseOutput
from .solution import Solution

# Programs compare with these, so they are part of SciPy's interface.
MESSAGES = {
    0: "The solver successfully reached the end of the integration interval.",
    1: "A termination event occurred.",
}


class OdeResult(dict[str, Any]):
    """Its entries are attributes too, as are those of the `Solution` behind it."""

    def __init__(self, solution: Solution | None = None, **entries: Any) -> None:
        super().__init__(entries)
        vars(self)["_solution"] = solution

    def __getattr__(self, name: str) -> Any:
        if name in self:
            return self[name]
        solution = vars(self).get("_solution")
        if solution is None or name.startswith("__"):
            raise AttributeError(f"the result has no attribute {name!r}")
        return getattr(solution, name)

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value

    def __delattr__(self, name: str) -> None:
        del self[name]

    def __dir__(self) -> list[str]:
        return [*self, *(name for name in dir(self._solution) if not name.startswith("_"))]

    def __repr__(self) -> str:
        width = max(map(len, self), default=0)
        with np.printoptions(threshold=6, edgeitems=2, precision=4):
            texts = {k: str(v).replace("\n", "\n" + " " * (width + 2)) for k, v in self.items()}
        return "\n".join(f"{name:>{width}}: {text}" for name, text in texts.items())


def _spread(error: Array, y: Array) -> Array:
    """The limit of many coherent paths. It is never below one rounding error of a wrong y."""
    spread = np.asarray(np.abs(y) * EPS)
    spread *= error != 0
    return np.asarray(np.maximum(spread, np.abs(error), out=spread))


class EstimatedSolution(Solution):
    """Without an ensemble, its spread is the size of the error estimate."""

    @cached_property
    def std(self) -> Array:
        if self._description.samples > 1 or self._result.corrected is None:
            return super().std
        return _spread(self.error_estimate, self.y)

    @cached_property
    def sol(self) -> DenseOutput | None:
        if self._outcome.interpolant is None:
            return None
        return OdeSolution(self._outcome, self._description, self._member)

    @property
    def t_events_std(self) -> list[Array] | None:
        """The size of `t_events_error`."""
        if self.t_events is None or self.t_events_error is None:
            return None
        return list(map(_spread, self.t_events_error, self.t_events))


class OdeSolution(DenseOutput):
    """As in SciPy, it extrapolates its first and last steps. It has no error bars out there."""

    def __call__(self, t: ArrayLike) -> Array:
        if isinstance(t, float) and self.t_min <= t <= self.t_max:
            return super().__call__(t)
        times = np.asarray(t, dtype=float)
        steps = max(int(np.searchsorted(self._sign * self._y.t, self._sign * self._span[1])), 1)
        ends = self._y.t[[0, min(steps, len(self._y.t) - 1)]]
        flat = times.ravel()
        is_late = (flat - ends[1]) * self._sign > 0
        values = self._y(np.where(is_late, ends[1], flat))
        if is_late.any():
            values[is_late] = self._y[: steps + 1](flat[is_late])
        states = self._values(values[..., 0])
        return states.reshape(len(states), *times.shape)

    def std(self, t: ArrayLike) -> Array:
        if self._samples > 1 or self._outcome.corrected_interpolant is None:
            return super().std(t)
        return _spread(self.error_estimate(t), self(t))

    @property
    def ascending(self) -> bool:
        return self._sign > 0

    @cached_property
    def ts(self) -> Array:
        """The ends of the steps."""
        inner = np.unique(self._y.t[(self._y.t > self.t_min) & (self._y.t < self.t_max)])
        return np.array([self.t_min, *inner, self.t_max])[:: self._sign]

    @property
    def n_segments(self) -> int:
        return len(self.ts) - 1

    @property
    def interpolants(self) -> list["OdeSolution"]:
        """One for each step, as ``scipy.integrate.OdeSolution`` wants them to join runs."""
        return [self] * self.n_segments
