"""The readable statement of each hot operation, for NumPy or CuPy arrays."""
