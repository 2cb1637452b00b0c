"""`make bench`: plmm beside its peers. Name sections to run only those."""

import argparse

import instructions
from chua import jax_ensembles, plain_c, plain_call, scaling
from constraints import beside_cvode, beside_ida
from derivations import derivations
from everyday import events, hard_cases, inputs, short_calls
from first_calls import cold_starts, never_seen, untraceable
from gradients import gradient_growth, hare_lynx, stiff_gradient
from method_of_lines import method_of_lines
from resets import resets
from scripts import user_scripts
from specialists import flame_front, outer_planets
from stiff import brusselator, short_stiff_solve, stiff_solves
from sweeps import lorenz_sweep, million_members, robertson_sweep, sweeps_with_more
from warm_calls import lv_ensemble, lv_single

SECTIONS = {
    section.__name__: section
    for section in (
        *(derivations, outer_planets, flame_front, resets, beside_ida, beside_cvode),
        *(short_calls, events, inputs, hard_cases, short_stiff_solve, plain_call),
        *(jax_ensembles, plain_c, lorenz_sweep, sweeps_with_more, robertson_sweep),
        *(lv_ensemble, lv_single, stiff_solves, brusselator, cold_starts, never_seen),
        *(untraceable, method_of_lines, user_scripts, scaling, million_members),
        *(hare_lynx, stiff_gradient, gradient_growth),
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--avx2", action="store_true", help="use no wider instructions")
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    asked = parser.parse_args()
    for name in set(asked.sections) - SECTIONS.keys():
        parser.error(f"no section {name}; choose from {', '.join(SECTIONS)}")
    if asked.avx2:
        instructions.hold_to_avx2()
    print(instructions.described(), end="\n\n")
    print("| work | plmm | peer | its time | ratio | target |\n|---|---|---|---|---|---|")
    for name in asked.sections or SECTIONS:
        SECTIONS[name]()
