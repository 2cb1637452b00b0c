"""`make calibration`: whether gtol is met, and at what cost, where there is no chaos."""

import warnings

import numpy as np
from timing import side_by_side

import plmm
from plmm import problems

GTOLS = (1e-3, 1e-6, 1e-9)


def times_of(p):
    start, end = p.t_span
    return np.geomspace(end / 1e9, end, 101) if end > 1e4 else np.linspace(start, end, 101)


def first_call(solver):
    """A run that has learnt nothing from those before."""
    tolerances = solver._problem.tolerances

    def run():
        solver._problem.tolerances = tolerances
        return solver()

    return run


def case(p, exact, gtol):
    """The real error over gtol, or None for a failure, and the cost over that of the best solve."""
    options = {"t_eval": times_of(p), "samples": 0}
    ours = first_call(plmm.compile(p.fun, p.t_span, p.y0, gtol=gtol, **options))
    if not (sol := ours()).success:
        return None, None
    for rtol in 10 ** np.arange(-2, -14.3, -0.25):
        options |= {"rtol": rtol, "atol": rtol * p.ratio, "estimate_error": True}
        best = plmm.compile(p.fun, p.t_span, p.y0, **options)
        if (found := best()).success and np.abs(found.y - exact).max() <= gtol:
            break
    seconds = side_by_side(ours, best)
    return np.abs(sol.y - exact).max() / gtol, seconds[0] / seconds[1]


if __name__ == "__main__":
    warnings.simplefilter("ignore", plmm.AccuracyWarning)
    cases = {}
    for p in (p for p in problems.ALL.values() if p is not problems.chua):
        exact = p.solution(times_of(p))
        cases |= {(p.name, gtol): case(p, exact, gtol) for gtol in GTOLS}
    errors, costs = np.array([found for found in cases.values() if found[0] is not None]).T
    print(f"{len(errors)} of {len(cases)} runs succeed. Failed:", end=" ")
    print(*(f"{name} at {gtol:g}" for (name, gtol), x in cases.items() if x[0] is None), sep=", ")
    print(f"Within gtol: {np.mean(errors <= 1):.0%}. The largest error is {errors.max():.2f} gtol.")
    print(f"Cost over the best solve's: median {np.median(costs):.2f}, most {costs.max():.2f}.")
