"""What a run computed, and the public views of it."""
