"""The adaptive Adams method as a solver class for SciPy's `solve_ivp`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import DenseOutput, OdeSolver

from .._engines.numpy_engine import NumpyEngine
from .._methods import slots as at
from .._problem.grid import split_span
from .._problem.problem import Request
from .._problem.system import Array, System
from .._results.curve import Curve
from .._run.adaptive_path import Route
from .._run.events import Watcher
from .._run.followers import Track
from .api import _with_defaults

_OPTIONS = ("rtol", "atol", "first_step", "max_step", "order", "rng", "noise", "scale")


def _never(t: float, y: Array) -> float:
    """A stand-in for the terminal events of `solve_ivp`, which allow an infinite span."""
    return 1.0


_never.terminal = True  # type: ignore[attr-defined]


class Adams(OdeSolver):
    """For ``solve_ivp(fun, t_span, y0, method=plmm.Adams)``.

    It gives the classical path of `plmm.solve`, or with a seed ``rng`` its random path 0.
    ``order`` fixes the order, from 1 to 12. ``rtol``, ``atol``, ``first_step``, ``max_step``,
    ``noise`` and ``scale`` are those of `plmm.solve`.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        t0: float,
        y0: Any,
        t_bound: float,
        vectorized: bool = False,
        **options: Any,
    ) -> None:
        for name in options.keys() - _OPTIONS:
            raise TypeError(f"unknown option {name}; plmm.Adams takes {', '.join(_OPTIONS)}")
        super().__init__(fun, t0, y0, t_bound, vectorized, support_complex=True)

        def counted(t: float, y: Array) -> Any:
            self.nfev += 1
            return fun(t, y)

        order, is_random = options.pop("order", None), options.get("rng") is not None
        options.update(
            method=None if order is None else f"abm{order}",
            samples=int(is_random),
            vectorized=vectorized,
            events=_never if np.isinf(t_bound) else None,
        )
        request = Request(counted, (t0, t_bound), y0, None, _with_defaults(options))
        job = self._job = request.job(request.y0, [()], None)
        engine = NumpyEngine(job.system)
        pilot, shadow = (engine.group(job, at.ALONE, range(1)) for _ in range(2))
        self._route = Route(engine, pilot, shadow, *split_span(job.span, ()))
        self._watcher = Watcher(job, job.paths, [], keep=False)
        self._track = None
        if is_random:
            group = engine.group(job, job.sample_role, job.paths)
            self._track = Track(engine, group, 0, np.empty(0), self._watcher)

    def _step_impl(self) -> tuple[bool, str | None]:
        route, n = self._route, self._route.steps
        route.extend(1)
        if route.steps == n:
            return False, route.failure
        if self._track is None:
            self._watcher.feed(route.curve()[n + (n > 0) : n + 2], starts_leg=n == 0)
        else:
            self._track.march(route.review(n, n + 1))
        window = self._window()
        y = window.values[-1, 0, :, 0]
        if not np.isfinite(y).all():
            return False, f"The random path stopped being finite after t = {window.t[-2]:g}."
        self.t, self.y = float(window.t[-1]), self._job.system.unpack(y).copy()
        return True, None

    def _window(self) -> Curve:
        assert self._watcher.window is not None
        return self._watcher.window

    def _dense_output_impl(self) -> Any:
        return _Interpolant(self._window(), self._job.system)


class _Interpolant(DenseOutput):
    def __init__(self, curve: Curve, system: System) -> None:
        super().__init__(curve.t[-2], curve.t[-1])
        self._curve, self._unpack = curve, system.unpack

    def _call_impl(self, t: Array) -> Array:
        values = self._unpack(self._curve(np.atleast_1d(t).astype(float))[..., 0].T)
        return values if t.ndim else values[:, 0]
