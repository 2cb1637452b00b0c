"""The local errors of adaptive steps, by step halving.

Adaptive steps are too long, and too near the edge of stability, for the first neglected term to
give their error. So a *reference* path takes each step in two halves, and stands in for the true
solution: the local error is what the whole step misses when it starts from the reference's history.
"""

from ..._problem.grid import Segments
from ..._problem.method import Method
from ..adaptive.adams import Adams
from ..adaptive.stored_steps import Stepper, StoredSteps
from ..model import Model
from ..state import where
from .local_errors import LocalErrors, Rounding

# In tolerances. A larger local error shows that the reference has left the grid's path.
_STRAYED = 100.0


class Reference(Stepper):
    family: Adams
    whole: Adams  # the reference's values at the nodes of the grid alone
    steps: int
    rounding: Rounding


def measure(
    model: Model,
    state: Reference,
    method: Method,
    segments: Segments,
    steps: StoredSteps,
    errors: LocalErrors,
) -> None:
    """Write the local errors of the noise-free path's steps to those nodes."""
    halves, whole = state.family, state.whole
    for node in range(steps.first, state.last_of(steps)):
        n = state.origin + node
        t, order = float(steps.t[n]), int(steps.order[n])
        if order == 0:
            state.restart_as_stored(model, segments, steps, node)
            model.copy(halves.y, whole.y)
            whole.start(model, t)
            continue

        # A segment's first half step is of order 1 too, and keeps a quarter of the error.
        share = 0.75 if halves.highest_order() == 1 else 1.0
        _take_halves(model, method, halves, t, order)
        whole.set_coefficients(t, order)
        whole.predict(model)
        whole.apply_formula(model, method, halves.f_new)
        state.steps += 1
        for c in model.components:
            y, missed = steps.y[n, c], (halves.y[c] - whole.y_new[c]) / share
            is_near = abs(missed) <= _STRAYED * (model.atol[c] + model.rtol[c] * abs(y))
            error, rise = where(is_near, missed, steps.estimate[n, c]), y - steps.y[n - 1, c]
            state.rounding.hand_on(errors, n - steps.first, c, error, y, rise, state.steps)
        model.copy(halves.y, whole.y_new)
        model.copy(halves.f_new, whole.f_new)
        whole.accept(model)
        state.take_stored_modes(model, steps, node)


def _take_halves(model: Model, method: Method, family: Adams, end: float, order: int) -> None:
    # Halving a step of low order gains too little, so that is raised as well.
    finer = order + 1 if order < 3 else order
    middle = (family.t + end) / 2
    for half in range(2):
        t = middle if half == 0 else end
        if t != family.t:  # a step of one rounding error has no middle
            family.set_coefficients(t, min(finer, family.highest_order()))
            family.predict(model)
            family.correct_with(model, method, None)
            family.complete(model, method)
            family.accept(model)
