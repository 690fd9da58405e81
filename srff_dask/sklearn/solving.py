"""Pickled regressors of format 1 look for `Spread` under this module's name."""

from srff_dask.models.ridge import Spread

__all__ = ["Spread"]
