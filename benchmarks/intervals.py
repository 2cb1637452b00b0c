"""`make calibration`: how often 95% intervals hold the true parameters."""

import numpy as np
import studies
from scipy.optimize import minimize

import plmm
from plmm.problems import lotka_volterra as problem

TRUTH, SIGMA, SETS = np.array([1.0, 0.3, 1.0, 0.7]), 0.05, 200
TIMES = np.linspace(0.5, 10, 20)
SOLVERS = {"ab1": 0.05, "ab2": 0.2}  # with their steps


def covers(data, options):
    """For each parameter, by Laplace's approximation about the maximum."""
    given = problem.fun, problem.t_span, problem.y0, TIMES, data
    likelihood = plmm.Likelihood(*given, args=TRUTH, sigma=SIGMA, **options)
    best, nudges = minimize(likelihood.loss, TRUTH * 1.01, jac=True).x, 1e-3 * np.eye(len(TRUTH))
    hessian = (likelihood.loss(best + nudges)[1] - likelihood.loss(best - nudges)[1]) / 2e-3
    variance = np.diag(np.linalg.inv((hessian + hessian.T) / 2))
    return (best - TRUTH) ** 2 < 1.96**2 * variance


if __name__ == "__main__":
    sets = np.random.default_rng(0).normal(problem.solution(TIMES), SIGMA, (SETS, 2, len(TIMES)))
    print("| solver | taken as exact | with its error allowed for |\n|---|---|---|")
    for name, step in SOLVERS.items():
        options = {"method": name, "step": step}
        shares = (
            np.mean([covers(data, options | {"estimate_error": allows}) for data in sets], axis=0)
            for allows in (False, True)
        )
        print(
            f"| `{name}`, h = {step} |",
            *(f"{', '.join(f'{x:.0%}' for x in each)} |" for each in shares),
        )
    held, converged = studies.coverage(SETS)
    print(
        f"\nOf {SETS} studies with three conditions, {converged:.0%} converge. Intervals that hold:"
    )
    print(", ".join(f"{name} {share:.1%}" for name, share in held.items()))
