"""Find what adaptive steps must not pass over: a program's switches, and its forcing.

A *switch* is a comparison, an absolute value, a floor or a search in a table whose operand moves.
Its outcome, the *mode*, is held fixed within a segment, which makes the function smooth there.
The *guards* are further outputs that the step control watches:

- the *margin* of each switch, which is positive while its mode is right;
- the *slack* of each switch in the state. It is part of the margin, and far above its rounding
  errors. So both modes count as right in a thin band about the switch;
- the margin of each denominator that moves with time, whose near zeros are pulses;
- the *phase* of each sine, exponential and the like that moves with time, scaled so that a step
  over which it changes by less than 1 resolves it.

The knots of a smooth table are no switches. The table has a phase instead.

A margin or phase is NaN wherever its node has no effect on the function.
"""

from typing import NamedTuple

import numpy as np

from .._problem.floats import Array
from .edges import with_edges
from .graph import Graph
from .program import INPUTS, SPECIAL, Program, prune
from .rounding import Sizes
from .smooth_tables import longest_step
from .timetable import tabulated

# What a node moves with, while the modes are held.
_TIME, _STATE, _EXPONENTIAL, _WAVE, _PARAMETER = 1, 2, 4, 8, 16
_MOVING = _TIME | _STATE
_SWITCHES = ("less", "less_equal", "cell", "interval", "absolute", "maximum", "minimum")
_STEPWISE = ("less", "less_equal", "cell", "interval", "equal", "not_equal", "below", "lookup")
_WAVES = ("sin", "cos", "tan", *(SPECIAL + n for n in ("j0", "j1", "jv", "y0", "y1", "yv")))
_EXPONENTIALS = ("exp", "exp2", "expm1", "sinh", "cosh", "tanh", "arctan", "power")
_TOTAL = ("add", "subtract", "multiply", "negative", "where", "sin", "cos", "tanh", "arctan")
_MOST_FOLLOWED = 32  # switches that the steps would find by themselves
_A_COMPONENT = 8  # of those, at most, for it to count as a large system
_WIDEST_ANGLE = 1.7  # radians in one step
_NEGLIGIBLE = 1e-30  # a factor that silences the other one


class GuardCounts(NamedTuple):
    state_switches: int = 0  # they come first
    switches: int = 0
    margins: int = 0
    phases: int = 0
    jumps: int = 0  # 1 if the state jumps at a switch, as sensitivities do

    @property
    def first_slack(self) -> int:
        return self.margins + self.phases

    @property
    def first_mode(self) -> int:
        return self.first_slack + self.state_switches

    @property
    def outputs(self) -> int:
        return self.first_mode + self.switches


class Guards(NamedTuple):
    """``program`` gives the margins, those of switches first, then phases, slacks and modes.

    In both programs, a mode that is NaN stands for the one that is right at the point.
    """

    held: Program  # the function itself
    program: Program
    constants: Array
    counts: GuardCounts
    may_jump: bool  # not all its switches are sure to be kinks
    is_rough: bool  # it has so many switches that they are not followed
    jumps: Program | None = None  # as `variations` describes


def guards_of(program: Program, constants: Array, *, is_varied: bool = False) -> Guards | None:
    """None if the function is smooth, and has no forcing that could hide.

    If its parameters are to be varied, one that is 0 does not silence what it multiplies.
    """
    program, constants = with_edges(*tabulated(program, constants))
    names = {name for name, _ in program.nodes}
    if "time" not in names and names.isdisjoint(_SWITCHES):
        return None
    return _Builder(program, constants, is_varied).guards()


def _motions(program: Program, is_varied: bool) -> list[int]:
    motions: list[int] = []
    inputs = {"time": _TIME, "state": _STATE, "parameter": _PARAMETER * is_varied}
    for name, operands in program.nodes:
        motion = inputs.get(name, 0)
        if name not in INPUTS and name not in _STEPWISE:
            for k in operands[name == "where" :]:
                motion |= motions[k]
            if motion & _MOVING and name in _WAVES:
                motion |= _WAVE
            elif motion & _MOVING and (name in _EXPONENTIALS or name.startswith(SPECIAL)):
                motion |= _EXPONENTIAL
        motions.append(motion)
    return motions


def _reading_state(program: Program) -> list[bool]:
    """Which nodes depend on the state, if only through the mode of a switch."""
    reads: list[bool] = []
    for name, operands in program.nodes:
        reads.append(name == "state" if name in INPUTS else any(reads[k] for k in operands))
    return reads


class _Builder:
    """Positions in the program are called k, and those in the new graph nodes."""

    def __init__(self, program: Program, constants: Array, is_varied: bool) -> None:
        self._program, self._motions = program, _motions(program, is_varied)
        self._is_varied = is_varied
        graph = self._graph = Graph(100 * len(program.nodes) + 1000)
        graph.constants += constants.tolist()
        self._node, self._number = graph.node, graph.constant

    def _moves(self, k: int) -> int:
        """What the operands of a node move with."""
        name, operands = self._program.nodes[k]
        motion = 0
        for operand in (
            () if name in INPUTS else operands[1:2] if name in ("cell", "interval") else operands
        ):
            motion |= self._motions[operand]
        return motion

    def guards(self) -> Guards | None:
        nodes, node = self._program.nodes, self._node
        switches = [
            k for k, (name, _) in enumerate(nodes) if name in _SWITCHES and self._moves(k) & _MOVING
        ]
        reads_state = _reading_state(self._program)
        constants = np.array(self._graph.constants)
        tables = {
            k: longest_step(self._program, constants, k)
            for k in switches
            if nodes[k][0] == "interval"
        }
        wanted = [k for k in switches if not tables.get(k)]
        switches = self._within_budget(wanted, reads_state)
        switches.sort(key=lambda k: not reads_state[k])
        self._held: list[int] = []
        self._modes: dict[int, int] = {}
        numbers = {k: index for index, k in enumerate(switches)}
        for k in range(len(nodes)):
            self._held.append(self._hold(k, numbers.get(k)))
        slacks = self._slacks([k for k in switches if reads_state[k]])
        margins = [(k, self._margin(k)) for k in switches]
        margins = [(k, node("add", g, slacks[k]) if k in slacks else g) for k, g in margins]
        phases: list[tuple[int, int]] = []
        for k in range(len(nodes)):
            if self._moves(k) & _TIME:
                margins += [(k, guard) for guard in self._denominators(k)]
                phases += [(k, guard) for guard in self._phases(k)]
        for k, length in tables.items():
            if length:
                phases.append((k, node("divide", self._held[nodes[k][1][1]], self._number(length))))
        if not margins and not phases:
            return None

        effects, nan = self._effects({k for k, _ in margins + phases}), self._number(np.nan)
        phases = self._without_slower(phases, effects)
        outputs = [
            g if effects[k] is None else node("where", effects[k] or 0, g, nan)
            for k, g in margins + phases
        ]
        outputs += [*slacks.values(), *(self._modes[k] for k in switches)]
        held, guards = (prune(self._graph.nodes, each) for each in (self._outputs(), outputs))
        constants = np.array(self._graph.constants)
        counts = GuardCounts(len(slacks), len(switches), len(margins), len(phases))
        may_jump = any(nodes[k][0] in _STEPWISE for k in switches)
        return Guards(held, guards, constants, counts, may_jump, len(switches) < len(wanted))

    def _without_slower(
        self, phases: list[tuple[int, int]], effects: dict[int, int | None]
    ) -> list[tuple[int, int]]:
        """Of phases that always count and are fixed multiples of one node, the fastest alone."""
        graph, fastest = self._graph, dict[int, tuple[float, tuple[int, int]]]()
        for k, phase in phases:
            rate, base = 1.0, phase
            while effects[k] is None and graph.nodes[base][0] == "multiply":
                a, b = sorted(graph.nodes[base][1], key=lambda x: graph.number_at(x) is None)
                if (factor := graph.number_at(a)) is None:
                    break
                rate, base = rate * abs(factor), b
            key = base if effects[k] is None else -1 - len(fastest)
            fastest[key] = max(fastest.get(key, (0.0, (k, phase))), (rate, (k, phase)))
        return [entry for _, entry in fastest.values()]

    def _within_budget(self, switches: list[int], reads_state: list[bool]) -> list[int]:
        """A large system with switches in each component would do little else than restart.

        So those are not followed. The steps find them as they would in a black box, since they are
        in the state or at the zeros of a wave. Other switches in time may hide a pulse, and stay.
        """
        nodes = self._program.nodes

        def is_wave(k: int) -> bool:
            name, operands = nodes[k]
            if name in ("multiply", "negative"):
                return all(is_wave(x) or not self._motions[x] & _MOVING for x in operands)
            return name in ("sin", "cos") or (
                name == "constant" and self._graph.constants[operands[0]] == 0
            )

        def is_findable(k: int) -> bool:
            if nodes[k][0] in _STEPWISE:  # sensitivities need the time of a jump
                return reads_state[k] and not self._is_varied
            return reads_state[k] or all(map(is_wave, nodes[k][1]))

        findable = set(filter(is_findable, switches))
        is_field = _MOST_FOLLOWED < len(findable) <= _A_COMPONENT * len(self._program.outputs)
        return [k for k in switches if not (is_field and k in findable)]

    def _hold(self, k: int, switch: int | None) -> int:
        """Node k, made from the held versions of its operands."""
        (name, operands), node = self._program.nodes[k], self._node
        if name in INPUTS:
            return node(name, *operands)
        x = [self._held[operand] for operand in operands]
        if name == "remainder" and operands[3] in self._modes:
            is_live = node("equal", x[3], self._graph.nodes[x[3]][1][1])
            return node(
                "where", is_live, x[0], node("subtract", x[1], node("multiply", x[3], x[2]))
            )
        if switch is None:
            return node(name, *x)
        if name in ("absolute", "maximum", "minimum"):
            live = node("less", *self._sides(k))
        else:
            live = node(name, *x)
        mode = node("mode", switch)
        held = self._modes[k] = node("where", node("not_equal", mode, mode), live, mode)
        if name == "absolute":
            return node("where", held, node("negative", x[0]), x[0])
        if name in ("maximum", "minimum"):
            # NaN in either operand stays NaN.
            return node(
                "where", node("not_equal", x[1], x[1]), x[1], node("where", held, x[1], x[0])
            )
        return held

    def _sides(self, k: int) -> tuple[int, int]:
        """The two nodes of a comparison, in the order in which its mode is 1."""
        name, operands = self._program.nodes[k]
        a = self._held[operands[0]]
        b = self._number(0) if name == "absolute" else self._held[operands[1]]
        return (b, a) if name == "minimum" else (a, b)

    def _margin(self, k: int) -> int:
        (name, operands), node, mode = self._program.nodes[k], self._node, self._modes[k]
        if name not in ("cell", "interval"):
            a, b = self._sides(k)
            return node("where", mode, node("subtract", b, a), node("subtract", a, b))
        x = self._held[operands[1]]
        low, high = mode, node("add", mode, self._number(1))
        if name == "interval":
            low, high = (
                node("lookup", node("add", self._held[operands[2]], n)) for n in (low, high)
            )
        above, below = node("subtract", x, low), node("subtract", high, x)
        margin = node("divide", node("multiply", above, below), node("subtract", high, low))
        if name == "interval":  # the two outer ones have one end
            infinity = self._number(np.inf)
            margin = node("where", node("equal", above, infinity), below, margin)
            margin = node("where", node("equal", below, infinity), above, margin)
        return margin

    def _slacks(self, switches: list[int]) -> dict[int, int]:
        graph = self._graph
        motions = _motions(Program(tuple(graph.nodes), ()), is_varied=False)
        sizes, slacks = Sizes(graph, {x for x, motion in enumerate(motions) if motion & _STATE}), {}
        for k in switches:
            name, operands = self._program.nodes[k]
            operands = operands[1:2] if name in ("cell", "interval") else operands
            slacks[k] = sizes.slack(tuple(self._held[x] for x in operands))
        return slacks

    def _denominators(self, k: int) -> list[int]:
        """An exponential one has a phase instead."""
        name, operands = self._program.nodes[k]
        lower = operands[1:] if name == "divide" else operands[:1] if name == "power" else ()
        return [self._held[d] for d in lower if self._motions[d] & (_TIME | _EXPONENTIAL) == _TIME]

    def _phases(self, k: int) -> list[int]:
        (name, operands), node = self._program.nodes[k], self._node
        moving = [self._held[operand] for operand in operands if self._motions[operand] & _TIME]
        if name in _WAVES:
            return [node("multiply", self._number(1 / _WIDEST_ANGLE), x) for x in moving]
        if name == "power":
            base, exponent = (self._held[operand] for operand in operands)
            moving = [node("multiply", exponent, node("log", node("absolute", base)))]
        elif name not in _EXPONENTIALS and not name.startswith(SPECIAL):
            return []
        # These have their features near 0. Far from there, a step may change them fourfold.
        return [node("multiply", self._number(0.7), node("arcsinh", x)) for x in moving]

    def _effects(self, guarded: set[int]) -> dict[int, int | None]:
        """For the nodes that lead to these, whether they affect an output. None for always."""
        nodes, node = self._program.nodes, self._node
        leads: set[int] = set()
        for k, (name, operands) in enumerate(nodes):
            if k in guarded or (name not in INPUTS and not leads.isdisjoint(operands)):
                leads.add(k)
        effects: dict[int, int | None] = dict.fromkeys(self._program.outputs)
        for k in sorted(leads, reverse=True):
            for place, operand in enumerate(nodes[k][1]):
                if operand not in leads or effects.get(operand, 0) is None:
                    continue
                parts = [x for x in (effects[k], self._gate(k, place)) if x is not None]
                effect = node("minimum", *parts) if len(parts) == 2 else next(iter(parts), None)
                earlier = effects.get(operand)
                effects[operand] = (
                    effect
                    if earlier is None or effect is None
                    else node("maximum", earlier, effect)
                )
        return effects

    def _gate(self, k: int, place: int) -> int | None:
        """The condition under which node k depends on that operand, if there is one."""
        (name, operands), node = self._program.nodes[k], self._node
        if name == "where" and place > 0:
            return node(
                "not_equal" if place == 1 else "equal", self._held[operands[0]], self._number(0)
            )
        if name != "multiply":
            return None
        # Only one factor may silence the other, or two zeros would hide each other's waking.
        ranks = [{0: 0, _TIME | _EXPONENTIAL: 1}.get(self._motions[x], 2) for x in operands]
        gate = int(ranks[1] < ranks[0])
        if (
            gate == place
            or ranks[gate] == 2
            or self._program.nodes[operands[gate]][0] == "constant"
        ):
            return None
        return node(
            "below", self._number(_NEGLIGIBLE), node("absolute", self._held[operands[gate]])
        )

    def _outputs(self) -> list[int]:
        """A held branch may leave its domain past the switch. There the right branch serves."""
        nodes, node = self._program.nodes, self._node
        live: list[int] = []
        is_switched, is_fragile = list[bool](), list[bool]()
        for k, (name, operands) in enumerate(nodes):
            inner = () if name in INPUTS else operands
            live.append(node(name, *(operands if name in INPUTS else [live[x] for x in inner])))
            is_switched.append(k in self._modes or any(is_switched[x] for x in inner))
            is_partial = name not in (*_TOTAL, *_STEPWISE, *_SWITCHES, *INPUTS, "remainder", "fmod")
            is_partial &= bool(
                inner and _MOVING & self._motions[inner[-1] if name == "divide" else k]
            )
            is_fragile.append(is_partial or any(is_fragile[x] for x in inner))
        outputs = []
        for k in self._program.outputs:
            held = self._held[k]
            is_finite = node("equal", node("subtract", held, held), self._number(0))
            outputs.append(
                node("where", is_finite, held, live[k])
                if is_switched[k] and is_fragile[k]
                else held
            )
        return outputs
