"""This package offers the features to PyTorch, as a dataset for loaders and as a layer."""

from srff_dask.errors import import_extra

import_extra("torch", "torch", "srff_dask.torch")

from srff_dask.torch.dataset import FeatureDataset  # noqa: E402
from srff_dask.torch.layer import FourierFeatures  # noqa: E402

__all__ = ["FeatureDataset", "FourierFeatures"]
