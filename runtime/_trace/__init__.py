"""Turn an ordinary Python function into a `_graph` of scalar operations, or say why not.

`capture` runs the function on the recording numbers of `tracer`, once for each of its `branches`.
What the function reads is replaced by `proxies`. `scope` and `traced_system` tell when a trace
still holds.
"""
