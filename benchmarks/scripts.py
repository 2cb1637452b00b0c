"""The section of `make bench` on whole scripts that were written for SciPy."""

import inspect
import os
import sys
import tempfile
import textwrap

import script_checks as checks
from scipy import integrate
from timing import new_process, report, shown, side_by_side
from user_scripts import SCRIPTS

_IMPORTS = {
    "math.": "import math",
    "sparse.": "from scipy import sparse",
    "interp1d": "from scipy.interpolate import interp1d",
    "brentq": "from scipy.optimize import brentq",
}
_TIMED = """
import time
began = time.perf_counter()
{name}(solve_ivp, odeint)
print(time.perf_counter() - began)
"""


def program(script, library):
    """The script alone, with the imports that it needs. It prints the seconds of its call."""
    source = textwrap.dedent(inspect.getsource(script)).partition("\n")[2]
    imports = [line for word, line in _IMPORTS.items() if word in source]
    imports += ["import numpy as np", f"from {library} import odeint, solve_ivp"]
    quiet = "import warnings; warnings.simplefilter('ignore')"
    return "\n".join([quiet, *imports, source, _TIMED.format(name=script.__name__)])


def timed(script, cache):
    """The least seconds of the first call and of the whole process: plmm's, then SciPy's."""
    calls = ([], [])

    def run(k, library):
        for file in os.scandir(cache):  # only the set-up may be left from earlier runs
            if not file.name.endswith(".stepper"):
                os.remove(file)
        calls[k].append(float(new_process(program(script, library), cache)()))

    wholes = side_by_side(lambda: run(0, "plmm"), lambda: run(1, "scipy.integrate"), rounds=3)
    return [min(seconds) for seconds in calls], wholes


def user_scripts(names=SCRIPTS):
    rows, wholes = [], []
    with tempfile.TemporaryDirectory() as cache:
        new_process(
            "import plmm; plmm.solve(lambda t, y: -y, (0, 1), 1, backend='callback')", cache
        )()
        for name in names:
            (ours, theirs), whole = timed(SCRIPTS[name], cache)
            allowed = 0.15 + 4 * theirs
            wholes.append(whole)
            found, peers = (checks.answer(SCRIPTS[name], each) for each in (checks.plmm, integrate))
            exact, peer_exact = (checks.truth(SCRIPTS[name], each) for each in (found, peers))
            error = checks.relative(exact - found.y, exact)
            verdict = f"{error / checks.relative(found.estimate, exact):.2f}"
            if name in checks.CHAOTIC:
                named, real = checks.named_time(found), checks.really_lost(found, exact)
                verdict = f"lost at {real:.1f}, says {named:.1f}"
            first = f"{shown(ours)}{' MISSED' * (ours > allowed)} | {shown(theirs)}"
            errors = f"{error:.0e} | {checks.relative(peer_exact - peers.y, peer_exact):.0e}"
            rows.append(f"| {name} | {first} | {whole[0] / whole[1]:.2f} | {errors} | {verdict} |")
    ours, theirs = sorted(wholes, key=lambda pair: pair[0] / pair[1])[len(wholes) // 2]
    report("the median script as a whole process", ours, "SciPy", theirs, slower=1)
    columns = "first call | SciPy's | process, over SciPy's | error | SciPy's | over its estimate"
    print(f"\n| script | {columns} |\n{'|---' * 7}|", *rows, sep="\n", flush=True)


if __name__ == "__main__":
    user_scripts(sys.argv[1:] or SCRIPTS)
