"""What went wrong in a run, what may mend it, and the words for it."""
