"""The back ends that run the routines of `_kernels`, and the choice between them."""
