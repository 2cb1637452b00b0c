"""Fixed steps of any linear multistep method. `fixed_steps` is the loop."""
