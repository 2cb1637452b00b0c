"""All that a kernel depends on."""

from typing import NamedTuple

from ..._methods import slots as at
from ..._problem.method import Scheme
from ..._trace.program import Program

ENTRY = "plmm_kernel"


class Spec(NamedTuple):
    scheme: Scheme
    slope: Program
    alpha: Program | None
    alpha_constants: int  # where alpha's constants begin, after those of the slope
    size: int
    width: int  # paths in a block
    controls: bool  # the adaptive pilot, not `march`

    @property
    def matrix_row(self) -> int:
        return at.RING + self.scheme.ring_rows

    @property
    def rows(self) -> int:
        return self.matrix_row + (3 * self.size if self.scheme.implicit else 0)
