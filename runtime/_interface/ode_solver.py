"""The adaptive Adams method as a solver class for SciPy's `solve_ivp`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import DenseOutput, OdeSolver

from .._engines.numpy_engine import NumpyEngine
from .._methods.noise import LocalErrors
from .._problem.floats import Array
from .._problem.problem import pose
from .._problem.system import System
from .._results.curve import Curve
from .._run.adaptive_path import AdaptivePath
from .._run.chunks import Chunk, curve_through
from .._run.ensemble import sample_paths
from .._run.events import Observer
from .api import with_defaults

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
        given = with_defaults(options)
        problem = pose(counted, (t0, t_bound), y0, None, given)[0]
        problem = self._problem = problem.varied(None, None, given["rng"], None, None)
        engine = self._engine = NumpyEngine(problem)
        self._path, self._observer = (
            AdaptivePath(problem, engine),
            Observer(problem, None, range(1)),
        )
        self._sample = sample_paths(problem, engine, np.empty(0)) if is_random else None

    def _step_impl(self) -> tuple[bool, str | None]:
        path, first = self._path, self._path.count
        path.extend(1 if first else 2)
        if path.count == max(first, 1):
            return False, path.failure
        if self._sample is None:
            self._observer.feed(path.curve(first))
        else:
            nodes, table = path.nodes(first, path.count), self._engine.table
            errors = LocalErrors(True, table(path.count - first, 1), table(path.count - first, 1))
            path.measure(nodes, errors)
            chunk = Chunk(nodes, errors, *(x[first : path.count] for x in path.values[:2]))
            record = self._sample.advance(chunk, with_record=True)
            self._observer.feed(curve_through(self._problem.method, nodes, record))
        window = self._window()
        y = window.y[-1, :, 0]
        if not np.isfinite(y).all():
            return False, f"The random path stopped being finite after t = {window.t[-2]:g}."
        self.t, self.y = float(window.t[-1]), self._problem.system.unpack(y).copy()
        return True, None

    def _window(self) -> Curve:
        assert self._observer.window is not None
        return self._observer.window

    def _dense_output_impl(self) -> Any:
        return _Interpolant(self._window(), self._problem.system)


class _Interpolant(DenseOutput):
    def __init__(self, curve: Curve, system: System) -> None:
        super().__init__(curve.t[-2], curve.t[-1])
        self._curve, self._unpack = curve, system.unpack

    def _call_impl(self, t: Array) -> Array:
        values = self._unpack(self._curve(np.atleast_1d(t).astype(float))[..., 0].T)
        return values if t.ndim else values[:, 0]
