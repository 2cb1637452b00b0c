"""`python -m plmm.derive`: show derivations, write their modules, or verify the paper."""

import argparse
import codecs
import io
import sys
import unicodedata
from pathlib import Path

from ._families import by_name
from ._paper import print_table
from ._render import regenerate, write

_SIGNS = {
    "GREEK CAPITAL LETTER PHI": "Phi",
    "GREEK CAPITAL LETTER PSI": "Psi",
    "MODIFIER LETTER CAPITAL T": "^T",
    "SUPERSCRIPT MINUS": "^-",
    "SUPERSCRIPT PLUS SIGN": "^+",
    "SUPERSCRIPT ONE": "1",
    "SUPERSCRIPT THREE": "^3",
    "MINUS SIGN": "-",
}


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """Write α as alpha where the output's encoding has no such letter."""
    assert isinstance(error, UnicodeEncodeError)
    names = (unicodedata.name(letter, "?") for letter in error.object[error.start : error.end])
    words = (_SIGNS.get(name) or name.rpartition(" ")[2].lower() for name in names)
    return "".join(words), error.end


def _main() -> int:
    codecs.register_error("plmm", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="plmm")
    parser = argparse.ArgumentParser(prog="python -m plmm.derive", allow_abbrev=False)
    task = parser.add_mutually_exclusive_group(required=True)
    task.add_argument("methods", nargs="*", default=[], help="such as ab14, am4, bdf2, nystrom3")
    task.add_argument("--verify", action="store_true", help="check every shipped method exactly")
    task.add_argument(
        "--regenerate", type=Path, metavar="DIR", help="rebuild the shipped modules, delete others"
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="write modules instead of showing")
    options = parser.parse_args()

    if options.verify:
        return 0 if print_table() else 1
    try:
        if options.regenerate:
            regenerate(options.regenerate)
        for name in options.methods:
            print(write(name, options.out) if options.out else by_name(name).explain())
    except (ValueError, OSError) as error:
        parser.error(str(error))
    return 0


if __name__ == "__main__":
    sys.exit(_main())
