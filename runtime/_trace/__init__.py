"""Turn an ordinary Python function into a list of scalar operations, or say why not.

`capture` runs the function, through `proxys`, on the recording numbers of `tracer`, once for
each of its `branches`. The record is a `graph`, and what the outputs need of it is a `program`.
`guards` finds the switches and the forcing in that. `scope` and `traced_system` tell when a trace
still holds.
"""
