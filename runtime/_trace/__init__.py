"""Turn an ordinary Python function into a list of scalar operations, or say why not."""
