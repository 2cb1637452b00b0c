"""Turn a user's problem and options into jobs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._methods.normals import check_rng, make_key
from . import checks as check
from .grid import MAX_STEPS, FixedGrid, split_span
from .job import Job
from .options import alpha_function, parse
from .system import Args, Array, System, as_columns, as_vector

_NO_PARAMETERS = np.empty((0, 1))
_NO_KEY = (0, 0)


class Request:
    """A checked problem. Jobs made from it may have other initial values, args, seeds or times."""

    def __init__(
        self, fun: Callable[..., Any], t_span: Any, y0: Any, args: Any, given: Mapping[str, Any]
    ) -> None:
        if not callable(fun) or type(fun).__module__.startswith("sympy"):
            raise TypeError(
                f"fun must be a function of (t, y), got {fun!r}; for SymPy see plmm.from_sympy"
            )
        self.options, self.scheme = parse(given)
        self.rng, self.args = given["rng"], as_args(args)
        check_rng(self.rng)
        self._times = self._plan(t_span, given["t_eval"])
        first = initial_value(y0)
        vectorized = check.flag("vectorized", given["vectorized"])

        # One call finds a wrong shape at once, and a real start that turns complex.
        y, t = first.copy(), self._times[0][0]
        if self.options.discontinuities:
            leg = split_span(self._times[0], self.options.discontinuities)[0]
            t = min(max(t, leg.low), leg.high)
        with np.errstate(all="ignore"):
            slope = fun(t, y[:, None] if vectorized else y, *self.args)
        slope = as_columns(slope, len(y), 1) if vectorized else as_vector(slope, len(y))
        is_complex = "c" in (first.dtype.kind, slope.dtype.kind)

        alpha = alpha_function(given["alpha"], len(y), is_complex)
        alpha = alpha if self.scheme.given_alpha else None
        self.system = System(fun, given["jac"], alpha, vectorized, len(y), is_complex)
        self.y0 = self.columns(first[None])
        self._tolerances = self.options.tolerances(self.system)
        if given["jac"] is not None:
            self.system.jacobian(t, self.y0[:, 0], self.args)

    def _plan(
        self, t_span: Any, t_eval: Any
    ) -> tuple[check.Span, Array | None, Array | None, FixedGrid | None]:
        options = self.options
        span = check.span(t_span, open_ended=options.step is None and options.has_terminal_event)
        times = None if t_eval is None else check.output_times(t_eval, span)
        if options.step is not None:
            legs = split_span(span, options.discontinuities)
            return span, times, times, FixedGrid(self.scheme, legs, options.step, times)
        if MAX_STEPS * options.max_step < abs(span[1] - span[0]) < np.inf:
            raise ValueError(
                f"max_step={options.max_step} needs more than the limit of {MAX_STEPS:,} steps"
            )
        return span, times, None if times is None else check.within("t_eval", times, span), None

    def columns(self, values: Array) -> Array:
        """Initial values, one in each row, as real columns."""
        system = self.system
        if values.shape[1] != system.dim:
            raise ValueError(
                f"y0 must have {system.dim} components as before, got {values.shape[1]}"
            )
        if values.dtype.kind == "c" and not system.is_complex:
            raise TypeError("y0 is complex, but this solver was set up for real states")
        return system.pack(values.T)

    def job(
        self,
        y0: Array,
        args: Sequence[Args] | Array,
        rng: Any,
        t_span: Any = None,
        t_eval: Any = None,
    ) -> Job:
        span, times, clipped, grid = self._times
        if t_span is not None or t_eval is not None:
            span, times, clipped, grid = self._plan(
                span if t_span is None else t_span, times if t_eval is None else t_eval
            )
        options = self.options
        if rng is not None:
            check_rng(rng)
        key = make_key(self.rng if rng is None else rng) if options.samples else _NO_KEY
        return Job(
            self.system, self.scheme, options, span, times, clipped, grid, self._tolerances,
            max(y0.shape[1], len(args)), y0, args, _NO_PARAMETERS, key, range(options.samples),
        )  # fmt: skip


def as_args(args: Any) -> Args:
    if args is None:
        return ()
    try:
        if isinstance(args, str | bytes | dict):
            raise TypeError
        return tuple(args)
    except TypeError:
        raise TypeError(f"args must be a tuple; for one argument write args=({args!r},)") from None


def initial_value(y0: Any) -> Array:
    values = np.atleast_1d(check.finite_array("y0", y0, allow_complex=True))
    if values.ndim > 1 or not values.size:
        raise ValueError(
            f"y0 must be one-dimensional and not empty, got shape {values.shape}. "
            "For many initial values see plmm.solve_batch"
        )
    return values


def batch_of(y0: Any, args: Any) -> tuple[Array, Sequence[Args] | Array | None]:
    """The initial values as rows, and the args of each member. A single one serves for all."""
    rows = np.atleast_2d(check.finite_array("y0", y0, allow_complex=True))
    if rows.ndim > 2 or not rows.size:
        raise ValueError(f"y0 must have the shape (members, dim) or (dim,), got {np.shape(y0)}")
    if args is None:
        return rows, None
    members: Sequence[Args] | Array
    if isinstance(args, np.ndarray) and args.ndim == 2 and args.dtype == float:
        members = args
    elif np.iterable(args) and all(isinstance(a, tuple | list | np.ndarray) for a in list(args)):
        members = [tuple(member) for member in args]
    else:
        raise TypeError(
            f"args holds one tuple for each member, or one for all as in [(a, b)]; got {args!r}"
        )
    if not len(members) or (len(members) != len(rows) and 1 not in (len(members), len(rows))):
        raise ValueError(f"y0 has {len(rows)} members, but args has {len(members)}")
    return rows, members
