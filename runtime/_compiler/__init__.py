"""The compiler from the source of `_kernels`, and from traced functions, to machine code."""
