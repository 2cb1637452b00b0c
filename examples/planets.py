"""From one line of derivation to 100,000 years of the outer planets, in C. It needs `cc`.

Usage: python examples/planets.py [folder for the header and the program]
"""

import subprocess
import sys
from pathlib import Path

import numpy as np

from plmm.derive import condition, derivative, i, render, y

folder = Path(sys.argv[1] if sys.argv[1:] else "output").resolve()
folder.mkdir(parents=True, exist_ok=True)

ddy = derivative(2)
method = condition(y[i + 1], given=[y[i], y[i - 1], *(ddy[i - k] for k in range(13))])
(folder / f"{method.name}.h").write_text(render(method, target="c"), encoding="utf-8")

source, program = Path(__file__).with_suffix(".c"), folder / "planets"
subprocess.run(["cc", "-O3", f"-I{folder}", source, "-o", program, "-lm"], check=True)
rows = np.loadtxt(subprocess.check_output([program, "36525000", "1000000", "1"]).splitlines())

print(f"After 100,000 years by {method.name}, in AU:")
for name, row in zip(["Sun", "Jupiter", "Saturn", "Uranus", "Neptune", "Pluto"], rows, strict=True):
    position = "".join(f"{x:14.8f}" for x in row[1:4])
    print(f"{name:<8}{position}   ± {np.linalg.norm(row[7:]):.1e}")
