"""These scikit-learn estimators use spherical-radial features, on arrays in memory or on Dask."""

from srff_dask.errors import import_extra

import_extra("sklearn", "sklearn", "srff_dask.sklearn")

from srff_dask.sklearn.learners import FourierClassifier, FourierRegressor  # noqa: E402
from srff_dask.sklearn.pca import FourierPCA  # noqa: E402
from srff_dask.sklearn.ridge import FourierRidge, FourierRidgeClassifier  # noqa: E402
from srff_dask.sklearn.transformer import SphericalRadialFeatures  # noqa: E402

__all__ = [
    "FourierClassifier",
    "FourierPCA",
    "FourierRegressor",
    "FourierRidge",
    "FourierRidgeClassifier",
    "SphericalRadialFeatures",
]
