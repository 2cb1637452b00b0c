"""Choose a back end. Under "auto" the size of the job decides, never a clock."""

from typing import TYPE_CHECKING

from .._problem.job import Job

if TYPE_CHECKING:
    from .compiled.engine import CompiledEngine

# Rough costs in seconds.
_COMPILING, _COMPILING_AN_OPERATION = 2.0, 1e-2
_NUMPY_STEP, _CONTROLLER_STEP, _PYTHON_CALL, _ARRAY_ELEMENT = 4e-5, 3e-4, 3e-6, 3e-8


def numpy_seconds(job: Job, steps: int) -> float:
    """About how long the NumPy back end takes for that many steps of each member."""
    scheme, system = job.scheme, job.system
    calls = 4 if scheme.implicit else 2 if scheme.predicts else 1
    lanes = job.members * (1 + job.options.samples)
    callers = len(job.args) if system.vectorized else lanes
    overhead = _CONTROLLER_STEP * job.members if scheme.adaptive else _NUMPY_STEP * calls
    return steps * (
        overhead + calls * (callers * _PYTHON_CALL + lanes * system.size * _ARRAY_ELEMENT)
    )


def may_pay(job: Job, steps: int) -> bool:
    """Whether the job is large enough to be worth tracing."""
    return numpy_seconds(job, steps) > _COMPILING / 2


def pays(job: Job, steps: int, engine: "CompiledEngine") -> bool:
    # Half the cost is enough, since a second run finds the kernel in the cache.
    return (
        numpy_seconds(job, steps) > (_COMPILING + engine.operations * _COMPILING_AN_OPERATION) / 2
    )
