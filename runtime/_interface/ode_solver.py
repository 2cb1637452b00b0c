"""The adaptive methods as solver classes for SciPy's `solve_ivp`."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from scipy.integrate import DenseOutput, OdeSolver

from .._kernels.history import Record
from .._kernels.noise import reference
from .._kernels.noise.local_errors import LocalErrors
from .._kernels.noise.normals import path_normals
from .._problem.floats import Array
from .._problem.method import BDF as BDF_FAMILY
from .._problem.options import JACOBIAN_OPTIONS, Policy
from .._problem.system import System
from .._results.interpolant import Interpolant
from .._run.diagnose.failures import failure_of
from .._run.driver import Driver
from .._run.samples.chunks import Chunk
from .._run.samples.diverged import Diverged, start_samples
from .._run.samples.ensemble import sample_paths
from .._run.samples.shared_steps import SHARED
from .api import with_defaults
from .scipy_options import COMMON, effective
from .solver import first_look

_OPTIONS = (*COMMON, "order", "rng", "noise", "scale")
_DIFFERS = "fun no longer does what its trace does. plmm.solve copes with such a function"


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
            dense_output=True,
        )
        given = with_defaults({**options, "backend": "numpy"})
        given["policy"] = Policy(one_column=True, may_stop=bool(np.isinf(t_bound)))
        problem, chooser = first_look(fun, (t0, t_bound), y0, None, given, is_reused=False)
        problem = problem.varied(None, None, options.get("rng"), None, None)
        backend, self._traced = chooser.choose(problem)
        if chooser.tracing.may_be_forced:
            problem = problem.with_unseen_forcing()
        self._problem, self._sample = problem, None
        self._window: Interpolant | None = None  # the last nodes
        self._driver = Driver(problem, backend, keeps_steps=True)
        if is_random:
            z = (
                path_normals(problem.key, problem.paths)
                if problem.options.noise.coherent
                else np.ones(1)
            )
            self._z = problem.options.scale * z
            if problem.method.family == BDF_FAMILY:
                self._take_own_steps(0, t0, problem.y0)
            else:
                self._sample = sample_paths(problem, backend, np.empty(0))
                self._halves = backend.paths(
                    problem, reference.measure, (problem.method,), range(1)
                )
                self._halves.set(SHARED.family.y, problem.y0)

    @classmethod
    def _method_of(cls, order: int | None) -> str:
        """Its name in `plmm.solve`."""
        return cls._family if order is None else f"{cls._prefix}{order}"

    def _step_impl(self) -> tuple[bool, str | None]:
        while self._window is None or self._window.t[-1] == self.t:  # a restart is no step
            driver = self._driver
            node, before = driver.counts.item(0), driver.work()[:, 0]
            driver.advance(1)
            for name, more in zip(
                ("nfev", "njev", "nlu"), driver.work()[:, 0] - before, strict=True
            ):
                setattr(self, name, getattr(self, name) + int(more))
            if driver.counts.item(0) > node:
                if not self._trace_holds(node):
                    return False, f"Failed after t = {self.t:.10g}: {_DIFFERS}."
                self._follow(node)
            elif driver.failed():
                return False, failure_of(driver, 0)
        self.t = float(self._window.t[-1])
        self.y = self._problem.system.unpack(self._window.y[-1, :, 0]).copy()
        return True, None

    def _trace_holds(self, node: int) -> bool:
        """Whether a trace that is in use agrees with fun, in the middle of the step to the node."""
        steps, step = self._driver.store.steps, slice(node - 1, node + 1)
        if self._traced is None or steps.order[node] == 0:
            return True
        middle = steps.t[step].mean(keepdims=True), steps.y[step].mean(axis=0)
        return self._traced.confirm(self._problem, 0, *middle)

    def _follow(self, node: int) -> None:
        """Add this node of the path to the window, or of the sample that follows it."""
        problem, table = self._problem, self._driver.backend.table
        steps = self._driver.store.steps._replace(first=node, stop=node + 1)
        record = Record(True, steps.y[node : node + 1], steps.f[node : node + 1])
        h = np.full((1, 1, 1), steps.t[node] - steps.t[max(node - 1, 0)])
        chunk = Chunk(steps, LocalErrors(True, table(1, 1), table(1, 1)), record.y, record.f, h)
        if self._sample is not None:
            self._halves.run(problem.times.segments, steps, chunk.errors)
            record = self._sample.advance(chunk, with_record=True)
            paths = self._sample.stepped.paths
            if self._window and paths.lanes == 1 and paths.number(SHARED.divergence.has_left):
                # It has been reported up to here, so it goes on from here.
                return self._take_own_steps(node - 1, self.t, self._window.y[-1])
        piece = chunk.interpolant(problem.method, record)
        earlier = [] if self._window is None else [self._window[-problem.method.depth :]]
        self._window = Interpolant.joined([*earlier, piece])

    def _take_own_steps(self, node: int, t: float, y: Array) -> None:
        first = np.zeros(1, int)
        start = Diverged(first, first, self._z, first + node, np.array([t], float), y.T)
        self._driver, self._sample = start_samples(self._problem, self._driver.backend, start), None

    def _dense_output_impl(self) -> Any:
        assert self._window is not None
        return _Interpolant(self._window, self._problem.system)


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
