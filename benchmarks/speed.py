"""`make bench`: plmm beside its peers. Name sections on the command line to run only those."""

import sys

from chua import jax_ensembles, plain_c, scaling
from first_calls import cold_starts, never_seen, untraceable
from method_of_lines import method_of_lines
from scripts import user_scripts
from stiff import brusselator, stiff_solves
from warm_calls import lv_ensemble, lv_single

SECTIONS = (
    jax_ensembles,
    plain_c,
    lv_ensemble,
    lv_single,
    stiff_solves,
    brusselator,
    cold_starts,
    never_seen,
    untraceable,
    method_of_lines,
    user_scripts,
    scaling,
)

if __name__ == "__main__":
    print("| work | plmm | peer | its time | ratio | target |\n|---|---|---|---|---|---|")
    for section in SECTIONS:
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            section()
