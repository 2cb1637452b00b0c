"""The adaptive loop: one path chooses and takes its steps, by any `Family`."""

from ..._problem.floats import EPS, HUGE, NAN
from ..._problem.grid import Segments
from ..._problem.method import Method
from ..._problem.options import Noise
from ..._problem.problem import StepLimits
from ..events import EventLocator, Step
from ..history import Outputs, Record
from ..model import Model
from ..state import Vector, anywhere, maximum, only, peak, together
from . import status
from .adams import Adams
from .bdf import Bdf
from .resets import Resetter
from .saltation import Saltation
from .step_control import StepControl
from .stored_steps import Reporting, StoredSteps
from .switches import NO_SWITCH, SwitchDetector

PATIENCE = 24  # trials that the other family would have suited, before the run asks for it
LEAST_LEFT = 250  # steps at the present pace, for which a change of family pays
MOST_LINGERINGS = 40  # more show an oscillation so small that the slack may be keeping it up
_REVIEW_EVERY = 3  # rounds of the loop
_INSTANT = 1e-4  # of the step that was tried: a segment this short has made no progress
# Such a segment is a setback, as is a trial that meets NaN. This many steps make up for one.
_SETBACK = 8
_MOST_SETBACKS = 12
_LOOK_AHEAD = 1e-3  # of the longest possible step
_BRIEF = 3  # times the patience: a family that is left so soon was no better
_FADING = 0.98  # of the usual step, at each step


class OwnSteps(Reporting):
    # The driver sets these, besides the family's t and y.
    last: float  # the time at which it ends
    needed_until: float  # a terminal event before this time does not stop it
    most_nodes: int
    review_at: int  # the node at which it pauses for the driver

    control: StepControl
    detector: SwitchDetector
    saltation: Saltation
    events: EventLocator
    resets: Resetter
    nodes: int  # so far
    order: int  # of the step to the newest, or 0
    status: int
    cause: int  # if it is stuck
    beat: int  # rounds of the loop, counted up to the next review of the order
    owes_review: int
    is_retrying: int  # whether the last trial was rejected
    output_at: int  # the node of the last output

    # Sums and extremes, which the second solve and the diagnosis need.
    error_sum: float  # of the steps' local errors, in tolerances
    size_sum: float  # of the largest |y| at each node, times EPS so that it cannot overflow
    largest: Vector  # |y|
    first_y: Vector  # with a mass matrix: the start, on the constraints
    usual_step: float  # about the longest of the recent ones

    restarts: int
    restarted_at: float
    setbacks: int  # and crawls, in steps
    stall_delay: int  # further setbacks that the run puts up with
    damped_at: int  # the node from which BDF may have damped a growing mode, or 0

    takes_over: int  # whether the next node is this family's first after the other one
    took_over_at: int  # that node, or 0
    unsuited: int  # recent trials that the other family would have suited
    switch_delay: int  # further such trials before a change of family
    jacobian_cost: float  # further steps that must be left for a change to pay


class AdamsSteps(OwnSteps):
    family: Adams


class BdfSteps(OwnSteps):
    family: Bdf


def by_adams(
    model: Model,
    state: AdamsSteps,
    method: Method,
    noise: Noise,
    limits: StepLimits,
    segments: Segments,
    steps: StoredSteps,
    outputs: Outputs,
) -> None:
    _take_steps(model, state, method, noise, limits, segments, steps, outputs)


def by_bdf(
    model: Model,
    state: BdfSteps,
    method: Method,
    noise: Noise,
    limits: StepLimits,
    segments: Segments,
    steps: StoredSteps,
    outputs: Outputs,
) -> None:
    _take_steps(model, state, method, noise, limits, segments, steps, outputs)


def _take_steps(
    model: Model,
    state: OwnSteps,
    method: Method,
    noise: Noise,
    limits: StepLimits,
    segments: Segments,
    steps: StoredSteps,
    outputs: Outputs,
) -> None:
    """Go on until the node ``steps.stop``, or until the path has another status than running."""
    events, has_events = state.events, model.event_count > 0
    while together(
        state.status == status.RUNNING and state.nodes < steps.stop, state.beat, _REVIEW_EVERY
    ):
        if not (has_events and events.is_searching):
            if not _find_node(model, state, method, noise, limits, segments):
                continue
            if has_events or (method.stiff and outputs.size > 0):
                state.remember_node(model, state.order)
        if has_events:
            step = Step(state.history, 0, state.order + 1, method.stiff)
            if not events.is_searching:
                events.begin(model, step)
            events.search(model, step)
            if events.is_searching:
                state.status = status.HITS_FULL
                continue
        _report_node(model, state, method, segments, steps, outputs)
        _set_status(model, state, limits, segments)


def _find_node(
    model: Model,
    state: OwnSteps,
    method: Method,
    noise: Noise,
    limits: StepLimits,
    segments: Segments,
) -> bool:
    """Restart, or try a step. False if that gives no new node."""
    family, is_due = state.family, state.beat == _REVIEW_EVERY - 1
    state.beat, state.owes_review = 0 if is_due else state.beat + 1, state.owes_review | is_due
    has_ended = family.t == state.end or (model.reset_count > 0 and state.resets.is_due > 0)
    if state.nodes == 0 or has_ended or state.takes_over | state.detector.has_crossed:
        _restart(model, state, limits, segments)
        return model.reset_count == 0 or state.status == status.RUNNING
    if not _try_step(model, state, method, noise, limits):
        return False
    _accept(model, state, method, limits)
    return True


def _report_node(
    model: Model,
    state: OwnSteps,
    method: Method,
    segments: Segments,
    steps: StoredSteps,
    outputs: Outputs,
) -> None:
    family, size, written = state.family, model.full(0.0), state.interpolator.written
    if model.reset_count > 0:
        _await_resets(model, state, segments)
    state.write_outputs(model, method, segments, state.order, outputs)
    if model.reset_count > 0 and state.resets.is_due and state.events.is_cut:
        usual_step = segments.direction * state.usual_step
        state.resets.cut(model, family, state.events, state.order, usual_step)
    for c in model.components:
        state.largest[c] = maximum(state.largest[c], abs(family.y[c]))
        size = maximum(size, peak(abs(family.y[c])))
    state.size_sum += EPS * only(size)
    state.error_sum += state.control.error
    if steps.stride > 0:
        _store_node(model, state, method, steps)
    state.nodes += 1
    state.output_at = state.nodes if state.interpolator.written > written else state.output_at


def _await_resets(model: Model, state: OwnSteps, segments: Segments) -> None:
    """If any are due at the newest node or within its step, hold back the outputs from there."""
    places, is_cut = segments.first_reset, state.events.is_cut > 0
    is_timed = state.is_between_segments(segments)
    is_timed = is_timed and places[state.segment + 1] > places[state.segment]
    state.resets.is_due = int((is_cut or is_timed) and not _has_stopped(model, state, segments))
    state.interpolator.is_held = state.resets.is_due
    state.interpolator.held_at = only(state.events.cut_t) if is_cut else state.family.t


def _has_stopped(model: Model, state: OwnSteps, segments: Segments) -> bool:
    """By a terminal event."""
    is_needed = (state.needed_until - state.family.t) * segments.direction > 0
    return model.event_count > 0 and anywhere(state.events.has_ended > 0.0) and not is_needed


def _set_status(model: Model, state: OwnSteps, limits: StepLimits, segments: Segments) -> None:
    t = state.family.t
    if model.has_mass and state.family.is_inconsistent():
        state.status = status.INCONSISTENT
    elif model.reset_count > 0 and state.resets.are_endless(model):
        state.status = status.ENDLESS_RESETS
    elif model.reset_count > 0 and state.resets.is_due:
        state.status = status.RUNNING  # so that the driver never meets a path between two states
    elif t == state.last or _has_stopped(model, state, segments):
        state.status = status.FINISHED
    elif state.nodes - state.output_at >= limits.steps_an_output:
        state.status = status.EXCESS_WORK
    elif state.nodes >= state.most_nodes:
        state.status = status.OUT_OF_STEPS
    elif state.setbacks > _SETBACK * (_MOST_SETBACKS + state.stall_delay):
        state.status = status.STALLED
    elif state.nodes >= state.review_at:
        state.status = status.REVIEW_DUE
    elif state.order > 0 and state.unsuited >= PATIENCE + state.switch_delay:
        is_smooth = t != state.end and not state.detector.has_crossed
        if is_smooth and abs((state.last - t) / state.control.h) > LEAST_LEFT + state.jacobian_cost:
            state.status = status.UNSUITED


def _try_step(
    model: Model, state: OwnSteps, method: Method, noise: Noise, limits: StepLimits
) -> bool:
    """Whether the next trial is good. If not, prepare another, or get stuck."""
    family, control, detector = state.family, state.control, state.detector
    is_guarded = model.counts.margins + model.counts.phases > 0
    if is_guarded and not state.is_retrying:
        detector.begin_step(model, family)
    state.is_retrying = 1
    if is_guarded and detector.is_aiming:
        t_new, detector.is_aiming = detector.target, 0
    else:
        t_new = control.next_time(limits, family.t, state.end)
    if t_new == family.t:
        state.status = status.STUCK
        model.copy(family.slope(), family.f_new)  # in place of the trial's, for the diagnosis
        state.cause = status.STEP_TOO_SMALL if control.squared_error <= HUGE else family.failure()
        return False
    family.set_coefficients(t_new, control.order)
    family.predict(model)
    family.correct(model, method)
    if control.test_error(model, method, limits, family):
        _add_own_noise(model, state, method, noise)
        family.complete(model, method)
        if anywhere(model.is_finite(family.y_new) & model.is_finite(family.f_new)):
            if is_guarded and not detector.resolves(model, family):
                control.shorten(detector.coarseness)
                return False
            return model.counts.switches == 0 or detector.ends_well(model, family)
        control.squared_error = NAN
    if not control.squared_error <= HUGE:
        state.setbacks += _SETBACK
    control.reject()
    return False


def _accept(model: Model, state: OwnSteps, method: Method, limits: StepLimits) -> None:
    family, control, detector = state.family, state.control, state.detector
    if method.stiff and state.damped_at == 0 and not model.has_mass:
        is_suspected = family.may_miss_growth(model)
        state.damped_at = state.nodes if is_suspected else 0
    family.accept(model)
    state.order, state.usual_step = family.order, max(abs(control.h), _FADING * state.usual_step)
    if state.owes_review:
        is_unsuited = family.review(model, method, control.norm)
        state.unsuited = max(state.unsuited + (_REVIEW_EVERY if is_unsuited else -_REVIEW_EVERY), 0)
        state.unsuited = min(state.unsuited, PATIENCE + state.switch_delay)
    is_review = state.owes_review > 0
    control.prepare_next_step(model, method, limits, family, detector.coarseness, is_review)
    state.steps, state.is_retrying, state.owes_review = state.steps + 1, 0, 0
    crawl, detector.has_looked_ahead = detector.crawl, 0
    state.setbacks = max(state.setbacks + (crawl if crawl > 0 else -1), 0)
    may_pass = model.counts.switches > model.counts.state_switches and not model.counts.jumps
    if may_pass and not model.has_mass and detector.has_crossed and detector.crossed == NO_SWITCH:
        detector.try_to_pass(model, family, control.norm, control.h)


def _store_node(model: Model, state: OwnSteps, method: Method, steps: StoredSteps) -> None:
    family, n, count = state.family, state.origin + state.nodes, model.counts.switches
    row = n // steps.stride
    steps.t[n], steps.order[n] = family.t, state.order
    if state.order > 0:
        constant, difference = family.error_at(method, state.order)
        for c in model.components:
            steps.estimate[row, c] = constant * difference[c]
    Record(True, steps.y, steps.f).write(model, row, family.y, family.f_new)
    if count > 0 and steps.has_modes:
        steps.time_scale[n] = state.detector.time_scale
        steps.crossed[n] = state.detector.restarted_by
        for i in range(count):
            steps.modes[n * count + i] = model.modes[i]


def _add_own_noise(model: Model, state: OwnSteps, method: Method, noise: Noise) -> None:
    """A multiple of the step's own local error, which keeps every linear invariant."""
    if noise.coherent or noise.independent:
        randomness = state.randomness
        randomness.prepare(model, noise, state.steps)
        drawn = randomness.independent(state.steps, 0, model.full(1.0))
        state.family.perturb(model, method, randomness.z if noise.coherent else drawn)


def _restart(model: Model, state: OwnSteps, limits: StepLimits, segments: Segments) -> None:
    """Begin a segment: a given one, or one that follows a switch or a change of family."""
    family, detector, n = state.family, state.detector, state.nodes
    is_reset = model.reset_count > 0 and state.resets.is_due > 0
    if is_reset:
        if state.is_between_segments(segments):
            state.resets.note_times(segments, state.segment)
        detector.has_crossed, detector.crossed, detector.looks_ahead = 0, NO_SWITCH, 0
        state.resets.apply(model, family, state.events)
        if not anywhere(model.is_finite(family.y)):
            state.status = status.RESET_NOT_FINITE
    if (
        detector.has_crossed
        and abs(family.t - state.restarted_at) < _INSTANT * detector.first_length
    ):
        state.setbacks += _SETBACK
    crossed = NO_SWITCH if state.takes_over else detector.crossed
    switch = state.leave_segment(model, segments, n, crossed, detector.time_scale)
    if (state.end - state.last) * segments.direction > 0:
        state.end = state.last
    if state.takes_over:
        _take_over(state)
    elif model.counts.switches > 0 and model.counts.jumps and not is_reset:
        if n == 0:
            state.saltation.look_back(model, detector, family, state.end)
        is_start = family.t == segments.start[0]
        state.saltation.settle(model, detector, family, segments.direction, is_start)
    elif model.counts.switches > 0:
        detector.settle(model, family)
    _enter_segment(model, state, switch)
    if is_reset and state.events.is_cut:
        state.resets.rearm(model, family, state.events)
    state.control.start(model, limits, family, state.end)
    state.restarted_at, state.restarts = family.t, state.restarts + 1
    state.order, state.is_retrying = 0, 0
    detector.note_restart(family.t, switch)
    if detector.lingerings > MOST_LINGERINGS + model.counts.state_switches:
        state.setbacks += _MOST_SETBACKS * _SETBACK
    if model.counts.state_switches > 0 and switch == NO_SWITCH and not model.has_mass:
        detector.look_ahead(model, family, state.control.h, _LOOK_AHEAD * state.control.longest)


def _enter_segment(model: Model, state: OwnSteps, switch: int) -> None:
    """With a mass matrix, a move onto the constraints may cross a switch, which changes them."""
    family, rounds = state.family, 0
    while True:
        state.enter_segment(model, switch, state.detector.time_scale)
        if not model.has_mass:
            break
        if model.has_shifts and state.resets.is_shifted:
            state.resets.unshift(model, family)
        elif rounds < model.counts.state_switches and family.was_moved():
            state.detector.settle(model, family)
            rounds += 1
        else:
            break
    if model.has_mass and state.nodes == 0:
        model.copy(family.y, state.first_y)


def _take_over(state: OwnSteps) -> None:
    """After a change of family. If the last turn was brief, the next change must wait longer."""
    patience = PATIENCE + state.switch_delay
    if state.took_over_at > 0 and state.nodes - state.took_over_at < _BRIEF * patience:
        state.switch_delay += patience
    state.takes_over, state.took_over_at = 0, state.nodes
    state.unsuited, state.setbacks, state.jacobian_cost = 0, 0, 0.0
    state.beat, state.owes_review = 1, 0
