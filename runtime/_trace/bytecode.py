"""What can be read off a function's code without running it."""

import dis
import itertools
from functools import lru_cache
from types import CodeType
from typing import NamedTuple


class Facts(NamedTuple):
    """Of some code and of the functions that it defines."""

    names: tuple[str, ...]  # global and attribute names
    catches: bool  # it has an ``except`` or ``finally``
    imports: tuple[str, ...]
    assigned: tuple[str, ...]  # the global and outer names that it assigns


@lru_cache(maxsize=1024)
def facts_of(code: CodeType) -> Facts:
    operations = code.co_code[::2]
    named: dict[str, list[str]] = {"STORE_GLOBAL": [], "STORE_DEREF": [], "IMPORT_NAME": []}
    if any(dis.opmap[name] in operations for name in named):  # disassembly is slow
        for instruction in dis.get_instructions(code):
            named.get(instruction.opname, []).append(instruction.argval)
    handlers, exits = (
        operations.count(dis.opmap[name]) for name in ("PUSH_EXC_INFO", "WITH_EXCEPT_START")
    )
    inner = [facts_of(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    outer = [
        name
        for name in (*named["STORE_DEREF"], *(n for f in inner for n in f.assigned))
        if name not in code.co_cellvars
    ]
    names = tuple(dict.fromkeys(itertools.chain(code.co_names, *(facts.names for facts in inner))))
    return Facts(
        names,
        handlers > exits or any(facts.catches for facts in inner),
        (*named["IMPORT_NAME"], *(name for facts in inner for name in facts.imports)),
        (*named["STORE_GLOBAL"], *outer),
    )


@lru_cache(maxsize=1024)
def loads_of(code: CodeType, name: str) -> int:
    """In how many places the code reads a local name. A closure over it counts as many."""
    if name in code.co_cellvars or {"locals", "vars", "eval"} & set(code.co_names):
        return len(code.co_code)
    index, raw = code.co_varnames.index(name), code.co_code
    if len(code.co_varnames) < 256 and not any(op in raw[::2] for op in _PAIRED_LOADS):
        return sum(raw.count(bytes((op, index))) for op in _LOADS)  # it errs on the high side
    reads = (i.argval for i in dis.get_instructions(code) if "LOAD_FAST" in i.opname)
    return sum(read.count(name) if isinstance(read, tuple) else read == name for read in reads)


_LOADS = [
    op
    for name, op in dis.opmap.items()
    if name.count("_FAST") == 1 and "LOAD_FAST" in name and op < 256
]
_PAIRED_LOADS = [op for name, op in dis.opmap.items() if name.count("_FAST") == 2]
