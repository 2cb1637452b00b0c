"""What users call: `solve` and its kin, the class for SciPy's `solve_ivp`, and SymPy input."""
