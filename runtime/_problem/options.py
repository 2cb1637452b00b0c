"""The options of `solve`, checked. Those that need the size of the state are checked with it."""

import os
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._methods.contract import EPS
from .._run.events import Event, parse_events
from . import checks as check
from .method import Scheme, resolve
from .system import Array, System

DEFAULT_RTOL, DEFAULT_ATOL = 1e-6, 1e-9
MAX_SAMPLES = 10**9
_LEAST_RTOL = 20 * EPS
_ADAPTIVE_ONLY = ("rtol", "atol", "first_step", "max_step")


@dataclass(frozen=True)
class Options:
    step: float | None
    rtol: Array
    atol: Array
    first_step: float
    max_step: float
    discontinuities: tuple[float, ...]
    samples: int
    noise: str
    scale: float
    estimate_error: bool
    keep_paths: bool
    dense_output: bool
    events: tuple[Event, ...] | None
    backend: str
    threads: int
    executor: Executor | None
    progress: bool | None

    @property
    def has_terminal_event(self) -> bool:
        return any(event.terminal for event in self.events or ())

    def tolerances(self, system: System) -> Array | None:
        """rtol and atol for each real component, as (2, size, 1)."""
        if self.step is not None:
            return None
        rows = [
            per_component("rtol", self.rtol, system.dim),
            per_component("atol", self.atol, system.dim),
        ]
        return np.repeat(rows, 1 + system.is_complex, axis=1)[..., None]


def parse(given: Mapping[str, Any]) -> tuple[Options, Scheme]:
    """Check the options that describe the run. ``given`` has a value for every one."""
    step = None if given["step"] is None else check.real("step", given["step"])
    clashing = [name for name in _ADAPTIVE_ONLY if step and given[name] is not None]
    if clashing:
        raise ValueError(f"step={step} fixes the steps, so {clashing[0]} has no effect; drop one")
    first_step, max_step, executor = given["first_step"], given["max_step"], given["executor"]
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(f"executor must be a concurrent.futures.Executor, got {executor!r}")
    threads = given["threads"]
    if threads is None:
        threads = _cores() if executor is None else 1
    breaks = given["discontinuities"]
    breaks = check.finite_array("discontinuities", () if breaks is None else breaks)

    options = Options(
        step=step,
        rtol=_rtol(given["rtol"]),
        atol=_tolerance("atol", given["atol"], DEFAULT_ATOL),
        first_step=0.0 if first_step is None else check.real("first_step", first_step),
        max_step=np.inf if max_step is None else check.real("max_step", max_step, infinite=True),
        discontinuities=tuple(sorted(set(breaks.ravel().tolist()))),
        samples=check.integer("samples", given["samples"], 0, MAX_SAMPLES),
        noise=check.choice("noise", given["noise"], ("independent", "coherent")),
        scale=check.real("scale", given["scale"], zero=True),
        estimate_error=check.flag("estimate_error", given["estimate_error"]),
        keep_paths=check.flag("keep_paths", given["keep_paths"]),
        dense_output=check.flag("dense_output", given["dense_output"]),
        events=parse_events(given["events"]),
        backend=check.choice("backend", given["backend"], ("auto", "numpy", "compiled")),
        threads=check.integer("threads", threads, 1, 4096),
        executor=executor,
        progress=None if given["progress"] is None else check.flag("progress", given["progress"]),
    )
    if options.dense_output and not options.keep_paths:
        raise ValueError("dense_output keeps every path, so it cannot go with keep_paths=False")
    return options, _scheme(given, options)


def _scheme(given: Mapping[str, Any], options: Options) -> Scheme:
    scheme, alpha = resolve(given["method"], adaptive=options.step is None), given["alpha"]
    named = isinstance(alpha, str)
    if named and alpha not in ("difference", "milne"):
        raise ValueError(
            "alpha must be 'difference', 'milne', a number, an array or a function of (t, y); "
            f"got {alpha!r}"
        )
    if scheme.adaptive and not named:
        raise ValueError(
            "a given alpha belongs to one order, but adaptive runs vary it; give a step"
        )
    milne = named and alpha == "milne" and not scheme.adaptive
    if milne and scheme.stepper is not None and scheme.stepper.y_weights != (1,):
        raise ValueError(
            f"Milne's device pairs Adams methods; use alpha='difference' for {scheme.name}"
        )
    if given["jac"] is not None and not scheme.implicit:
        raise ValueError(f"jac is for the implicit methods amP and bdfP, not for {scheme.name}")
    noisy = options.samples > 0 and options.scale > 0
    return replace(
        scheme,
        guides=noisy or options.estimate_error or (scheme.adaptive and options.samples > 0),
        independent=noisy and options.noise == "independent",
        milne=milne,
        given_alpha=noisy and not named,
    )


def alpha_function(alpha: Any, dim: int, is_complex: bool) -> Callable[..., Any] | None:
    """A given α as a function of (t, y) with one value for each component."""
    if isinstance(alpha, str):
        return None
    if callable(alpha):
        return lambda t, y: per_component("alpha(t, y)", np.asarray(alpha(t, y)), dim)
    values = per_component(
        "alpha", check.finite_array("alpha", alpha, allow_complex=is_complex), dim
    )
    return lambda t, y: values


def per_component(name: str, values: Array, dim: int) -> Array:
    if values.shape not in ((), (1,), (dim,)):
        raise ValueError(f"{name} must be a number or have y's shape {(dim,)}, got {values.shape}")
    return np.broadcast_to(values, dim)


def _tolerance(name: str, value: Any, default: float) -> Array:
    values = check.finite_array(name, default if value is None else value)
    if (values < 0).any():
        raise ValueError(f"{name} must be zero or positive, got {value}")
    return values


def _rtol(value: Any) -> Array:
    values = _tolerance("rtol", value, DEFAULT_RTOL)
    if ((values > 0) & (values < _LEAST_RTOL)).any():
        message = f"rtol={value} is beyond double precision; using {_LEAST_RTOL:.1e}"
        warnings.warn(message, check.AccuracyWarning, stacklevel=5)
    return np.maximum(values, _LEAST_RTOL)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
