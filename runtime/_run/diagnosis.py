"""Why a run went wrong. This is called only once cheap signs in the kernel point to trouble."""

import math

import numpy as np

from .._methods.contract import EPS, TINY
from .._problem.job import Job
from .._problem.method import Scheme, resolve
from .._problem.system import Array

_KRYLOV_SIZE = 12
_STIFF_CURE = 'an implicit method such as method="bdf2" with a step'


def spectrum(job: Job, member: int, t: float, state: Array) -> Array:
    """The outer eigenvalues of the Jacobian, roughly, by Arnoldi's iteration on differences."""
    system, args = job.system, job.args_of(member)
    size = min(system.size, _KRYLOV_SIZE)
    scale = np.abs(state) + (1e-3 * np.abs(state).max() or 1.0)
    basis, hessenberg = np.zeros((size + 1, system.size)), np.zeros((size + 1, size))
    basis[0] = np.cos(np.arange(system.size) ** 2.0)
    basis[0] /= np.linalg.norm(basis[0])
    with np.errstate(all="ignore"):
        here = system.slope(t, state, args)
        for k in range(size):
            image = (system.slope(t, state + EPS**0.5 * scale * basis[k], args) - here) / scale
            for _ in range(2):
                overlap = basis[: k + 1] @ image
                hessenberg[: k + 1, k] += overlap
                image = image - overlap @ basis[: k + 1]
            hessenberg[k + 1, k] = np.linalg.norm(image)
            basis[k + 1] = image / (hessenberg[k + 1, k] + TINY)
        matrix = hessenberg[:size] / EPS**0.5
    return np.linalg.eigvals(matrix) if np.isfinite(matrix).all() else np.zeros(1)


def amplification(scheme: Scheme, z: complex) -> float:
    """The largest characteristic root of a fixed-step scheme on y' = λy, with z = hλ."""
    stepper = scheme.stepper
    assert stepper is not None
    polynomial = np.zeros(scheme.depth + 1, dtype=complex)
    polynomial[: len(stepper.y_weights) + 1] = (1, *(-a for a in stepper.y_weights))
    polynomial[1 - stepper.implicit :][: len(stepper.weights)] -= z * np.array(stepper.weights)
    if scheme.predicts and scheme.predictor is not None:
        polynomial[0] = 1
        polynomial[1] -= z * stepper.weights[0]
        predicted = z * np.array(scheme.predictor.weights)
        polynomial[1 : scheme.order + 1] -= z * stepper.weights[0] * predicted
    return (
        float(np.abs(np.roots(polynomial)).max(initial=0))
        if np.isfinite(polynomial).all()
        else np.inf
    )


def instability(job: Job, member: int, t: float, state: Array, h: float, steps: int) -> str | None:
    """A warning if modes that the equation does not amplify would double over that many steps."""
    scheme = job.scheme
    modes = [z for z in h * spectrum(job, member, t, state) if z.real < 0.1 * abs(z)]

    def is_stable(factor: float) -> bool:
        allowed = 2 ** (factor / max(steps, 1))
        return all(
            amplification(scheme, factor * z)
            <= allowed * math.exp(np.clip(factor * z.real, 0, 700))
            for z in modes
        )

    if is_stable(1):
        return None
    factor = next((f for f in 0.8 ** np.arange(1, 120) if is_stable(f)), None)
    shorter = f"a step below about {factor * abs(h):.2g}, " if factor else ""
    return (
        f"the step {abs(h):g} is unstable for {scheme.name} from t = {t:g}, so errors grow from "
        f"step to step. Use {shorter}a lower order, or {_STIFF_CURE}"
    )


def roughness(job: Job, member: int, t: float, state: Array, h: float, steps: int) -> str:
    """The warning for local error estimates that do not vary smoothly."""
    return instability(job, member, t, state, h, steps) or (
        f"the step {abs(h):g} is too coarse for {job.scheme.name} near t = {t:g}, or close to "
        "unstable, so the error bars are unreliable from there. Use a smaller step or a lower "
        "order, leave out the step for adaptive ones, or name any jump in discontinuities"
    )


def stiffness(job: Job, t: Array, states: Array, order: int) -> str | None:
    """A message if these adaptive steps are held back by stability while the solution idles."""
    assert job.tolerances is not None
    scheme, h = job.scheme, (t[-1] - t[0]) / (len(t) - 1)
    modes = h * spectrum(job, 0, t[-1], states[-1])
    z = min(modes, key=lambda mode: mode.real)
    family = "am" if scheme.implicit else "abm" if scheme.predicts else "ab"
    if z.real >= 0 or amplification(resolve(f"{family}{order}", adaptive=False), 3 * z) <= 1:
        return None
    rtol, atol = job.tolerances[..., 0]
    size = np.abs(states).max(axis=0) + TINY
    motion = np.abs(np.diff(states, axis=0)).mean(axis=0)
    if (motion > (0.02 * abs(z) + 5 * rtol) * size + 5 * atol).any():
        return None
    return (
        f"the problem is stiff: a mode that decays at the rate {abs(z.real / h):.2g} holds the "
        f"step near {abs(h):.2g}. Use {_STIFF_CURE}"
    )
