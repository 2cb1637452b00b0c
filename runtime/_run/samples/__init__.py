"""The sample paths of a run. `ensemble` is the way in."""
