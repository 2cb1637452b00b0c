"""`python -m plmm.derive`: show derivations, write their modules, or verify the paper."""

import argparse
import io
import sys
from pathlib import Path

from ._families import by_name
from ._paper import print_table
from ._render import TEMPLATES, render
from ._shipped import regenerate, write
from ._text import SPELL_OUT


def _main() -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)
    parser = argparse.ArgumentParser(prog="python -m plmm.derive", allow_abbrev=False)
    task = parser.add_mutually_exclusive_group(required=True)
    task.add_argument("methods", nargs="*", default=[], help="such as ab14, bdf2, stormer8, sbdf3")
    task.add_argument("--verify", action="store_true", help="check every shipped method exactly")
    task.add_argument(
        "--regenerate", type=Path, metavar="DIR", help="rebuild the shipped modules, delete others"
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="write solvers instead of showing")
    parser.add_argument("--target", choices=TEMPLATES, help="the solvers' language; numpy if unset")
    options = parser.parse_args()

    if options.target and not options.methods:
        parser.error("--target needs the names of methods")
    if options.verify:
        return 0 if print_table() else 1
    try:
        if options.regenerate:
            regenerate(options.regenerate)
        for name in options.methods:
            if options.out:
                print(write(name, options.out, options.target or "numpy"))
            elif options.target:
                print(render(by_name(name), options.target), end="")
            else:
                print(by_name(name).explain())
    except (ValueError, OSError) as error:
        parser.error(str(error))
    return 0


if __name__ == "__main__":
    sys.exit(_main())
