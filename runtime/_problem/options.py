"""The options of `solve`, checked. Those that need the size of the state are checked with it."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from . import checks as check
from .events import Event, parse_events
from .floats import EPS, Array
from .limits import MAX_SAMPLES, MAX_STEPS, cores
from .method import BDF, Method, resolve
from .resets import Resets, parse_resets

if TYPE_CHECKING:
    from concurrent.futures import Executor

DEFAULT_RTOL, DEFAULT_ATOL = 1e-6, 1e-9
_BACKENDS = ("auto", "numpy", "callback", "compiled")
LEAST_RTOL = 20 * EPS
JACOBIAN_OPTIONS = ("jac", "jac_sparsity", "lband", "uband")
_ADAPTIVE_ONLY = ("rtol", "atol", "gtol", "first_step", "max_step")


class Noise(NamedTuple):
    """What is added to each step of a path. If it is neither kind, nothing is."""

    coherent: bool = False  # z times the signed local error, with one z for the whole path
    independent: bool = False  # a fresh normal number times the size of the local error
    given_alpha: bool = False  # the local error is C h^(p+1) α, with the user's α
    own_error: bool = False  # it is estimated from the path's history, not the noise-free one's


class Policy(NamedTuple):
    """What the caller expects beyond `solve`'s defaults: one of SciPy's calls, or a likelihood."""

    one_column: bool = False  # a vectorized fun may cope with no more
    broadcasts: bool = False  # fun may return one number for all components
    is_impatient: bool = False  # it would notice the wait for a long trace
    method: str = ""  # SciPy's, whose accuracy is to be matched
    steps_an_output: int = 2 * MAX_STEPS
    most_steps: int = MAX_STEPS
    may_stop: bool = False  # the caller may end the run at any step, as a terminal event would
    is_terse: bool = False  # it wants to know of a failure, but not why, and reads no warning


class Options(NamedTuple):
    method: Method
    step: float | None
    rtol: Array
    atol: Array
    gtol: Array | None
    first_step: float  # 0 for automatic
    max_step: float
    discontinuities: tuple[float, ...]
    samples: int
    noise_name: str
    noise: Noise
    scale: float
    estimate_error: bool
    sensitivities: tuple[str, ...]  # by "args", by "y0", both or neither
    keep_paths: bool
    dense_output: bool
    events: tuple[Event, ...] | None  # the user's, and then those that trigger resets
    observed: int | None  # how many are the user's, if any were given
    resets: Resets | None
    backend: str
    threads: int
    executor: "Executor | None"
    progress: bool | None
    policy: Policy

    @property
    def has_terminal_event(self) -> bool:
        return any(event.terminal for event in self.events or ())

    @property
    def reset_count(self) -> int:
        return len(self.resets.changes) if self.resets else 0

    @property
    def has_shifts(self) -> bool:
        return self.resets is not None and self.resets.with_shifts is not None

    @property
    def triggers(self) -> tuple[Event, ...]:
        return self.resets.triggers if self.resets else ()

    @property
    def is_open_ended(self) -> bool:
        """Whether the run may end long before its span does."""
        return self.policy.may_stop or self.has_terminal_event

    @property
    def needs_nodes(self) -> bool:
        """Whether something must see y and f at every node."""
        return self.dense_output or self.events is not None


def parse(given: Mapping[str, Any]) -> Options:
    """Check the options that describe the run. ``given`` has a value for every one."""
    step = None if given["step"] is None else check.real("step", given["step"])
    clashing = [name for name in _ADAPTIVE_ONLY if step and given[name] is not None]
    if clashing:
        raise ValueError(f"step={step} fixes the steps, so {clashing[0]} has no effect; drop one")
    has_mass = given["mass"] is not None
    if has_mass and step:
        raise ValueError(f"mass needs adaptive steps of BDF, but step={step} fixes them; drop it")
    method = "bdf" if has_mass and given["method"] is None else given["method"]
    method = resolve(method, adaptive=step is None)
    if has_mass and method.family != BDF:
        raise ValueError(f'mass needs the method "bdf" or "bdfP", not {method.name}')
    if not (method.implicit or method.changes_family):
        for name in JACOBIAN_OPTIONS:
            if given[name] is not None:
                raise ValueError(
                    f"{name} is for the implicit methods bdf, bdfP and amP, not for {method.name}"
                )

    first_step, max_step, executor = given["first_step"], given["max_step"], given["executor"]
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(f"executor must be a concurrent.futures.Executor, got {executor!r}")
    threads = given["threads"]
    if threads is None:
        threads = cores() if executor is None else 1
    samples = check.integer("samples", given["samples"], 0, MAX_SAMPLES)
    scale = check.real("scale", given["scale"], zero=True)
    noise = check.choice("noise", given["noise"], ("independent", "coherent"))
    method = _for_alpha(method, given["alpha"])
    gtol = _gtol(given["gtol"])
    rtol, atol = _rtol(given["rtol"]), _tolerance("atol", given["atol"], DEFAULT_ATOL)
    if gtol is not None:  # a first guess, for components of about size 1
        least = min(float(gtol.min()), 1e-2)
        rtol = np.array(max(least / 10, 1000 * LEAST_RTOL)) if given["rtol"] is None else rtol
        atol = np.array(least / 1000) if given["atol"] is None else atol

    events, resets = parse_events(given["events"]), parse_resets(given["resets"])
    triggers = resets.triggers if resets else ()
    if triggers and step:
        raise ValueError(
            f"step={step} fixes the steps, so resets must be at given times, but reset "
            f"{triggers[0].reset - 1} is at an event. Leave out the step"
        )

    options = Options(
        method=method,
        step=step,
        rtol=rtol,
        atol=atol,
        gtol=gtol,
        first_step=0.0 if first_step is None else check.real("first_step", first_step),
        max_step=np.inf if max_step is None else check.real("max_step", max_step, infinite=True),
        discontinuities=_discontinuities(given["discontinuities"]),
        samples=samples,
        noise_name=noise,
        noise=_noise(noise, given["alpha"], method) if samples and scale else Noise(),
        scale=scale,
        estimate_error=check.flag("estimate_error", given["estimate_error"]) or gtol is not None,
        sensitivities=_sensitivities(given["sensitivities"]),
        keep_paths=check.flag("keep_paths", given["keep_paths"]),
        dense_output=check.flag("dense_output", given["dense_output"]),
        events=(*(events or ()), *triggers) if triggers else events,
        observed=None if events is None else len(events),
        resets=resets,
        backend=check.choice("backend", given["backend"], _BACKENDS),
        threads=check.integer("threads", threads, 1, 4096),
        executor=executor,
        progress=None if given["progress"] is None else check.flag("progress", given["progress"]),
        policy=given.get("policy") or Policy(),
    )
    if options.dense_output and not options.keep_paths:
        raise ValueError("dense_output keeps every path, so it cannot go with keep_paths=False")
    return options


def _for_alpha(method: Method, alpha: Any) -> Method:
    """The method, set to estimate its local errors as ``alpha`` asks."""
    if not isinstance(alpha, str):
        if method.adaptive:
            raise ValueError(
                "a given alpha belongs to one order, but adaptive runs vary it; give a step"
            )
    elif alpha not in ("difference", "milne"):
        raise ValueError(
            "alpha must be 'difference', 'milne', a number, an array or a function of (t, y); "
            f"got {alpha!r}"
        )
    elif alpha == "milne" and not method.adaptive:
        if method.formula.a != (1,):
            raise ValueError(
                f"Milne's device pairs Adams methods; use alpha='difference' for {method.name}"
            )
        return method._replace(milne=not (method.implicit or method.predicts))
    return method


def _noise(kind: str, alpha: Any, method: Method) -> Noise:
    given_alpha = not isinstance(alpha, str)
    if kind == "coherent":
        return Noise(coherent=True, given_alpha=given_alpha)
    # A path's own estimate feeds its noise back. That loop is unstable on stiff problems, and on
    # adaptive grids, whose steps go up to the edge of stability.
    is_unstable = method.adaptive or method.stiff or (method.implicit and not method.predictor.b)
    own_error = not (given_alpha or is_unstable)
    return Noise(independent=True, given_alpha=given_alpha, own_error=own_error)


def alpha_function(alpha: Any, dim: int, is_complex: bool) -> Callable[..., Any] | None:
    """A given α as a function of (t, y) with one value for each component."""
    if isinstance(alpha, str):
        return None
    if callable(alpha):

        def function(t: float, y: Array) -> Array:
            values = np.asarray(alpha(t, y))
            check.per_component("alpha(t, y)", np.empty(values.shape), dim)
            return np.broadcast_to(values, dim)

        return function
    values = check.finite_array("alpha", alpha, allow_complex=is_complex)
    values = check.per_component("alpha", values, dim)
    return lambda t, y: values


def _sensitivities(value: Any) -> tuple[str, ...]:
    if isinstance(value, str):
        return (check.choice("sensitivities", value, ("args", "y0")),)
    return ("args", "y0") * check.flag("sensitivities", value)


def _discontinuities(value: Any) -> tuple[float, ...]:
    if value is None:
        return ()
    return tuple(sorted(set(check.finite_array("discontinuities", value).ravel().tolist())))


def _tolerance(name: str, value: Any, default: float) -> Array:
    if value is None or (type(value) is float and 0 <= value < np.inf):
        return np.array(default if value is None else value)
    values = check.finite_array(name, value, allow_infinite=name == "atol")
    if values.min(initial=0) < 0:
        raise ValueError(f"{name} must be zero or positive, got {value}")
    return values


def _gtol(value: Any) -> Array | None:
    if value is None:
        return None
    values = np.asarray(value)
    if values.dtype.kind not in "iuf" or not ((values > 0).all() and np.isfinite(values).any()):
        raise ValueError(
            "gtol must be a positive number, or one for each component with inf for those to "
            f"ignore; got {value!r}"
        )
    return values.astype(float)


def _rtol(value: Any) -> Array:
    values = _tolerance("rtol", value, DEFAULT_RTOL)
    if (values.min(initial=1) if values.ndim else float(values)) >= LEAST_RTOL:
        return values
    if values[values < LEAST_RTOL].any():
        message = f"rtol={value} is beyond double precision; using {LEAST_RTOL:.1e}"
        check.warn(message)
    return np.maximum(values, LEAST_RTOL)
