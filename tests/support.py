"""What several test files share."""

import subprocess
import sys
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent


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
