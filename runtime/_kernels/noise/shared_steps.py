"""Paths that take the noise-free path's adaptive steps, for as long as those suit them."""

from ..._problem.floats import NAN
from ..._problem.grid import Segments
from ..._problem.method import Method
from ..._problem.options import Noise
from ..adaptive.adams import Adams
from ..adaptive.stored_steps import Reporting, StoredSteps
from ..adaptive.switches import NO_SWITCH
from ..history import Outputs, Record
from ..model import Model
from ..norm import ErrorNorm
from ..state import GuardValues, Lanes, Modes, State, Vector, anywhere, each, maximum, peak, where
from .local_errors import LocalErrors

_MOST_ERROR = 20.0  # of a step, in tolerances: a hundred times what the noise-free path may have
_MOST_LAG = 0.5  # between a path's own switch and the shared one, over the time scale


class Divergence(State):
    """A path that leaves the grid becomes NaN here, and goes on from its last good node."""

    has_left: Lanes
    node: Lanes  # the last at which the modes were right for it
    y: Vector  # there
    has_wrong_mode: Lanes  # 1 where they are not right at the newest node

    def remember(self, model: Model, node: int, y: Vector) -> None:
        is_good = (self.has_left < 1.0) & (self.has_wrong_mode < 1.0)
        self.node = where(is_good, float(node), self.node)
        for c in model.components:
            self.y[c] = where(is_good, y[c], self.y[c])

    def leave(self, model: Model, lanes: Lanes, y: Vector) -> None:
        self.has_left = where(lanes, 1.0, self.has_left)
        for c in model.components:
            y[c] = where(lanes, NAN, y[c])


class SharedSteps(Reporting):
    family: Adams
    noise: Vector  # of the step that is being taken
    norm: ErrorNorm
    divergence: Divergence
    guards: GuardValues  # at the newest node
    new_guards: GuardValues
    held_modes: Modes
    slope_error: Vector  # that the shared modes cause


def follow(
    model: Model,
    state: SharedSteps,
    method: Method,
    noise: Noise,
    segments: Segments,
    steps: StoredSteps,
    errors: LocalErrors,
    outputs: Outputs,
    record: Record,
) -> None:
    """Take those steps at their orders and under their modes, with noise in each."""
    family, divergence = state.family, state.divergence
    has_switches = model.counts.state_switches > 0
    for node in range(steps.first, state.last_of(steps)):
        n = state.origin + node
        t, order, row = float(steps.t[n]), int(steps.order[n]), n - steps.first
        if has_switches and node > 0:
            divergence.remember(model, node - 1, family.y)
        if order == 0:
            state.restart_as_stored(model, segments, steps, node)
            if has_switches:
                _review_restart(model, state, steps, n)
        else:
            state.randomness.prepare(model, noise, state.steps)
            if noise.coherent or noise.independent:
                for c in model.components:
                    state.noise[c] = state.randomness.from_errors(
                        noise, errors, row, state.steps, c
                    )
            family.set_coefficients(t, order)
            family.predict(model)
            family.correct_with(model, method, state.noise)
            state.norm.scale(model, family.y, family.y_new)
            constant, difference = family.trial_error(method)
            is_lost = ~(state.norm.of(model, constant, difference) <= _MOST_ERROR)
            family.complete(model, method)
            if has_switches:
                is_lost = is_lost | _is_far_past_a_switch(model, state, float(steps.time_scale[n]))
            is_leaving = (is_lost | ~model.is_finite(family.f_new)) & (divergence.has_left < 1.0)
            if anywhere(is_leaving):
                if not has_switches:
                    divergence.remember(model, node - 1, family.y)
                divergence.leave(model, is_leaving, family.y_new)
            family.accept(model)
            state.steps += 1
            state.take_stored_modes(model, steps, node)
        record.write(model, node - steps.first, family.y, family.f_new)
        if method.stiff and outputs.size > 0:
            state.remember_node(model, order)
        state.write_outputs(model, method, segments, order, outputs)


def _review_restart(model: Model, state: SharedSteps, steps: StoredSteps, n: int) -> None:
    """A path that would meet the switch at quite another time cannot be carried over it."""
    family, divergence = state.family, state.divergence
    if int(steps.crossed[n]) != NO_SWITCH:
        is_late = abs(state.crossing.lag) > _MOST_LAG * steps.time_scale[n]
        matters = state.norm.of(model, float(steps.time_scale[n]), state.crossing.jump_in_f) > 1.0
        divergence.leave(model, is_late & matters, family.y)
    model.guards(family.t, family.y, state.guards)
    has_wrong_mode = model.full(0.0)
    for i in each(0, model.counts.state_switches):
        has_wrong_mode = maximum(has_wrong_mode, peak(where(state.guards[i] < 0.0, 1.0, 0.0)))
    divergence.has_wrong_mode = has_wrong_mode


def _is_far_past_a_switch(model: Model, state: SharedSteps, time_scale: float) -> Lanes:
    """Whether a path has long been under a wrong mode, at the cost of more than the tolerance."""
    family, h = state.family, abs(state.family.t_new - state.family.t)
    model.guards(family.t_new, family.y_new, state.new_guards)
    has_wrong_mode, is_far = model.full(0.0), model.full(0.0)
    for i in each(0, model.counts.state_switches):
        margin = state.new_guards[i]
        fall = abs(
            margin - state.guards[i]
        )  # at this rate, it passed 0 at -margin / fall steps ago
        has_wrong_mode = maximum(has_wrong_mode, peak(where(margin < 0.0, 1.0, 0.0)))
        is_far = maximum(is_far, peak(where(-margin * h > _MOST_LAG * time_scale * fall, 1.0, 0.0)))
        state.guards[i] = margin
    state.divergence.has_wrong_mode = has_wrong_mode
    is_suspect = (is_far > 0.0) & (h > 1e-6 * time_scale)  # in a tiny step the fall is rounding
    if not anywhere(is_suspect):
        return is_suspect

    for i in range(model.counts.switches):
        state.held_modes[i] = model.modes[i]
    model.release_modes()
    model.slope(family.t_new, family.y_new, state.slope_error)
    for i in range(model.counts.switches):
        model.modes[i] = state.held_modes[i]
    for c in model.components:
        state.slope_error[c] = state.slope_error[c] - family.f_new[c]
    return is_suspect & (state.norm.of(model, time_scale, state.slope_error) > 1.0)
