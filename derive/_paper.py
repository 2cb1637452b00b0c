"""The table of `make verify`: every named family, the paper's examples, and adaptive steps.

The formulas here are the paper's claims, with its misprints corrected. They are only ever
compared with derivations; no solver reads them.
"""

import sympy

from ._display import plain
from ._families import FAMILIES, adams_bashforth, adams_moulton, by_name
from ._record import Derivation
from ._recurrences import adaptive_steps
from ._shipped import stale_modules
from ._symbols import alpha, f, h, i, y, z
from ._symbols import omega as w
from ._verify import CLAIMS, Report

# Each family is proven up to order 12, or to the order in this table.
_HIGHEST = {"bdf": 6, "enright": 9, "stormer": 13, "sbdf": 6, "exp_ab": 7, "exp_am": 7}
PROVEN = [
    f"{prefix}{size}"
    for prefix, family in FAMILIES.items()
    for size in family.sizes
    if size <= _HIGHEST.get(prefix, 12)
]


def worked_examples() -> Report:
    """Section 2 (s=3), the Adams-Moulton appendix (s=4), and the expansion that gives AB4."""
    ab3, am4 = adams_bashforth(3), adams_moulton(4)
    phi = [
        0,
        (w + h) * (w + 2 * h) / (2 * h**2),
        w * (w + 2 * h) / -(h**2),
        w * (w + h) / (2 * h**2),
        alpha * w * (w + h) * (w + 2 * h) / 6,
    ]
    Phi = [
        1,
        w * (2 * w**2 + 9 * h * w + 12 * h**2) / (12 * h**2),
        w**2 * (w + 3 * h) / (-3 * h**2),
        w**2 * (2 * w + 3 * h) / (12 * h**2),
        alpha * w**2 * (w + 2 * h) ** 2 / 24,
    ]
    psi = [
        0,
        w * (w + h) * (w + 2 * h) / (6 * h**3),
        (w - h) * (w + h) * (w + 2 * h) / (-2 * h**3),
        w * (w - h) * (w + 2 * h) / (2 * h**3),
        w * (w - h) * (w + h) / (-6 * h**3),
        alpha * w * (w - h) * (w + h) * (w + 2 * h) / 24,
    ]
    Psi = [
        1,
        w**2 * (2 * h + w) ** 2 / (24 * h**3),
        w * (3 * w**3 + 8 * h * w**2 - 6 * h**2 * w - 24 * h**3) / (-24 * h**3),
        w**2 * (3 * w**2 + 4 * h * w - 12 * h**2) / (24 * h**3),
        w**2 * (w**2 - 2 * h**2) / (-24 * h**3),
        alpha * w**2 * (6 * w**3 + 15 * w**2 * h - 10 * w * h**2 - 30 * h**3) / 720,
    ]
    third_difference = f[i] - 3 * f[i - 1] + 3 * f[i - 2] - f[i - 3]
    claims = {
        "s=3: φ⁺": (ab3.phi, phi),
        "s=3: Φ⁺": (ab3.Phi, Phi),
        "s=3: mean": ([ab3.mean], [y[i] + h * (23 * f[i] - 16 * f[i - 1] + 5 * f[i - 2]) / 12]),
        "s=3: variance": ([ab3.variance], [(3 * h**4 * alpha / 8) ** 2]),
        "s=3: mean + (3/8) h ∇³f = AB4": (
            [ab3.mean + 3 * h * third_difference / 8],
            [adams_bashforth(4).mean],
        ),
        "s=4: ψ⁺": (am4.phi, psi),
        "s=4: Ψ⁺": (am4.Phi, Psi),
        "s=4: mean": (
            [am4.mean],
            [y[i] + h * (9 * f[i + 1] + 19 * f[i] - 5 * f[i - 1] + f[i - 2]) / 24],
        ),
        "s=4: variance": ([am4.variance], [(19 * h**5 * alpha / 720) ** 2]),
    }
    return Report(
        {
            claim: all(sympy.expand(a - b) == 0 for a, b in zip(ours, theirs, strict=True))
            for claim, (ours, theirs) in claims.items()
        }
    )


def exponential_limits() -> Report:
    """With L = 0, an exponential method is the Adams method of its order."""
    checks = {}
    for family in ("ab", "am"):
        pairs = [
            (by_name(f"exp_{family}{n}"), by_name(f"{family}{n}"))
            for n in range(1, _HIGHEST[f"exp_{family}"] + 1)
        ]
        claim = f"exp_{family}1 to exp_{family}{len(pairs)} at z = 0: mean and variance of Adams"
        checks[claim] = all(is_adams_at_zero(*pair) for pair in pairs)
    return Report(checks)


def is_adams_at_zero(exponential: Derivation, adams: Derivation) -> bool:
    ours, theirs = ((*d.y_weights, *d.weights, d.variance) for d in (exponential, adams))
    return tuple(x.subs(z, 0) for x in ours) == theirs


def print_table() -> bool:
    """Print every identity for every method of `PROVEN`, and say whether all hold."""
    reports = {name: by_name(name).verify() for name in PROVEN}
    for number, claim in enumerate(CLAIMS, 1):
        print(f"({number}) {claim}")
    numbers = "".join(f"{f'({n + 1})':>6}" for n in range(len(CLAIMS)))
    print(f"\n{'method':<15}{numbers}  error constant")
    marks = {True: "ok", False: "FAIL", None: "-"}
    for name, report in reports.items():
        cells = "".join(f"{marks[report.checks.get(claim)]:>6}" for claim in CLAIMS)
        print(f"{name:<15}{cells}  {', '.join(map(plain, by_name(name).error_constants))}")
    limits = exponential_limits()
    print(f"\nThe exponential methods\n{limits}")
    examples = worked_examples()
    print(f"\nThe paper's worked examples\n{examples}")
    recurrences = adaptive_steps()
    print(f"\nThe recurrences of adaptive steps\n{recurrences}")
    stale = stale_modules()
    print(f"\n{Report({'generated/ holds these methods, as they render': not stale})}")
    if stale:
        print(f"     {', '.join(stale)} differ: run `make regenerate`")
    return all([examples, recurrences, limits, *reports.values()]) and not stale
