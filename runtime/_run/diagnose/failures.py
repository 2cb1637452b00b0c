"""The words for the status of an adaptive path that has failed."""

import numpy as np

from ..._kernels.adaptive import status
from ..._problem.floats import EPS
from ..driver import Driver
from ..families import OWN, MemberState

_ABOVE_THE_MEAN = 1.5  # of the sizes at all nodes, which a solution that blows up is at least
_ABOVE_THE_START = 20
_STEEP = 10  # times its size, that its slope would add over the time so far
_LEAST_BLOW_UP = 2e-5
# The words for each status, and the cause that they name unless the solution blows up.
_WORDS = {
    status.STEP_TOO_SMALL: (
        "the step fell below the spacing of floats: {cause}",
        "fun may be singular or jump here; see discontinuities",
    ),
    status.NOT_FINITE: ("{cause}", "fun is not finite just beyond this point"),
    status.NEWTON_DIVERGED: (
        "{cause}",
        "Newton's iteration fails at any step. Check jac, if there is one, and whether fun jumps "
        "or is singular here",
    ),
    status.NEWTON_SINGULAR: (
        "{cause}",
        "the matrix of Newton's iteration is singular at any step. Check any jac",
    ),
    status.EXCESS_WORK: (
        "excess work, with {steps_an_output} steps since the last output time. Raise mxstep",
        "",
    ),
    status.OUT_OF_STEPS: ("it took too many steps: fun may be noisy, or chatter", ""),
    status.ENDLESS_RESETS: (
        "the resets are endless: they follow each other with no time between, as when a bouncing "
        "ball comes to rest. End the run with a terminal event, or let the model rest there",
        "",
    ),
    status.RESET_NOT_FINITE: ("a reset gives a state that is not finite", ""),
    status.INCONSISTENT: ("no state near this one meets the constraints. Give a closer guess", ""),
    status.TOO_SLOW: (
        "at this pace the span takes more than the limit of {most_steps:,} steps: {cause}",
        "fun may be singular or chatter, or the order is too low",
    ),
    status.CHATTERING: (
        "{cause}",
        "fun chatters: each side of a switch drives the solution back to the other, as dry "
        "friction does, so there is no limit to the steps. Smooth the switch, as with "
        "tanh(v / 1e-4) for sign(v), or model the sticking",
    ),
    status.AT_DOMAIN_EDGE: (
        "{cause}",
        "the solution stays at the edge of fun's domain, and every step of any length leaves it",
    ),
    status.OUT_OF_MEMORY: (
        "its {nodes:,} steps reach the limit of memory. Pass t_eval, or shorten the span",
        "",
    ),
}
_OF_HIGH_INDEX = (
    *(status.STEP_TOO_SMALL, status.NEWTON_DIVERGED, status.NEWTON_SINGULAR, status.INCONSISTENT),
    *(status.TOO_SLOW, status.AT_DOMAIN_EDGE),
)
_ABOUT_THE_INDEX = (
    ". The constraints may not determine the algebraic variables here. If the index is 2 or 3, fun "
    "must be traceable, and each constraint needs a row of zeros in mass"
)


def failure_of(driver: Driver, k: int) -> str:
    """When and why that member failed."""
    member = driver.state.of_member(k)
    policy = driver.problem.options.policy
    refusal = driver.state.refusal
    t, y0 = member[OWN.family.t], driver.problem.y0
    if abs(t) > 1e300:
        cause = "time has reached the largest float, and no terminal event has come"
    elif member[OWN.status] == status.STIFF:
        cure = f", and {refusal[:-1]}" if refusal else '. Leave out the method, or use "bdf"'
        cause = driver.reviewer.stiffness[k] + cure
    else:
        words, usual = _WORDS[member[OWN.status]]
        blow_up = _blow_up(
            member, np.abs(y0[:, k % y0.shape[1]]).max(), abs(t - driver.problem.times.span[0])
        )
        cause = words.format(cause=blow_up or usual, nodes=member[OWN.nodes], **policy._asdict())
        mass = driver.problem.system.mass
        if (
            mass is not None
            and mass.is_singular
            and member[OWN.status] in _OF_HIGH_INDEX
            and not blow_up
        ):
            cause += _ABOUT_THE_INDEX
    return f"Failed after t = {t:.10g}: {cause}."


def _blow_up(member: MemberState, first_size: float, elapsed: float) -> str | None:
    size, mean = np.abs(member[OWN.family.y]).max(), member[OWN.size_sum] / member[OWN.nodes] / EPS
    usual = max(_ABOVE_THE_START * first_size, _LEAST_BLOW_UP, _ABOVE_THE_MEAN * mean)
    is_steep = not np.abs(member[OWN.family.f_new]).max() * elapsed < _STEEP * size
    if is_steep and size == member[OWN.largest].max() > usual:
        return f"the solution appears to blow up, having reached {size:.1e}"
    return None
