"""The quadrature rules that need no data, built on NumPy and SciPy alone."""
