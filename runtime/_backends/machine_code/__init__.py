"""The back ends on machine code, which `_compiler` writes and llvmlite compiles.

backends    the two back ends, and the choice between the stepper and a fused kernel
paths       a routine's state in SIMD blocks, as `layout` arranges it
loader      machine code from memory, from the `cache`, or from `build`
model       the equation as compiled routines see it
callback    a Python function that the stepper calls, through the `trampoline`
"""
