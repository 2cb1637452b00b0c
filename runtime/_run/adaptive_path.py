"""One path on an adaptive grid of its own as it grows, and the reasons to give it up."""

import math

import numpy as np

from .._backends.backend import Backend, Paths, counts_for
from .._kernels.adaptive.modified_newton import DIVERGED, SINGULAR
from .._kernels.adaptive.own_steps import FINISHED, NOT_FINITE, RUNNING, STALLED, UNSUITED, Nodes
from .._kernels.history import Outputs, Record
from .._kernels.noise import reference
from .._kernels.noise.local_errors import LocalErrors
from .._kernels.state import NO_TABLE
from .._problem.floats import Array
from .._problem.limits import MAX_STEPS
from .._problem.options import Noise
from .._problem.problem import Problem
from .._results.interpolant import Interpolant
from .chunks import interpolant_through
from .diagnose import stability
from .diagnose.stalls import Stalls
from .families import Families
from .samples.shared_steps import Departure
from .steps import NodeStore

_STIFF_WINDOW = 128
_MOST_REMEMBERED = 2**17  # nodes
MOST_STIFF_STEPS = 20_000  # a stiff problem that can be finished within these is finished
STEPS_BEFORE_DESPAIR = 8192
_STIFF_STEPS_BEFORE_DESPAIR = 65536  # since a relaxation jump takes thousands, and hardly any time
_NEWTON_FAILURES = {
    DIVERGED: "Newton's iteration fails at any step. Check jac, if there is one, and whether fun "
    "jumps or is singular here",
    SINGULAR: "the matrix of Newton's iteration is singular at any step. Check any jac",
}
_CHATTER = (
    "fun chatters: each side of a switch drives the solution back to the other, as dry friction "
    "does, so there is no limit to the steps. Smooth the switch, as with tanh(v / 1e-4) for "
    "sign(v), or model the sticking"
)
_EDGE = "the solution stays at the edge of fun's domain, and every step of any length leaves it"
# A stall that nothing mends ends the run once the steps that it has taken, times those that the
# span would take at its pace, pass this. So it takes a million steps at most.
_MOST_STALLING = 2.5e11
_FIRST_REVIEW = 128  # nodes after such a stall
NO_NOISE = Noise()
_NO_OUTPUTS = Outputs(0, np.empty(0), NO_TABLE)


class AdaptivePath:
    """It has ``count`` nodes so far. Whenever its store doubles, it asks whether to go on.

    One that ``may_forget`` drops its early nodes, if it is long and only its outputs are needed.
    """

    def __init__(
        self,
        problem: Problem,
        backend: Backend,
        departure: Departure | None = None,
        *,
        may_forget: bool = False,
    ) -> None:
        self._may_forget, self.forgotten = may_forget, 0
        self._problem, self._backend = problem, backend
        self._settings = problem.tolerances, problem.times.segments
        counts = counts_for(problem, backend.guards)
        switches, self.stalls = counts.switches, Stalls(problem, counts)
        self._has_segments = switches > 0 or len(problem.times.segments.end) > 1
        if departure is None:
            self.families = Families(problem, backend, NO_NOISE, 0)
        else:
            number = problem.paths.start + departure.lane
            self.families = Families(problem, backend, departure.noise, number)
            self.families.paths.set("randomness.z", np.array([departure.z]))
            self.families.paths.set("steps", departure.node)
        self._reference: Paths | None = None
        self.store = NodeStore(problem, backend, switches)
        times = problem.times.clipped_t_eval
        self._outputs = _NO_OUTPUTS
        if times is not None:
            self._outputs = Outputs(len(times), times, backend.table(len(times), 1))
        self.count = self._checked = 0
        self.is_over = self.has_chattered = self.is_unsuited = False
        self.failure: str | None = None

    @property
    def t(self) -> Array:
        return self.store.t[: self.count]

    @property
    def order(self) -> Array:
        return self.store.order[: self.count]

    @property
    def may_restart(self) -> bool:
        return self._has_segments or self.families.has_used_bdf or self.stalls.has_restarted

    @property
    def is_stiff(self) -> bool:
        """Whether a method for stiff problems has taken any of its steps."""
        return self._problem.method.stiff or self.families.has_used_bdf

    @property
    def outputs(self) -> Array:
        """The path at those times of t_eval that it has reached."""
        return self._outputs.y[: self.families.paths.number("interpolator.written")]

    def nodes(self, first: int, stop: int) -> Nodes:
        return self.store.grid(first, stop).nodes

    def interpolant(self, first: int) -> Interpolant:
        """Through the nodes from that one on."""
        assert self.store.stride == 1
        record = Record(True, self.store.values.y[first:], self.store.values.f[first:])
        interpolant = interpolant_through(
            self._problem.method, self.nodes(first, self.count), record
        )
        if self.families.has_used_bdf:
            interpolant.from_y[:] = self.families.is_bdf(first, self.count)
        return interpolant

    def extend(self, nodes: int) -> None:
        """Find up to that many more nodes."""
        store = self.store
        if self.count == len(store.t):
            if cause := self._reason_to_give_up():
                return self._fail(cause)
            self._make_room()
        if self.is_unsuited:
            self.families.change()
        paths = self.families.paths
        stop, review = min(self.count + nodes, len(store.t)), self._next_review()
        paths.run(*self._settings, store.grid(self.count, min(stop, review)), self._outputs)
        self.count, status = paths.number("nodes"), paths.number("status")
        self.is_unsuited, self.is_over = status == UNSUITED, status == FINISHED
        if status not in (RUNNING, UNSUITED, FINISHED):
            if not self.stalls.mend(paths, store, self.count, has_failed=status != STALLED):
                return self._fail(self._cause_of(status))
            paths.set("status", RUNNING)
            # Newton's iteration cannot settle on a jump, where Adams takes far longer steps.
            method = self.families.method
            self.is_unsuited = method.is_bdf and method.changes_family and self.stalls.is_unmended
        if self.count == review and not self.is_over:
            self._review_stall()

    def _make_room(self) -> None:
        is_long = self.count >= _MOST_REMEMBERED and self.store.stride > 1
        if not (self._may_forget and is_long and self.stalls.stuck_at is None):
            return self.store.double()
        self.store.forget_half()
        self.count //= 2
        self.forgotten += self.count
        self.families.paths.set("nodes", self.count)

    def _cause_of(self, status: int) -> str:
        if abs(self.t[-1]) > 1e300:
            return "time has reached the largest float, and no terminal event has come"
        if status == NOT_FINITE:
            is_bdf, paths = self.families.method.is_bdf, self.families.paths
            outcome = paths.number("family.newton.outcome") if is_bdf else 0
            cause = _NEWTON_FAILURES.get(outcome, "fun is not finite just beyond this point")
            return self._blow_up() or cause
        cause = self._blow_up() or "fun may be singular or jump here; see discontinuities"
        return f"the step fell below the spacing of floats: {cause}"

    def _next_review(self) -> int:
        """The node at which the steps since a stall that nothing mended will next have doubled."""
        if (since := self.stalls.stuck_at) is None:
            return MAX_STEPS
        return since + (_FIRST_REVIEW << ((self.count - since) // _FIRST_REVIEW).bit_length())

    def _review_stall(self) -> None:
        if (since := self.stalls.stuck_at) is None:
            return
        steps, lengths = self.count - since, np.abs(np.diff(self.t[since - 1 :]))
        is_crawling = lengths[-steps // 2 :].mean() < self.stalls.crawl
        is_speeding_up = lengths[-steps // 4 :].sum() > 3 * lengths[-steps // 2 : -steps // 4].sum()
        if (
            is_crawling
            and not is_speeding_up
            and steps * self._steps_left(steps // 2) > _MOST_STALLING
        ):
            self.has_chattered = self.stalls.released_at is not None
            self._fail(self._blow_up() or (_CHATTER if self.has_chattered else _EDGE))

    def _steps_left(self, window: int) -> float:
        """In this segment, at the pace of that many last ones."""
        t, end = self.t, self.families.paths.number("end")
        left = float(end - t[-1]) / (float(t[-1] - t[-1 - window]) or np.nan) * window
        return min(left, self.count) if self._problem.options.has_terminal_event else left

    def limit_steps_between_outputs(self) -> None:
        """End the path where it first took too many steps from one output time to the next."""
        most = int(self._problem.options.policy.steps_an_output)
        sign = self._problem.times.direction
        first = max(self._checked - most, 0)
        passed = np.searchsorted(sign * self._outputs.t, sign * self.t[first:], "right")
        stalled, self._checked = np.flatnonzero(passed[most:] == passed[:-most]), self.count
        if len(stalled) and passed[stalled[0]] < self._outputs.size:
            self.count = first + int(stalled[0]) + most + 1
            self.families.paths.set("interpolator.written", int(passed[stalled[0]]))
            self._fail(f"excess work, with {most} steps since the last output time. Raise mxstep")

    def measure(self, nodes: Nodes, errors: LocalErrors) -> None:
        """Write the local errors at those nodes. Each must be measured once, in order."""
        if self._reference is None:
            problem = self._problem
            self._reference = self._backend.paths(
                problem, reference.measure, (problem.method,), range(1)
            )
            self._reference.set("family.y", problem.y0)
        self._reference.run(*self._settings, nodes, self.store.notes, self.store.values, errors)

    def _fail(self, cause: str) -> None:
        self.is_over = True
        self.failure = f"Failed after t = {self.t[-1]:.10g}: {cause}."

    def _blow_up(self) -> str | None:
        rows = (self.count - 1) // self.store.stride + 1
        sizes = np.abs(self.store.values.y[:rows]).max(axis=(1, 2))
        usual = max(20 * np.abs(self._problem.y0).max(), 2e-5, 2 * np.median(sizes))
        if sizes[-1] == sizes.max() > usual:
            return f"the solution appears to blow up, having reached {sizes[-1]:.1e}"
        return None

    def _reason_to_give_up(self) -> str | None:
        problem, t, count = self._problem, self.t, self.count
        if not self.store.can_double:
            return (
                f"its {count:,} steps reach the limit of memory. Pass t_eval, or shorten the span"
            )
        method, refusal = self.families.method, self.families.refusal
        has_no_bdf = refusal is not None or not (method.is_bdf or method.changes_family)
        if (
            has_no_bdf
            and self.order[-_STIFF_WINDOW:].all()
            and self._steps_left(_STIFF_WINDOW) > MOST_STIFF_STEPS
        ):
            times, _, y = self.store.kept(count)
            stride, order = self.store.stride, math.ceil(np.median(self.order[-_STIFF_WINDOW:]))
            recent = slice(-max(_STIFF_WINDOW // stride, 2), None)
            if cause := stability.stiffness(problem, times[recent], y[recent, :, 0], order, stride):
                if refusal is None:
                    return f'{cause}. Leave out the method, or use "bdf"'
                return f"{cause}, and {refusal.removesuffix('.')}"
        patience = STEPS_BEFORE_DESPAIR
        if self.families.has_used_bdf and not problem.options.policy.is_terse:
            is_speeding_up = abs(t[-1] - t[0]) > 3 * abs(t[count // 2] - t[0])
            patience = MAX_STEPS if is_speeding_up else _STIFF_STEPS_BEFORE_DESPAIR
        most = problem.options.policy.most_steps
        if count >= patience and self._steps_left(count // 2) > most:
            if most >= MAX_STEPS and self.stalls.hasten(self.families.paths, count):
                return None
            cause = self._blow_up() or "fun may be singular or chatter, or the order is too low"
            return f"at this pace the span takes more than the limit of {most:,} steps: {cause}"
        return None
