"""LLVM itself: from text to an object file for this processor, and from that to callable code."""

import ctypes
import os
from functools import cache
from typing import Any

import llvmlite
import llvmlite.binding as llvm

# Those of Python's C interface that machine code may call.
_PYTHON_FUNCTIONS = (
    *("Py_IncRef", "Py_DecRef", "PyObject_Type", "PyObject_Vectorcall", "PySequence_Size"),
    *("PySequence_GetItem", "PyFloat_AsDouble", "PyFloat_FromDouble", "PyLong_FromSsize_t"),
)


@cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    for name in _PYTHON_FUNCTIONS:
        llvm.add_symbol(name, ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value)
    features = llvm.get_host_cpu_features()
    if os.environ.get("PLMM_NO_AVX512"):
        features.update({name: False for name in features if name.startswith(("avx512", "avx10"))})
    return llvm.get_host_cpu_name(), features.flatten()


def description() -> str:
    """All about the compiler and the processor that machine code depends on."""
    return repr((llvmlite.__version__, llvm.get_process_triple(), _processor()))


def has_fma() -> bool:
    """Whether a multiply-add is an instruction. Else it is a slow call of the C library."""
    return "-fma" not in _processor()[1].split(",")


def vector_lanes() -> int:
    """How many doubles a vector register holds."""
    features = _processor()[1].split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


def target(effort: int) -> Any:
    cpu, features = _processor()
    triple = llvm.Target.from_triple(llvm.get_process_triple())
    return triple.create_target_machine(cpu, features, opt=effort, jit=True)


def optimised(text: str, effort: int) -> Any:
    """The module as it is (effort 0), tidied (1), or fully optimised (2)."""
    machine, module = target(effort), llvm.parse_assembly(text)
    module.triple, module.data_layout = llvm.get_process_triple(), str(machine.target_data)
    if effort:
        module.verify()
        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization = tuning.slp_vectorization = False
        builder = llvm.create_pass_builder(machine, tuning)
        if effort == 1:
            passes = llvm.create_new_module_pass_manager()
            for name in ("sroa", "simplify_cfg", "instruction_combine", "simplify_cfg"):
                getattr(passes, f"add_{name}_pass")()
        else:
            passes = builder.getModulePassManager()
        passes.run(module, builder)
    return module


def object_file(text: str, effort: int) -> bytes:
    """Effort 1 skips the strength reduction of loops, which takes a third of the time."""
    module = optimised(text, effort)
    llvm.set_option("plmm", f"-disable-lsr={int(effort == 1)}")
    try:
        return bytes(target(effort).emit_object(module))
    finally:
        llvm.set_option("plmm", "-disable-lsr=0")  # the option is the whole process's


def provide(name: str, address: int) -> None:
    """Let code that is loaded later call this function."""
    _processor()
    llvm.add_symbol(name, address)


class Code:
    """A loaded object file. Its addresses hold while this lives."""

    def __init__(self, file: bytes) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target(0))
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(file))
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        return int(self._engine.get_function_address(name))
