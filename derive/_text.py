"""Mathematical text on a stream whose encoding lacks some of its signs, as cp1252 lacks α."""

import codecs
import sys
import unicodedata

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
SPELL_OUT = "plmm"  # the name of the error handler


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    names = (unicodedata.name(letter, "?") for letter in error.object[error.start : error.end])
    words = (_SIGNS.get(name) or name.rpartition(" ")[2].lower() for name in names)
    return "".join(words), error.end


codecs.register_error(SPELL_OUT, _spell_out)


def printable(text: str) -> str:
    """With α as alpha, and so on, where standard output cannot take them."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELL_OUT).decode(encoding)
