"""This package predicts the error of a rule from distances alone, without building the rule.

A distance z is ‖x − y‖/σ, so the Gaussian is exp(−z²/2). A rule has M = n_features/2 nodes:
M_R shells of radii r_i and weights a_i, each with the same M_S directions. Functions of z return
its shape.

The series are the Gaussian's. With another `kernel`, only the error of method="rff" is known.
"""

from srff_dask.theory.prediction import (
    gegenbauer_coefficient,
    mean_squared_error,
    predict_error,
    radial_bias,
    spherical_bound,
)

__all__ = [
    "gegenbauer_coefficient",
    "mean_squared_error",
    "predict_error",
    "radial_bias",
    "spherical_bound",
]
