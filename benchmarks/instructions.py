"""Hold plmm and its peers to AVX2, and say which instructions they use."""

import os
import sys

_TO_AVX2 = {
    "PLMM_NO_AVX512": "1",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
    "OPENBLAS_CORETYPE": "Haswell",
    "XLA_FLAGS": "--xla_cpu_max_isa=AVX2",
    "GLIBC_TUNABLES": "glibc.cpu.hwcaps=-AVX512F,-AVX512VL,-AVX512BW,-AVX512DQ,-AVX512CD",
}


def is_held():
    return _TO_AVX2.items() <= os.environ.items()


def hold_to_avx2():
    """Start again, since the libraries read these variables as they load."""
    if not is_held():
        os.execve(sys.executable, [sys.executable, *sys.argv], os.environ | _TO_AVX2)


def lanes():
    from plmm._compiler import llvm

    return llvm.vector_lanes()


def c_flags():
    return ["-O3", "-march=native", *(["-mno-avx512f"] if is_held() else [])]


def described():
    import llvmlite.binding as llvm
    from numpy.lib.introspect import opt_func_info

    numpy = opt_func_info("^exp$", "float64")["exp"]["dd"]["current"]
    ours = {8: "AVX-512", 4: "AVX2", 2: "vectors of two doubles"}[lanes()]
    held = " Held to AVX2." * is_held()
    return f"{llvm.get_host_cpu_name()}: plmm uses {ours}, and NumPy {numpy}.{held}"
