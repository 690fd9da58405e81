"""Weighted least squares from sums that add up over rows. It knows no Dask and no table."""
