"""How a run ended, in words."""

from collections.abc import Sequence

import numpy as np

from .result import Description, Result

_MOST_NAMED = 10


def listed(numbers: Sequence[int]) -> str:
    return ", ".join(map(str, numbers[:_MOST_NAMED])) + (", ..." if numbers[_MOST_NAMED:] else "")


def summary(result: Result, description: Description, member: int) -> str:
    """The message of one member, with any warning."""
    outcome = result.outcome(member)
    if outcome.failure is not None:
        text = outcome.failure
    elif outcome.stopped_at is not None:
        text = f"A terminal event ended the run at t = {outcome.stopped_at:.10g}."
    else:
        text = "The solver reached the end of the span."
    if failed := outcome.failed:
        text += f" {len(failed)} of {description.samples} paths ({listed(failed)}) failed"
        if result.paths is not None:
            is_lost = np.isnan(result.paths[: outcome.outputs, :, member, failed]).any(axis=(1, 2))
            text += f", the first by t = {result.t[is_lost.argmax()]:g}" if is_lost.any() else ""
        text += ": they blew up, left the domain of fun, or were unstable at this step."
    if outcome.warning:
        text += f" Warning: {outcome.warning}."
    if outcome.drifted:
        text += f" Warning: {_drift(outcome.drifted, description.samples)}."
    return text


def warnings_of(result: Result, description: Description) -> list[str]:
    """One warning of each kind, however many members share it."""
    outcomes, samples = result.outcomes.items(), description.samples
    warnings = {member: x.warning for member, x in outcomes if x.warning}
    drifts = {member: _drift(x.drifted, samples) for member, x in outcomes if x.drifted}
    return [
        by_member[min(by_member)]
        + (f" (in members {listed(sorted(by_member))})" if result.members > 1 else "")
        for by_member in (warnings, drifts)
        if by_member
    ]


def _drift(paths: Sequence[int], samples: int) -> str:
    return (
        f"{len(paths)} of {samples} paths ({listed(paths)}) drifted so far from the noise-free "
        "one that they took steps of their own. From there the spread says that the answer is "
        "poor, but not how poor: see horizon. Tighten the tolerances, or shorten the span"
    )
