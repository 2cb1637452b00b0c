"""How the speed benchmarks time and report."""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

TOLERANCES = 10 ** np.arange(-4, -12, -0.125)


def side_by_side(*runs, rounds=5, inner=1, seconds=0):
    """The least time of each function, after one warm-up, with the functions taking turns.

    Further rounds fill those seconds, so that brief runs outlast a slow spell of the machine.
    """
    best, end = np.full(len(runs), np.inf), np.inf
    for turn in itertools.count():
        if turn == 1:
            end = time.perf_counter() + seconds
        if turn > rounds and time.perf_counter() >= end:
            return best
        for k, run in enumerate(runs):
            start = time.perf_counter()
            for _ in range(inner):
                run()
            if turn:
                best[k] = min(best[k], (time.perf_counter() - start) / inner)


def loosest(run, exact, settings):
    """The first setting from which on the run is within 1e-6 of the exact values."""
    chosen = None
    for setting in reversed(settings):
        if np.abs(run(setting) - exact).max() > 1e-6:
            break
        chosen = setting
    return chosen


def new_process(code, cache=None):
    """A function that runs the code in a new interpreter, with this cache or an empty one."""

    def run():
        with tempfile.TemporaryDirectory() as empty:
            environment = {**os.environ, "PLMM_CACHE_DIR": cache or empty}
            environment.pop("PYTHONDONTWRITEBYTECODE", None)  # the peers are installed compiled
            command = [sys.executable, "-c", code]
            options = {"env": environment, "cwd": Path(__file__).parent, "text": True}
            return subprocess.check_output(command, **options)

    return run


def shown(seconds):
    for unit, scale in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9)):
        if seconds >= scale or unit == "ns":
            return f"{seconds / scale:.3g} {unit}"


def report_time(work, seconds, most=None):
    """A row for a wait that a user feels, which has no peer."""
    target = "none" if most is None else f"≤ {shown(most)}" + " MISSED" * bool(seconds > most)
    print(f"| {work} | {shown(seconds)} | | | | {target} |", flush=True)


def report(work, ours, peer_name, theirs, *, faster=None, slower=None):
    """One row of the table. The target is `faster` times faster, or at most `slower` times."""
    if slower or (not faster and ours > theirs):
        ratio = f"{ours / theirs:.2f} × its time"
    else:
        ratio = f"{theirs / ours:.3g} × faster"
    target = f"≥ {faster}" if faster else f"≤ {slower}" if slower else "none"
    met = (faster or 0) <= theirs / ours and ours / theirs <= (slower or np.inf)
    cells = (
        work,
        shown(ours),
        peer_name,
        shown(theirs),
        ratio,
        target + ("" if met else " MISSED"),
    )
    print("| " + " | ".join(cells) + " |", flush=True)
