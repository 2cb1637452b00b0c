"""A large run in parts, here or on an executor."""
