"""The compiled back end: Numba compiles `_core` and the traced function into one SIMD kernel.

`engine` calls kernels and `cache` stores them; neither needs Numba. `build` makes them, from the
vector types in `lanes`, the functions in `vector_math`, and the primitives in `primitives`.
"""
