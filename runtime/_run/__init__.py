"""One run from start to end. `integrate` is the way in.

The noise-free path leads, with `fixed` or `adaptive` steps, in `chunks` of nodes. The `ensemble`
follows it chunk by chunk, either stepped (`followers`) or interpolated in z (`coherent`).
"""
