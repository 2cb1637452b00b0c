"""The generated JAX modules."""

import ast
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec

import jax_checks
import pytest
from support import python

from plmm import derive
from plmm.derive._families import by_name
from plmm.derive._shipped import SHIPPED

ONE_OF_EACH = ["ab4", "stormer6", "exp_abm3"]


@pytest.fixture(scope="module")
def apart():
    if not find_spec("jax"):
        pytest.skip("needs JAX")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        yield lambda check, name: executor.submit(check, name).exception()


@pytest.mark.parametrize("name", [x for x in SHIPPED if x.startswith(("ab", "st", "qt", "exp"))])
def test_the_weights_and_the_step_are_the_numpy_modules_own_text(name):
    def parts(target):
        tree = ast.parse(derive.render(by_name(name), target).replace("jnp.", "np."))
        texts = [ast.unparse(node) for node in tree.body]
        starts = ("def _step", "def _missed", "def _linear", "_RICHARDSON", "_START_STEPS")
        return sorted(text for text in texts if text.startswith(starts))

    assert parts("jax") == parts("numpy") and len(parts("jax")) >= 3


@pytest.mark.parametrize(
    "name",
    ["ab1", "ab12", "stormer13", "qt8", "exp_abm6", "two values of y", "exponential, two steps"],
)
def test_the_steps_are_the_derivations_and_numpys(apart, name):
    assert apart(jax_checks.steps_are_the_derivations, name) is None


@pytest.mark.parametrize("name", ONE_OF_EACH)
@pytest.mark.parametrize(
    "check",
    [
        jax_checks.transforms_work,
        jax_checks.converges,
        jax_checks.short_spans_and_single_precision_work,
    ],
)
def test_a_family(apart, check, name):
    assert apart(check, name) is None


def test_failures_show(apart):
    assert apart(jax_checks.failures_show, "ab4") is None


def test_the_command_line_writes_a_module(tmp_path):
    log = python("-m", "plmm.derive", "exp_abm2", "--target", "jax", "--out", tmp_path)
    wanted = derive.render(derive.exponential_adams_moulton(2), target="jax")
    assert (tmp_path / "exp_abm2_jax.py").read_text("utf-8") == wanted and "_jax.py" in log
