"""The stepping algorithms, written once for both back ends.

Each module has a factory that takes a back end's `Ops` and returns functions of a `Work`. NumPy
runs those functions as they are, and Numba compiles them. They keep to what both understand:

- A *lanes* value holds one number for each path of a group. It is an array under NumPy and one
  SIMD vector under Numba.
- A *table* is read as ``table[row, c]``, for ``c in range(ops.parts)``. Under Numba a part is one
  component of the state. Under NumPy it is all of them, and reading gives a view.
- Flags taken from the factory's scope are constants to Numba, which drops the dead branches.
"""
