"""Why a run went wrong. This is called only once cheap signs in the kernel point to trouble."""

import math

import numpy as np

from ..._problem.floats import EPS, TINY, Array
from ..._problem.grid import Segment
from ..._problem.method import Method, resolve
from ..._problem.problem import Problem

_KRYLOV_SIZE = 12
_FEW_STEPS = 3  # over which an oscillation must last, to count as one
_EXCITED = 0.01  # of a component's size: the least amplitude that counts
_UNRESOLVED = 1.5  # the hλ of a transient, beyond which its error bars are off by a factor 2


def spectrum(problem: Problem, member: int, t: float, state: Array) -> Array:
    """The outer eigenvalues of the Jacobian, roughly, by Arnoldi's iteration on differences."""
    system, args = problem.system, problem.args_of(member)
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


def is_wave(problem: Problem, member: int, t: float, state: Array) -> bool:
    """Whether the fastest mode oscillates with hardly any damping."""
    fastest = max(spectrum(problem, member, t, state), key=abs)
    return bool(abs(fastest.real) < 0.1 * abs(fastest))


def amplification(method: Method, z: complex) -> float:
    """The largest characteristic root of a fixed-step method on y' = λy, with z = hλ."""
    a, b = map(np.array, method.formula)
    polynomial = np.zeros(method.depth + 1, dtype=complex)
    polynomial[: len(a) + 1] = (1, *-a)
    polynomial[not (method.implicit or method.predicts) :][: len(b)] -= z * b
    if method.predicts:
        polynomial[0] = 1
        polynomial[1] -= z * b[0]
        polynomial[1 : method.order + 1] -= z * b[0] * z * np.array(method.predictor.b)
    return (
        float(np.abs(np.roots(polynomial)).max(initial=0))
        if np.isfinite(polynomial).all()
        else np.inf
    )


def instability(
    problem: Problem, member: int, t: float, state: Array, segment: Segment
) -> str | None:
    """A warning if modes that the equation does not amplify would double in the segment."""
    method, h, steps = problem.method, segment.h, segment.steps
    modes = [z for z in h * spectrum(problem, member, t, state) if z.real < 0.1 * abs(z)]

    def is_stable(factor: float) -> bool:
        allowed = 2 ** (factor / max(steps, 1))
        return all(
            amplification(method, factor * z)
            <= allowed * math.exp(np.clip(factor * z.real, 0, 700))
            for z in modes
        )

    if is_stable(1):
        return None
    factor = next((f for f in 0.8 ** np.arange(1, 120) if is_stable(f)), None)
    shorter = f"a step below about {factor * abs(h):.2g}, " if factor else ""
    return (
        f"the step {abs(h):g} is unstable for {method.name} from t = {t:g}, so errors grow from "
        f"step to step. Use {shorter}a lower order, an implicit method such as bdf2, or "
        "neither a step nor a method"
    )


def roughness(problem: Problem, member: int, t: float, state: Array, segment: Segment) -> str:
    """The warning for local error estimates that do not vary smoothly."""
    return instability(problem, member, t, state, segment) or (
        f"the step {abs(segment.h):g} is too coarse for {problem.method.name} near t = {t:g}, "
        "or close to unstable, so the error bars are unreliable from there. Use a smaller step or "
        "a lower order, leave out the step for adaptive ones, or name any jump in discontinuities"
    )


def transient(
    problem: Problem, member: int, t: float, state: Array, segment: Segment
) -> str | None:
    """A warning if some mode all but vanishes in one step."""
    decay = -(segment.h * spectrum(problem, member, t, state)).real.min()
    if not decay > _UNRESOLVED:
        return None
    return (
        f"the step {abs(segment.h):g} is too coarse for the transient at t = {segment.start:g}, "
        f"which may decay at the rate {abs(decay / segment.h):.2g}, so the error bars are "
        "unreliable. Leave out the step for adaptive ones, or start after the transient"
    )


def damping(problem: Problem, member: int, t: float, state: Array, h: float) -> str | None:
    """A warning if the method keeps less than half of some mode's growth in a step."""
    for z in h * spectrum(problem, member, t, state):
        is_growing = z.real > max(0.1 * abs(z), 1)
        if is_growing and amplification(problem.method, z) < math.exp(min(z.real, 700)) / 2:
            return (
                f"the step {abs(h):g} is too coarse for a mode that grows at the rate "
                f"{abs(z.real / h):.2g} near t = {t:g}. {problem.method.name} damps that mode, "
                "so the answer may be wrong beyond its error bars. Use a smaller step than "
                f"{abs(h / z) / 2:.2g}, or leave it out for adaptive ones"
            )
    return None


def damped_oscillation(
    problem: Problem, member: int, t: float, state: Array, h: float, sizes: Array
) -> str | None:
    """A warning if the method wipes out a lasting oscillation that is a good part of the state."""
    for z in h * spectrum(problem, member, t, state):
        kept = math.exp(min(z.real, 0) * _FEW_STEPS)
        if (
            abs(z.imag) < 1
            or amplification(problem.method, z) ** _FEW_STEPS > kept / 2
            or kept < 0.1
        ):
            continue
        # Its amplitude is about y'' over the square of its frequency.
        args, instant = problem.args_of(member), 1e-3 * h / abs(z)
        with np.errstate(all="ignore"):
            slope = problem.system.slope(t, state, args)
            bend = (
                problem.system.slope(t + instant, state + instant * slope, args) - slope
            ) / instant
        if (np.abs(bend) * abs(h / z) ** 2 > _EXCITED * sizes).any():
            return (
                f"the step {abs(h):g} is too coarse for an oscillation of angular frequency "
                f"{abs(z.imag / h):.2g} near t = {t:g}. {problem.method.name} damps it, so the "
                "answer may be wrong beyond its error bars. Use a smaller step than "
                f"{abs(h / z) / 10:.2g}, or leave it out for adaptive ones"
            )
    return None


def stiffness(problem: Problem, t: float, y: Array, f: Array, h: float, order: int) -> str | None:
    """A message if stability holds steps of that length and order back while the solution idles."""
    method, modes = problem.method, h * spectrum(problem, 0, t, y)
    z = min(modes, key=lambda mode: mode.real)
    family = "am" if method.implicit else "abm" if method.predicts else "ab"
    if z.real >= 0 or amplification(resolve(f"{family}{order}", adaptive=False), 3 * z) <= 1:
        return None
    rtol, atol = problem.tolerances.rtol[:, 0], problem.tolerances.atol[:, 0]
    if (np.abs(h * f) > (0.02 * abs(z) + 5 * rtol) * np.abs(y) + 5 * atol).any():
        return None
    return (
        f"the problem is stiff: a mode that decays at the rate {abs(z.real / h):.2g} holds the "
        f"step near {abs(h):.2g}"
    )
