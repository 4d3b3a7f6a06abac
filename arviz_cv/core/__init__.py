"""The estimators, on arrays. NumPy and SciPy only."""
