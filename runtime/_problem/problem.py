"""One checked problem: the equation, its initial values, the times and the options."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from . import checks as check
from .events import Event
from .floats import Array
from .limits import MAX_STEPS
from .mass import parse_mass
from .method import Method
from .options import LEAST_RTOL, Options, alpha_function, parse
from .sparsity import band_of, pattern_for
from .system import Args, System, WriteWatch, as_columns, as_vector
from .times import OwnTimes, Times, are_as_before, times_of

Key = tuple[int, int]  # of the random numbers: 128 bits, as two signed words
Members = Sequence[Args] | Array  # the args of each member of a batch, or of one for all


_SCIPYS_LEEWAY = 5.0  # it accepts a step whose error is the whole tolerance
_PULSES_A_SPAN = 50
_NOT_ROUND = 0.9159655942
_MOST_KEPT_TIMES = 4096
# The first step is of order 1. This short, it errs no more than RK45 does at max_step. The share is
# far from round, so that nothing aliases.
_FIRST_SHARE = 3.359885666e-5


class Tolerances(NamedTuple):
    """Of adaptive steps. The arrays are (size, members), or one column for all."""

    rtol: Array
    atol: Array

    def of_members(self, chosen: slice | Array) -> "Tolerances":
        return Tolerances(*(_of_members(values, chosen) for values in self))


class StepLimits(NamedTuple):
    """What else adaptive steps keep to."""

    first_step: float  # 0 for automatic
    max_step: float
    first_leeway: float = 1.0  # times the usual error, which a given first step may have
    first_share: float = _FIRST_SHARE  # of max_step, that an automatic first step is at most
    steps_an_output: int = 2 * MAX_STEPS


@dataclass(slots=True)
class Problem:
    """A batch has several *members*: initial values or sets of args. A plain solve has one."""

    system: System
    options: Options
    method: Method
    times: Times
    tolerances: Tolerances
    limits: StepLimits
    y0: Array  # (size, members), or one column for all
    args: Members
    key: Key
    paths: range  # the numbers of the sample paths of each member
    parameters: Array | None = None  # once fun is traced: the numbers in each of args, as rows
    untraced_because: str | None = None  # if fun reads t, and has no trace
    ends: Array | None = None  # by member, if adaptive runs are to end within the span
    own_times: OwnTimes | None = None
    given_y0: Array | None = None  # if y0 has been moved onto constraints
    members: int = field(init=False)

    def __post_init__(self) -> None:
        self.members = max(self.y0.shape[1], len(self.args))

    @property
    def paths_may_share_steps(self) -> bool:
        """Those of an adaptive run. With BDF or resets they are blends, or take their own."""
        return not (self.method.stiff or self.options.reset_count)

    def args_of(self, member: int) -> Args:
        return tuple(self.args[member if len(self.args) > 1 else 0])

    def varied(
        self, y0: Array | None, args: Members | None, rng: Any, t_span: Any, t_eval: Any
    ) -> "Problem":
        """The problem with a seed, and with whichever of the others is given. y0 has rows."""
        times, options = self.times, self.options
        if t_span is not None or t_eval is not None:
            span = times.span if t_span is None else t_span
            times = times_of(options, span, times.t_eval if t_eval is None else t_eval)
        check.seed(rng)
        return Problem(
            self.system,
            options,
            self.method,
            times,
            self.tolerances,
            self.limits,
            self.y0 if y0 is None else _columns(self.system, y0),
            self.args if args is None else args,
            (_key_of_seed if type(rng) is int else _key)(rng) if options.samples else self.key,
            self.paths,
        )

    def like(
        self,
        fun: Callable[..., Any],
        events: tuple[Event, ...] | None,
        args: Args,
        t_span: Any,
        y0: Any,
        t_eval: Any,
    ) -> "Problem | None":
        """The same options for other functions and inputs. None if the state is of another kind."""
        system, options, first = self.system, self.options, initial_value(y0)
        is_alike = len(first) == system.dim and (first.dtype.kind == "c") == system.is_complex
        if not is_alike or (None if events is None else len(events)) != options.observed:
            return None
        if fun is not system.fun:
            system = replace(system, fun=fun, watched=None)
        if events is not None:
            options = options._replace(events=events + options.triggers)
        times, state = self.times, system.pack(first[:, None])
        if events is not None or not are_as_before(times, t_span, t_eval):
            times = times_of(options, t_span, t_eval)
            if times.t_eval is not None and len(times.t_eval) <= _MOST_KEPT_TIMES:
                self.times = times  # a fit asks for the same again
        return Problem(
            system,
            options,
            self.method,
            times,
            self.tolerances,
            self.limits,
            state,
            [args],
            self.key,
            self.paths,
        )

    def for_system(
        self, system: System, options: Options, tolerances: Tolerances, y0: Array, args: Members
    ) -> "Problem":
        """A noise-free run of a system that was made from this one, over the same times."""
        run = system, options, self.method, self.times, tolerances, self.limits
        problem = Problem(*run, y0, args, self.key, range(0))
        problem.untraced_because = self.untraced_because
        problem.ends, problem.own_times = self.ends, self.own_times
        return problem

    def output_times(self, t: Array) -> Array:
        """From a result's times to those of each member, as (times, members or 1)."""
        own = self.own_times
        return t[:, None] if own is None else own.outputs[own.chosen, : len(t)].T

    def at_times(self, t_eval: Any) -> "Problem":
        return replace(self, times=times_of(self.options, self.times.span, t_eval))

    def with_unseen_forcing(self, reason: str | None = None) -> "Problem":
        """For a fun that reads t but cannot be traced: steps that find any broad pulse.

        None of their lengths is a round share of the span or of max_step, so no period aliases.
        """
        span, old = abs(self.times.span[1] - self.times.span[0]), self.limits
        longest = _NOT_ROUND * min(old.max_step, span / _PULSES_A_SPAN) or old.max_step
        first_step = old.first_step if old.first_step < longest / 100 else 0.0
        share = old.first_share * (min(old.max_step / longest, 200) if longest < np.inf else 1)
        new = old._replace(first_step=first_step, max_step=longest, first_share=share)
        return replace(self, limits=new, untraced_because=reason)

    def with_outputs(self, t: Array | None) -> "Problem":
        """The same for times that are known to be in order and within the span."""
        return replace(self, times=self.times._replace(t_eval=t, clipped_t_eval=t))

    def part(self, members: range, paths: range) -> "Problem":
        """The problem of some paths of some members."""
        return replace(self.of_members(slice(members.start, members.stop)), paths=paths)

    def of_members(self, chosen: slice | Array) -> "Problem":
        """The problem of those members. One may be chosen several times."""
        args, parameters, own = self.args, self.parameters, self.own_times
        if len(args) > 1:
            is_direct = isinstance(chosen, slice) or isinstance(args, np.ndarray)
            args = args[chosen] if is_direct else [args[k] for k in chosen]  # type: ignore[index,union-attr]
        if parameters is not None and len(parameters) > 1:
            parameters = parameters[chosen]
        return replace(
            self,
            y0=_of_members(self.y0, chosen),
            given_y0=None if self.given_y0 is None else _of_members(self.given_y0, chosen),
            args=args,
            parameters=parameters,
            tolerances=self.tolerances.of_members(chosen),
            ends=None if self.ends is None else self.ends[chosen],
            own_times=own and own._replace(chosen=own.chosen[chosen]),
        )

    def of_member(self, member: int) -> "Problem":
        return self.of_members(slice(member, member + 1))


def _of_members(values: Array, chosen: slice | Array) -> Array:
    return values[:, chosen] if values.shape[1] > 1 else values


def pose(
    fun: Callable[..., Any],
    t_span: Any,
    y0: Any,
    args: Any,
    given: Mapping[str, Any],
    watch: Callable[[float], AbstractContextManager[object]] = nullcontext,
    may_store: bool = False,
) -> tuple[Problem, float]:
    """The checked problem, still without a seed, and the seconds that one call of fun took.

    That call is made within ``watch(t)``. If fun ``may_store`` into arrays, y is watched for that.
    """
    if not callable(fun) or type(fun).__module__.startswith("sympy"):
        raise TypeError(
            f"fun must be a function of (t, y), got {fun!r}; for SymPy see plmm.from_sympy"
        )
    options, args = parse(given), as_args(args)
    check.seed(given["rng"])
    times, first = times_of(options, t_span, given["t_eval"]), initial_value(y0)
    vectorized, dim = check.flag("vectorized", given["vectorized"]), len(first)

    # One call finds a wrong shape at once, and a real start that turns complex.
    t = min(max(times.span[0], times.segments.low[0]), times.segments.high[0]) * 1.0
    with np.errstate(all="ignore"), watch(t):
        began = time.perf_counter()
        slope = fun(t, first[:, None].copy() if vectorized else first.copy(), *args)
        seconds = time.perf_counter() - began
    if options.policy.broadcasts and dim > 1 and _is_one_number(slope):
        fun, slope = _broadcast(fun), np.resize(slope, dim)
    slope = as_columns(slope, dim, 1) if vectorized else as_vector(slope, dim)
    is_complex = "c" in (first.dtype.kind, slope.dtype.kind)

    alpha = alpha_function(given["alpha"], dim, is_complex)
    alpha = alpha if options.noise.given_alpha else None
    band = band_of(given["lband"], given["uband"])
    pattern = pattern_for(given["jac_sparsity"], band, dim)
    pattern = pattern.of_parts() if pattern and is_complex else pattern
    is_narrow = options.policy.one_column
    least = float(options.rtol.min(initial=1)), float(options.atol.min(initial=1))
    watched = WriteWatch(fun, *least) if may_store else None
    system = System(
        fun, given["jac"], alpha, vectorized, dim, is_complex, pattern, band, is_narrow, watched
    )
    if given["mass"] is not None:
        system = replace(system, mass=parse_mass(given["mass"], dim, is_complex))
    state = _columns(system, first[None])
    if system.jac is not None:
        system.jacobian(t, state[:, 0], args)
    rtol, atol = (
        check.per_component(name, values, dim).repeat(1 + is_complex)[:, None]
        for name, values in (("rtol", options.rtol), ("atol", options.atol))
    )
    if options.gtol is not None:
        check.per_component("gtol", options.gtol, dim)
    with np.errstate(all="ignore"):
        for event in options.events or ():
            event.value(t, system.unpack(state[:, 0]), args)
    share, leeway = _as_accurate_as(options.policy.method, rtol)
    tolerances = Tolerances(share * rtol, share * atol)
    limits = StepLimits(
        options.first_step, options.max_step, leeway, _FIRST_SHARE, options.policy.steps_an_output
    )
    paths = range(options.samples)
    problem = Problem(
        system, options, options.method, times, tolerances, limits, state, [args], (0, 0), paths
    )
    return problem, seconds


def _is_one_number(value: Any) -> bool:
    is_long = isinstance(value, list | tuple) and len(value) > 1  # and it may be ragged
    return not is_long and np.shape(value) in ((), (1,)) and value is not None


def _broadcast(fun: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that returns one number for all components."""
    return lambda t, y, *args: np.multiply(fun(t, y, *args), np.ones(y.shape))


def _as_accurate_as(method: str, rtol: Array) -> tuple[Array | float, float]:
    """The share of the tolerances that matches SciPy's method, and the first step's leeway.

    Radau's errors fall faster than its tolerance, and BDF's more slowly.
    """
    if method not in ("BDF", "Radau"):
        return 1.0, _SCIPYS_LEEWAY if method else 1.0
    share = 0.5 if method == "BDF" else 0.08 * np.minimum(rtol / 1e-3, 1) ** 0.3
    shares = np.minimum(np.maximum(share, 10 * LEAST_RTOL / rtol), 1)
    return shares, _SCIPYS_LEEWAY / float(shares.min())


def _columns(system: System, rows: Array) -> Array:
    """Initial values, one in each row, as real columns."""
    if rows.shape[1] != system.dim:
        raise ValueError(f"y0 must have {system.dim} components as before, got {rows.shape[1]}")
    if rows.dtype.kind == "c" and not system.is_complex:
        raise TypeError("y0 is complex, but this solver was set up for real states")
    return system.pack(rows.T)


def _key(rng: Any) -> Key:
    """128 bits from a seed, or the next 128 of a generator."""
    low, high = (
        np.random.default_rng(rng).integers(2**64, size=2, dtype=np.uint64).view(np.int64).tolist()
    )
    return low, high


_key_of_seed = lru_cache(maxsize=1)(_key)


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


def batch_of(y0: Any, args: Any) -> tuple[Array, Members | None]:
    """The initial values as rows, and the args of each member. A single one serves for all."""
    rows = np.atleast_2d(check.finite_array("y0", y0, allow_complex=True))
    if rows.ndim > 2 or not rows.size:
        raise ValueError(f"y0 must have the shape (members, dim) or (dim,), got {np.shape(y0)}")
    if args is None:
        return rows, None
    members: Members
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
