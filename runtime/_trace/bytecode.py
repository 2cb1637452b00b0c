"""What can be read off a function's code without running it."""

import dis
import itertools
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType
from typing import NamedTuple


class Facts(NamedTuple):
    """Of some code and of the functions that it defines."""

    names: tuple[str, ...]  # global and attribute names
    global_names: tuple[str, ...]  # the former alone
    may_store: bool  # into an array
    has_keyed_literal: bool  # it spells out a dictionary or set, and computes none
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
    names += ("getattr",) * (dis.opmap["MATCH_CLASS"] in operations)  # as a pattern calls that
    loaded = [code.co_names[k] for k in _global_loads(code.co_code)]
    has = {dis.opname[op] for op in set(operations)}
    is_keyed = not has.isdisjoint(_KEYED) or any(type(x) is frozenset for x in code.co_consts)
    return Facts(
        names,
        tuple(dict.fromkeys(itertools.chain(loaded, *(facts.global_names for facts in inner)))),
        _may_store(code, has) or any(facts.may_store for facts in inner),
        is_keyed and has.isdisjoint(("MAP_ADD", "SET_ADD")) and {"dict", "set"}.isdisjoint(loaded),
        handlers > exits or any(facts.catches for facts in inner),
        (*named["IMPORT_NAME"], *(name for facts in inner for name in facts.imports)),
        (*named["STORE_GLOBAL"], *outer),
    )


@lru_cache(maxsize=64)
def constants_of(code: CodeType) -> tuple[object, ...]:
    """From Python 3.14 on, small integers are part of the instructions."""
    small = (x.argval for x in dis.get_instructions(code) if x.opname == "LOAD_SMALL_INT")
    return (*code.co_consts, *small)


def _global_loads(raw: bytes) -> Iterator[int]:
    """Their indices in ``co_names``."""
    high = 0
    for op, low in zip(raw[::2], raw[1::2], strict=True):
        if op in _GLOBAL_LOADS:
            yield (high | low) >> _GLOBAL_LOADS[op]
        high = (high | low) << 8 if op == dis.EXTENDED_ARG else 0


def _may_store(code: CodeType, has: set[str]) -> bool:
    """By an index, by an operator such as +=, or by one of NumPy's functions that work in place."""
    keywords = [word for x in code.co_consts if type(x) is tuple for word in x if type(word) is str]
    return (
        not has.isdisjoint(("STORE_SUBSCR", "STORE_SLICE"))
        or not _IN_PLACE_NAMES.isdisjoint((*code.co_names, *keywords))
        or any(operation in code.co_code for operation in _IN_PLACE_OPERATORS)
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


_GLOBAL_LOADS = {dis.opmap["LOAD_GLOBAL"]: 1, dis.opmap["LOAD_NAME"]: 0}  # with their flag bits
_KEYED = ("BUILD_MAP", "BUILD_CONST_KEY_MAP", "BUILD_SET")
_IN_PLACE_NAMES = frozenset(("out", "fill", "put", "putmask", "place", "copyto", "sort", "at"))
_IN_PLACE_OPERATORS = [
    bytes((instruction.opcode, instruction.arg or 0))
    for instruction in dis.get_instructions(
        compile("x += x; x -= x; x *= x; x /= x; x %= x; x **= x", "", "exec")
    )
    if instruction.opname == "BINARY_OP"
]
_LOADS = [
    op
    for name, op in dis.opmap.items()
    if name.count("_FAST") == 1 and "LOAD_FAST" in name and op < 256
]
_PAIRED_LOADS = [op for name, op in dis.opmap.items() if name.count("_FAST") == 2]
