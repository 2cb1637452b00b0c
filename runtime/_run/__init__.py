"""One run from start to end. `integrate` is the way in.

With adaptive steps, `adaptive` has the stages of a run, and `driver` takes every path that chooses
its own steps. With a fixed step, `fixed` takes their place.
"""
