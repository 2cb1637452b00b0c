"""The jump of the sensitivities where a switch is met. `_trace.variations` has the formula."""

from ..._problem.floats import EPS, NAN
from ..model import Model
from ..state import GuardValues, Modes, State, Vector, anywhere, maximum, only, peak, where
from .family import Family
from .switches import SwitchDetector

_SLOPES = -1.0
_LOOK_BACK = 1e-10  # of the segment
_GRAZING = 1e3  # slacks: a margin that falls by less over the time scale has no time of crossing
_CONTINUOUS = 1e-10  # of y: what a jump in f that is only rounding adds over the time scale


class Saltation(State):
    margins: GuardValues  # under the old modes
    old_modes: Modes
    new_modes: Modes
    modes_so_far: Modes
    is_own: Modes  # 1 for each switch that has a shift of its own
    shift: Vector  # of the switch's time
    before: Vector
    after: Vector
    jump: Vector

    def look_back(self, model: Model, detector: SwitchDetector, family: Family, end: float) -> None:
        """Take the modes of just before the start, so that a switch at the start counts too."""
        span = end - family.t
        back = max(_LOOK_BACK * min(abs(span), 1.0), 64 * EPS * abs(family.t))
        back = back if span > 0 else -back
        model.release_modes()
        model.slope(family.t, family.y, self.before)
        for c in model.components:
            detector.y[c] = family.y[c] - back * self.before[c]
        detector.take_modes(model, family.t - back)
        detector.time_scale = min(abs(span), 1.0)

    def settle(
        self,
        model: Model,
        detector: SwitchDetector,
        family: Family,
        direction: float,
        is_start: bool,
    ) -> None:
        """As `SwitchDetector.settle`, but one switch at a time, since each has a shift of its own.

        Only a switch whose margin falls to 0 here has one. Any other changes because its operands
        do, and so with the switch that changes those. At the start only a switch that moves into
        the span counts, which gives the derivative from the right.
        """
        count, modes = model.counts.switches, model.modes
        model.guards(family.t, family.y, self.margins)
        _copy(model, modes, self.old_modes)
        _copy(model, modes, self.modes_so_far)
        detector.settle(model, family)
        _copy(model, modes, self.new_modes)
        _copy(model, self.old_modes, modes)
        for i in range(count):
            is_here = (
                anywhere(self.margins[i] <= 2 * self._slack(model, i)) and i >= detector.released
            )
            if is_here and self.new_modes[i] != self.old_modes[i] and i != detector.crossed:
                self._evaluate(model, family, float(i), self.shift)
                is_here = anywhere(self.shift[0] != 0.0)
            self.is_own[i] = 1.0 if is_here and self.new_modes[i] != self.old_modes[i] else 0.0
        largest = model.full(0.0)
        for c in model.components:
            self.jump[c], largest = 0.0, maximum(largest, peak(abs(family.y[c])))

        for i in range(count):
            if self.is_own[i] > 0:
                _copy(model, self.old_modes, modes)
                self._evaluate(model, family, float(i), self.shift)
                fall = -direction * only(self.shift[0]) * detector.time_scale
                least_fall = _GRAZING * self._slack(model, i)
                is_grazing = not abs(fall) > least_fall
                least_gap = _CONTINUOUS * only(largest) / detector.time_scale if is_grazing else 0.0
                self._change(model, detector, family, i)
                if not (is_start and fall < -least_fall):
                    self._add_jump(model, least_gap, direction if is_start else 0.0)
        _copy(model, self.new_modes, modes)
        for c in model.components:
            family.y[c] = family.y[c] + self.jump[c]

    def _slack(self, model: Model, i: int) -> float:
        counts = model.counts
        slack = only(self.margins[min(counts.first_slack + i, counts.first_mode)])
        return slack if i < counts.state_switches else 0.0

    def _change(self, model: Model, detector: SwitchDetector, family: Family, switch: int) -> None:
        """Find the slopes on both sides of that switch."""
        modes, so_far = model.modes, self.modes_so_far
        _copy(model, so_far, modes)
        self._evaluate(model, family, _SLOPES, self.before)
        so_far[switch] = self.new_modes[switch]
        for i in range(model.counts.switches):
            modes[i] = so_far[i] if self.is_own[i] > 0 else NAN
        model.guards(detector.target, detector.y, detector.probe)
        for i in range(detector.released, model.counts.switches):
            so_far[i] = only(detector.probe[model.counts.first_mode + i])
        _copy(model, so_far, modes)
        self._evaluate(model, family, _SLOPES, self.after)

    def _add_jump(self, model: Model, least_gap: float, direction: float) -> None:
        """A shift against that direction counts as none."""
        for c in model.components:
            gap, shift = self.before[c] - self.after[c], self.shift[c]
            counts = ~(abs(gap) <= least_gap) & ~(direction * shift < 0.0) & (shift != 0.0)
            self.jump[c] = self.jump[c] + where(counts, gap * shift, 0.0)

    def _evaluate(self, model: Model, family: Family, which: float, out: Vector) -> None:
        model.modes[model.counts.switches] = which
        model.jumps(model.confined(family.t), family.y, out)


def _copy(model: Model, source: Modes, target: Modes) -> None:
    for i in range(model.counts.switches):
        target[i] = source[i]
