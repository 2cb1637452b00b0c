"""The jump of the sensitivities where a switch is met. `_trace.variations` has the formula."""

from .family import Family
from .model import Model
from .state import GuardValues, Modes, State, Vector, anywhere, where
from .switches import Watch

_SLOPES = -1.0


class Saltation(State):
    margins: GuardValues  # under the old modes
    new_modes: Modes
    shift: Vector  # of the switch's time
    before: Vector
    after: Vector

    def settle(self, model: Model, watch: Watch, family: Family) -> None:
        """As `Watch.settle`, but one switch at a time, since each has a shift of its own."""
        count, modes, new = model.counts.switches, model.modes, self.new_modes
        model.guards(family.t, family.y, self.margins)
        for i in range(count):
            new[i] = modes[i]
        watch.settle(model, family.t, family.y)
        for i in range(count):
            has_effect = anywhere(self.margins[i] == self.margins[i])
            modes[i], new[i] = new[i] if has_effect else modes[i], modes[i]
        for c in model.components:
            self.shift[c] = 0.0

        for i in range(count):
            if modes[i] != new[i] and anywhere(self.margins[i] < 0.0):
                self._evaluate(model, family, float(i), self.shift)
                self._change(model, family, i, i + 1)
        self._change(model, family, 0, count)  # those that follow from the last

    def _change(self, model: Model, family: Family, first: int, stop: int) -> None:
        self._evaluate(model, family, _SLOPES, self.before)
        for i in range(first, stop):
            model.modes[i] = self.new_modes[i]
        self._evaluate(model, family, _SLOPES, self.after)
        for c in model.components:
            gap = self.before[c] - self.after[c]
            family.y[c] = family.y[c] + where(gap != 0.0, gap * self.shift[c], 0.0)

    def _evaluate(self, model: Model, family: Family, which: float, out: Vector) -> None:
        model.modes[model.counts.switches] = which
        model.jumps(model.confined(family.t), family.y, out)
