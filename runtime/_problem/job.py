"""One checked request, or a share of its paths or members."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from .._methods import slots as at
from .._methods.normals import Key
from .checks import Span
from .grid import FixedGrid
from .method import Scheme
from .options import Options
from .system import Args, Array, System

if TYPE_CHECKING:
    from .._trace.capture import Point


@dataclass(slots=True)
class Job:
    """A batch has several *members*: initial values or sets of args. A plain solve has one."""

    system: System
    scheme: Scheme
    options: Options
    span: Span
    t_eval: Array | None
    clipped_t_eval: Array | None  # without rounding errors that lead outside the span
    grid: FixedGrid | None  # None if the steps are adaptive
    tolerances: Array | None
    members: int
    y0: Array  # (size, members), or one column for all
    args: Sequence[Args] | Array  # likewise one for each member, or one for all
    parameters: Array  # the numbers in args as columns, for a kernel
    key: Key
    paths: range

    @property
    def point(self) -> "Point":
        """The first member's start, at which functions can be tried."""
        from .._trace.capture import Point

        return Point(self.span, self.y0[:, 0], self.args_of(0))

    @property
    def sample_role(self) -> int:
        if not self.options.scale:
            return at.QUIET
        return at.COHERENT if self.options.noise == "coherent" else at.INDEPENDENT

    def controls(self, role: int) -> bool:
        """Whether a group in this role runs the adaptive pilot rather than `march`."""
        return self.scheme.adaptive and role <= at.PILOT

    def args_of(self, member: int) -> Args:
        return tuple(self.args[member if len(self.args) > 1 else 0])

    def share(self, members: range, paths: range) -> "Job":
        chosen = slice(members.start, members.stop)

        def columns(values: Array) -> Array:
            return values[:, chosen] if values.shape[1] > 1 else values

        return replace(
            self,
            members=len(members),
            y0=columns(self.y0),
            args=self.args[chosen] if len(self.args) > 1 else self.args,
            parameters=columns(self.parameters),
            paths=paths,
        )


def tiles(members: int, paths: range, lanes: int) -> list[tuple[range, range]]:
    """Cut members × paths into pieces of at most ``lanes``: whole members, or parts of one."""
    count = max(len(paths), 1)
    together = max(lanes // count, 1)
    return [
        (range(member, min(member + together, members)), paths[first : first + lanes])
        for member in range(0, members, together)
        for first in range(0, count, lanes)
    ]
