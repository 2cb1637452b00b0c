"""Twenty scripts that were written for SciPy, with only the import changed."""

import numpy as np
import pytest
import script_checks as checks
from scipy import integrate
from user_scripts import SCRIPTS


@pytest.mark.parametrize("name", [name for name in SCRIPTS if name not in checks.CHAOTIC])
def test_the_estimate_is_the_error(name):
    found = checks.answer(SCRIPTS[name])
    exact = checks.truth(SCRIPTS[name], found)
    error = checks.relative(exact - found.y, exact)
    assert checks.relative(exact - found.y - found.estimate, exact) < error / 4
    assert np.linalg.norm(found.y - exact) < 0.02 * np.linalg.norm(exact)
    assert found.warnings == []


@pytest.mark.parametrize("name", checks.CHAOTIC)
def test_a_chaotic_one_says_when_it_is_lost(name):
    found = checks.answer(SCRIPTS[name])
    real = checks.really_lost(found, checks.truth(SCRIPTS[name], found))
    assert checks.named_time(found) == pytest.approx(real, rel=0.2)


def test_the_check_catches_scipys_missed_doses():
    found = checks.answer(SCRIPTS["repeated_doses"], integrate)
    exact = checks.truth(SCRIPTS["repeated_doses"], found)
    assert checks.relative(exact - found.y, exact) > 0.1 and found.warnings == []
