"""The section of `make bench` on derivations, each in a process that has derived nothing yet."""

from timing import new_process, report_time

CODE = """
import time
from plmm.derive import *
began = time.perf_counter()
try:
    d = {}
    d.mean, d.variance, d.error_constants
except ValueError:
    pass
print(time.perf_counter() - began)
"""
TARGETS = {
    "adams_bashforth(12)": 0.1,
    "adams_moulton(12)": 0.1,
    "stormer(13)": 1,
    "quinlan_tremaine(12)": 1,
    "sbdf(4)": 1,
    "exponential_adams_bashforth(6)": 1,
    "exponential_adams_moulton(6)": 1,
    "adams_bashforth(30)": None,
    "condition(y[i + 1], [y[i], *(f[i - k] for k in range(12))])": 0.1,
    "condition(y[i + 1], (f[i - k / 1e6] for k in range(10**9)))": 0.1,  # which is refused
}


def derivations():
    for call, most in TARGETS.items():
        report_time(
            f"`{call}`", min(float(new_process(CODE.format(call))()) for _ in range(3)), most
        )
