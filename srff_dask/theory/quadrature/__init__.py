"""This package builds the quadrature rules that need no data, with NumPy and SciPy alone."""
