"""The compiled back ends. LLVM, through llvmlite, makes their machine code.

    backend        paths in SIMD blocks, and the choice between the stepper and a fused kernel
    kernels       the stepper, traced functions and fused kernels, from the `cache` or from `build`
    callback      a Python function behind the pointer that the stepper calls
    layout        where a state and its settings lie in memory

The rest is loaded only to compile. `translate` turns the routines of `_kernels` and this back end's
`model` into the LLVM text of `ir`, through the `views` of memory. `function` does so for a trace.
"""
