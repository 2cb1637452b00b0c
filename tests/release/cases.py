"""What is held to each release. Run under one, with its commit, this writes its record."""

import importlib.util
import inspect
import json
import sys
from pathlib import Path

import numpy as np

import plmm

FOLDER = Path(__file__).parent
RELEASES = ("c1e64f7", "f27a026")
MODULES = ("plmm", "plmm.derive", "plmm.plot", "plmm.problems", "plmm.generated.ab3")


def stored_module(name):
    """A stepper module that the release's `python -m plmm.derive --out` wrote."""
    spec = importlib.util.spec_from_file_location(name, FOLDER / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def pendulum(t, y, friction=0.2):
    return [y[1], np.cos(2 * t) - np.sin(y[0]) - friction * y[1]]


RUNS = {
    "default": {},
    "ab1": {"method": "ab1"},
    "ab3, coherent": {"method": "ab3", "noise": "coherent"},
    "ab1, coherent": {"method": "ab1", "noise": "coherent", "scale": 3},
    "ab4, Milne": {"method": "ab4", "alpha": "milne"},
    "ab2, given alpha": {"method": "ab2", "alpha": [1.0, 2.0], "scale": 0.5},
    "ab2, alpha of y": {"method": "ab2", "alpha": lambda t, y: y * t, "noise": "coherent"},
    "abm5, a jump": {"method": "abm5", "discontinuities": [1.3]},
    "abm3, backwards": {"method": "abm3", "t_span": (4, 0), "t_eval": [3.99, 2, 0]},
    "am2": {"method": "am2"},
    "am4": {"method": "am4", "args": (0.5,)},
    "bdf3": {"method": "bdf3"},
    "bdf4, coherent": {"method": "bdf4", "noise": "coherent"},
    "complex": {"fun": lambda t, y: 1j * y * abs(y), "y0": [1 + 0.5j]},
    "stored nystrom3": {"method": "nystrom3.py", "t_span": (0, 2), "t_eval": [0.33, 2]},
    "stored bdf2": {"method": "bdf2.py", "noise": "coherent"},
    "stored am13": {"method": "am13.py", "alpha": 1e14},
}


def run(name, backend):
    """y, the error estimate and the paths of a seeded run, with complex numbers as pairs."""
    options = {"fun": pendulum, "t_span": (0, 4), "y0": [1.0, 0.0], "t_eval": [0.33, 2, 4]}
    options |= {"step": 0.04, "samples": 4, "rng": 7, "estimate_error": True, **RUNS[name]}
    if options.get("method", "").endswith(".py"):
        options["method"] = stored_module(options["method"].removesuffix(".py"))
    sol = plmm.solve(backend=backend, **options)
    values = np.concatenate([[sol.y, sol.error_estimate], sol.samples])
    return np.concatenate([values.real, values.imag], axis=1) if values.imag.any() else values


def parameters(function):
    """Each as its name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def surface():
    """Every public name, with the parameters of those that can be called."""
    small = {"fun": lambda t, y: -y, "t_span": (0, 1), "y0": [1.0], "step": 0.1}
    sol = plmm.solve(**small, dense_output=True, estimate_error=True)
    owners = {name: importlib.import_module(name) for name in MODULES}
    owners |= {
        "Solution": sol,
        "DenseOutput": sol.sol,
        "Batch": plmm.solve_batch(**small, estimate_error=True),
        "Solver": plmm.compile(**small, backend="numpy"),
        "Derivation": plmm.derive.bdf(2),
        "Problem": plmm.problems.logistic,
    }
    found = {"plmm.Adams()": parameters(plmm.Adams)}
    if hasattr(plmm, "solve_ivp"):
        result = plmm.solve_ivp(**small, dense_output=True, events=lambda t, y: y[0] - 0.5)
        owners |= {
            "OdeResult": result,
            "OdeSolution": result.sol,
            "BatchOutput": plmm.solve_batch(**small, dense_output=True).sol,
            "Likelihood": plmm.Likelihood(small["fun"], (0, 1), [1.0], [1], [0.4]),
        }
        found |= {
            f"plmm.{name}()": parameters(getattr(plmm, name)) for name in ("BDF", "Likelihood")
        }
        report = plmm.odeint(lambda y, t: -y, 1, [0, 1], full_output=True)[1]
        found |= dict.fromkeys(f"odeint's {key}" for key in report)
    for label, owner in owners.items():
        for name in getattr(owner, "__all__", None) or dir(owner):
            if not name.startswith("_") or name == "__call__":
                value = getattr(owner, name, None)  # it may need an option
                found[f"{label}.{name}"] = parameters(value) if inspect.isroutine(value) else None
    return found


if __name__ == "__main__":
    sections = {"surface": surface(), "runs": {n: run(n, "numpy").tolist() for n in RUNS}}
    rows = [
        f'"{title}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in section.items())
        + "\n}"
        for title, section in sections.items()
    ]
    (FOLDER / f"{sys.argv[1]}.json").write_text("{" + ",\n".join(rows) + "}\n", encoding="utf-8")
