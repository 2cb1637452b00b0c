"""What several test files share."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent


def lorenz(t, y):
    return [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]


def decay(t, y):
    return -y


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def slope(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def python(*arguments, **options):
    """Run a new interpreter and return its output. It must succeed."""
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def event(function, **attributes):
    vars(function).update(attributes)
    return function


def untraceable(fun):
    """The same function, in a form that no trace can follow."""
    return lambda t, y: fun(t, np.frombuffer(y.tobytes(), y.dtype))


def cases(default):
    """How many examples a property-based test draws. `make properties` asks for many more."""
    return int(os.environ.get("PLMM_CASES", default))
