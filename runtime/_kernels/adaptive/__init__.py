"""Steps that a path chooses itself. `own_steps` is the loop, for any `family` of methods."""
