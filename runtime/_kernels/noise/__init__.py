"""Sample paths: their random numbers, and the local errors that size their noise."""
