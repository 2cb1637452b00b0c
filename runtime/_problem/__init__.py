"""The checked problem."""
