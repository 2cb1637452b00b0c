"""How a run ended, in words."""

import numpy as np

from .result import Description, Result

_MOST_NAMED = 10


def listed(numbers: list[int]) -> str:
    return ", ".join(map(str, numbers[:_MOST_NAMED])) + (", ..." if numbers[_MOST_NAMED:] else "")


def summary(result: Result, description: Description, member: int) -> str:
    """The message of one member, with any warning."""
    if member in result.failures:
        text = result.failures[member][0]
    elif result.stopped_at is not None:
        text = f"A terminal event ended the run at t = {result.stopped_at:.10g}."
    else:
        text = "The solver reached the end of the span."
    if failed := result.failed.get(member):
        text += f" {len(failed)} of {description.samples} paths ({listed(failed)}) failed"
        if result.paths is not None:
            count = result.failures.get(member, (text, len(result.t)))[1]
            is_lost = np.isnan(result.paths[:count, :, member, failed]).any(axis=(1, 2))
            text += f", the first by t = {result.t[is_lost.argmax()]:g}" if is_lost.any() else ""
        text += ": they blew up, left the domain of fun, or were unstable at this step."
    if member in result.warnings:
        text += f" Warning: {result.warnings[member]}."
    if member in result.drifted:
        text += f" Warning: {_drift(result.drifted[member], description.samples)}."
    return text


def warnings_of(result: Result, description: Description) -> list[str]:
    """One warning of each kind, however many members share it."""
    messages = []
    drifts = {
        member: _drift(paths, description.samples) for member, paths in result.drifted.items()
    }
    for by_member in (result.warnings, drifts):
        if by_member:
            members = sorted(by_member)
            where = f" (in members {listed(members)})" if result.y.shape[2] > 1 else ""
            messages.append(by_member[members[0]] + where)
    return messages


def _drift(paths: list[int], samples: int) -> str:
    return (
        f"{len(paths)} of {samples} paths ({listed(paths)}) drifted so far from the noise-free "
        "one that they took steps of their own. From there the spread says that the answer is "
        "poor, but not how poor: see horizon. Tighten the tolerances, or shorten the span"
    )
