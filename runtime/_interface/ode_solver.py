"""The adaptive methods as solver classes for SciPy's `solve_ivp`."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from scipy.integrate import DenseOutput, OdeSolver

from .._kernels.noise.local_errors import LocalErrors
from .._kernels.noise.normals import path_normals
from .._problem.floats import Array
from .._problem.options import JACOBIAN_OPTIONS, Policy
from .._problem.system import System
from .._results.interpolant import Interpolant
from .._run.adaptive_path import AdaptivePath
from .._run.chunks import Chunk, interpolant_through
from .._run.observer import Observer
from .._run.samples.ensemble import sample_paths
from .._run.samples.shared_steps import Departure
from .api import with_defaults
from .scipy_options import COMMON, effective
from .solver import first_look

_OPTIONS = (*COMMON, "order", "rng", "noise", "scale")
_DIFFERS = "fun no longer does what its trace does. plmm.solve copes with such a function"


def _never(t: float, y: Array) -> float:
    """A proxy for the terminal events of `solve_ivp`, which allow an infinite span."""
    return 1.0


_never.terminal = True  # type: ignore[attr-defined]


class _Multistep(OdeSolver):
    _family: ClassVar[str]  # the method of varying order
    _prefix: ClassVar[str]  # of those of one order
    _options: ClassVar[tuple[str, ...]]
    t: float

    def __init__(
        self,
        fun: Callable[..., Any],
        t0: float,
        y0: Any,
        t_bound: float,
        vectorized: bool = False,
        **options: Any,
    ) -> None:
        options = effective(options, self._options, f"plmm.{type(self).__name__}")
        super().__init__(fun, t0, y0, t_bound, vectorized, support_complex=True)
        if not self.n:  # SciPy then takes no step
            return

        order, is_random = options.pop("order", None), options.get("rng") is not None
        options.update(
            method=self._method_of(order),
            samples=int(is_random),
            vectorized=vectorized,
            events=_never if np.isinf(t_bound) else None,
        )
        given = with_defaults({**options, "backend": "numpy"})
        given["policy"] = Policy(one_column=True)
        problem, chooser = first_look(fun, (t0, t_bound), y0, None, given, is_reused=False)
        problem = problem.varied(None, None, options.get("rng"), None, None)
        backend, self._traced = chooser.choose(problem)
        if chooser.tracing.may_be_forced:
            problem = problem.with_unseen_forcing()
        self._problem, self._backend = problem, backend
        self._observer = Observer(problem, None, range(1))
        self._sample, start = None, None
        if is_random and problem.method.is_bdf:
            noise, z = problem.options.noise, problem.options.scale
            z *= path_normals(problem.key, problem.paths)[0] if noise.coherent else 1
            start = Departure(0, noise, z, 0, problem.y0)
        elif is_random:
            self._sample = sample_paths(problem, backend, np.empty(0))
        self._path = AdaptivePath(problem, backend, start)

    @classmethod
    def _method_of(cls, order: int | None) -> str:
        """Its name in `plmm.solve`."""
        return cls._family if order is None else f"{cls._prefix}{order}"

    def _step_impl(self) -> tuple[bool, str | None]:
        # A restart is no step.
        while self._observer.window is None or self._window().t[-1] == self.t:
            path, first, before = self._path, self._path.count, self._path.families.work
            path.extend(1)
            for name, old, new in zip(before._fields, before, path.families.work, strict=True):
                setattr(self, name, getattr(self, name) + new - old)
            if path.count == first:
                if path.is_over:
                    return False, path.failure
                continue  # a stall has been mended
            if not self._trace_holds(first):
                return False, f"Failed after t = {self.t:.10g}: {_DIFFERS}."
            self._follow(first)
        window = self._window()
        self.t, self.y = float(window.t[-1]), self._problem.system.unpack(window.y[-1, :, 0]).copy()
        return True, None

    def _trace_holds(self, node: int) -> bool:
        """Whether a trace that is in use agrees with fun, in the middle of the step to the node."""
        path, step = self._path, slice(node - 1, node + 1)
        if self._traced is None or path.order[node] == 0:
            return True
        middle = path.t[step].mean(keepdims=True), path.store.values.y[step].mean(axis=0)
        return self._traced.confirm(self._problem, 0, *middle)

    def _follow(self, node: int) -> None:
        """Give the observer this node of the path, or of the sample that follows it."""
        path, problem, table = self._path, self._problem, self._backend.table
        if self._sample is None:
            return self._observer.feed(path.interpolant(node))
        nodes, errors = path.nodes(node, node + 1), LocalErrors(True, table(1, 1), table(1, 1))
        path.measure(nodes, errors)
        y, f = (values[node : node + 1] for values in path.store.values[:2])
        record = self._sample.advance(
            Chunk(nodes, errors, y, f, path.store.notes), with_record=True
        )
        for departure in self._sample.departures:
            # It has been reported up to here, so it goes on from here.
            rest = problem.from_node(self.t, self._window().y[-1], np.empty(0), self.t_bound)
            self._path, self._sample = AdaptivePath(rest, self._backend, departure), None
        if self._sample is not None:
            self._observer.feed(interpolant_through(problem.method, nodes, record))

    def _window(self) -> Interpolant:
        assert self._observer.window is not None
        return self._observer.window

    def _dense_output_impl(self) -> Any:
        return _Interpolant(self._window(), self._problem.system)


class Adams(_Multistep):
    """For ``solve_ivp(fun, t_span, y0, method=plmm.Adams)``.

    It gives the classical path of `plmm.solve` by "adams", or with a seed ``rng`` its random path
    0. ``order`` fixes the order, from 1 to 12. ``rtol``, ``atol``, ``first_step``, ``max_step``,
    ``noise`` and ``scale`` are those of `plmm.solve`.
    """

    _family, _prefix, _options = "adams", "abm", _OPTIONS


class BDF(_Multistep):
    """For ``solve_ivp(fun, t_span, y0, method=plmm.BDF)``, on stiff problems.

    It gives the classical path of `plmm.solve` by "bdf", or with a seed ``rng`` a random path on
    steps of its own. It takes the options of `Adams`, with an ``order`` up to 5, and ``jac``,
    ``jac_sparsity``, ``lband`` and ``uband``.
    """

    _family, _prefix, _options = "bdf", "bdf", (*_OPTIONS, *JACOBIAN_OPTIONS)


class _Interpolant(DenseOutput):
    def __init__(self, interpolant: Interpolant, system: System) -> None:
        super().__init__(interpolant.t[-2], interpolant.t[-1])
        self._interpolant, self._unpack = interpolant, system.unpack

    def _call_impl(self, t: Array) -> Array:
        values = self._unpack(self._interpolant(np.atleast_1d(t).astype(float))[..., 0].T)
        return values if t.ndim else values[:, 0]
