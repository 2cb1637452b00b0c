"""The stepping algorithms, written once for all back ends.

Python runs this code as it is on NumPy arrays, and `_compiler` translates the same source
to machine code. `state` describes the data and the part of Python that both understand.

The back ends call these routines: `noise_free` and `perturbed` of `fixed_steps`, `by_adams` and
`by_bdf` of `own_steps`, `events.along_steps`, `reference.measure`, `shared_steps.follow`, and
`interpolate` and `check` of `collocation`.
"""
