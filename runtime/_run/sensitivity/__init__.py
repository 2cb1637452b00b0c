"""Derivatives of the solution by args and y0. `derivatives` is the way in."""
