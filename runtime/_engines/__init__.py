"""The back ends that run the routines of `_methods`, and the choice between them."""
