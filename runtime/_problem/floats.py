"""The array type, and the extremes of double precision."""

import sys
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

EPS = sys.float_info.epsilon
HUGE = sys.float_info.max
TINY = 1e-300
NAN = float("nan")
