"""The warning for a start that had to be moved onto the constraints."""

import numpy as np

from ..._problem.problem import Problem
from ..families import OWN, Families


def moved_starts(problem: Problem, state: Families) -> dict[int, str]:
    """By member. A move within the tolerances does not count."""
    mass = problem.system.mass
    if mass is None or not (mass.is_singular and mass.is_of_user):
        return {}
    given = problem.y0 if problem.given_y0 is None else problem.given_y0
    taken, (rtol, atol) = state[OWN.first_y][..., 0].T, problem.tolerances
    atol, distance = mass.attainable(atol, np.abs(given).max(axis=0)), np.abs(taken - given)
    distance[~(distance > atol + rtol * np.abs(taken))] = 0
    parts = 1 + problem.system.is_complex
    return {
        k: "y0 does not meet the constraints, so the start was moved onto them. The largest change "
        f"is {distance[:, k].max():.3g}, in y[{distance[:, k].argmax() // parts}]"
        for k in np.flatnonzero(distance.any(axis=0)).tolist()
    }
