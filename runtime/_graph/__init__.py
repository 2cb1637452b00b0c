"""A traced function as a list of scalar operations, with its derivatives and its switches."""
