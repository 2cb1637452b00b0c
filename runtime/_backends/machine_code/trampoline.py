"""The function that the stepper calls in place of a traced one, and that calls Python.

It uses Python's C interface, which costs a fraction of a ctypes callback, and leaves an exception
set for the caller of the kernel to raise. `callback` holds the Python side.
"""

from ..._compiler.function import SIGNATURE
from ..._compiler.ir import BOOL, FLOAT, INT, POINTER, Function, Module, Value
from ..._problem.floats import HUGE, NAN
from .callback import CONTEXT, TRAMPOLINE


def define(module: Module) -> None:
    out = Function(module, TRAMPOLINE, *SIGNATURE)
    context, t, y, member, result, _ = out.arguments
    words = {name: context.offset(k).load(INT) for k, name in enumerate(CONTEXT)}
    objects = {name: out.value(word, POINTER) for name, word in words.items()}
    has_failed = out.value(words["failure"], POINTER)
    is_usable, is_done = out.variable(BOOL), out.variable(BOOL)
    is_usable.store(has_failed.load(INT).compare("==", 0))
    is_done.store(out.value(False))

    def python(name: str, kind: str | None, *operands: Value) -> Value:
        value: Value = out.call(name, kind, *operands)
        return value

    def call(callee: Value, *arguments: Value) -> Value:
        """Call a Python function, and give up the references to its arguments."""
        vector = out.variable(POINTER, count=len(arguments))
        for k, argument in enumerate(arguments):
            vector.offset(k).store(argument)
        count, none = out.value(len(arguments)), out.value(out.value(0), POINTER)
        value = python("PyObject_Vectorcall", POINTER, callee, vector, count, none)
        for argument in arguments:
            python("Py_DecRef", None, argument)
        has_failed.store(out.value(_is_null(value), INT))
        return value

    def is_one_of(value: Value, *kinds: str) -> Value:
        kind = python("PyObject_Type", POINTER, value)
        python("Py_DecRef", None, kind)
        first, second = (kind.cast("ptrtoint", INT).compare("==", words[name]) for name in kinds)
        return first | second

    def read_floats(value: Value) -> None:
        """A list or tuple of the right length and of plain floats is the usual result."""
        with out.when(is_one_of(value, "list", "tuple")):
            length = python("PySequence_Size", INT, value)
            with out.when(length.compare("==", words["floats"])):
                is_done.store(out.value(True))
                with out.count(0, length) as (k, _, _):
                    item = python("PySequence_GetItem", POINTER, value, k)
                    is_float = is_one_of(item, "float", "float64")
                    is_done.store(is_done.load(BOOL) & is_float)
                    with out.when(is_float):
                        result.offset(k).store(python("PyFloat_AsDouble", FLOAT, item))
                    python("Py_DecRef", None, item)

    with out.count(0, words["inputs"]) as (k, _, _):
        number = y.offset(k).load()
        objects["input"].offset(k).store(number)
        is_usable.store(is_usable.load(BOOL) & abs(number).compare("<=", HUGE))

    with out.when(is_usable.load(BOOL)):
        index = python("PyLong_FromSsize_t", POINTER, member.load().cast("fptosi", INT))
        value = call(objects["call"], python("PyFloat_FromDouble", POINTER, t), index)
        with out.when(~_is_null(value)):
            read_floats(value)
            with out.when(~is_done.load(BOOL)):
                python("Py_IncRef", None, value)
                none = call(objects["convert"], value, python("PyFloat_FromDouble", POINTER, t))
                python("Py_DecRef", None, none)
                is_done.store(~_is_null(none))
                with out.count(0, words["outputs"]) as (k, _, _):
                    result.offset(k).store(objects["output"].offset(k).load())
            python("Py_DecRef", None, value)

    with out.when(~is_done.load(BOOL)), out.count(0, words["outputs"]) as (k, _, _):
        result.offset(k).store(out.value(NAN))
    out.close()


def _is_null(value: Value) -> Value:
    return value.cast("ptrtoint", INT).compare("==", 0)
