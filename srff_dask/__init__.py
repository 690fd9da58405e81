"""Spherical-radial Fourier features, kernel models and drift tests, on Dask and zarr.

The names in ``__all__``, ``srff_dask.theory`` and ``srff_dask.sklearn`` are the public API.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from srff_dask._version import __version__
from srff_dask.errors import SrffError, SrffWarning

if TYPE_CHECKING:
    from srff_dask.construction import make_rule
    from srff_dask.jobs.featurize import featurize, plan
    from srff_dask.jobs.feeding import batches
    from srff_dask.measuring.compare import compare
    from srff_dask.measuring.drift.mmd import mmd
    from srff_dask.measuring.drift.reference import Reference, fit_reference, load_reference
    from srff_dask.measuring.drift.windows import monitor
    from srff_dask.measuring.error import kernel_error
    from srff_dask.measuring.spectral import spectral_deviation
    from srff_dask.models.fit import fit_model
    from srff_dask.models.model import Model, load_model
    from srff_dask.rule import Rule
    from srff_dask.rule_fitting import fit_rule
    from srff_dask.store.reading import load_rule, open_features, open_kept

# Imported on first use, so that `srff-dask --help` loads neither Dask nor numba.
_HOMES = {
    "Model": "models.model",
    "Reference": "measuring.drift.reference",
    "Rule": "rule",
    "batches": "jobs.feeding",
    "compare": "measuring.compare",
    "featurize": "jobs.featurize",
    "fit_model": "models.fit",
    "fit_reference": "measuring.drift.reference",
    "fit_rule": "rule_fitting",
    "kernel_error": "measuring.error",
    "load_model": "models.model",
    "load_reference": "measuring.drift.reference",
    "load_rule": "store.reading",
    "make_rule": "construction",
    "mmd": "measuring.drift.mmd",
    "monitor": "measuring.drift.windows",
    "open_features": "store.reading",
    "open_kept": "store.reading",
    "plan": "jobs.featurize",
    "spectral_deviation": "measuring.spectral",
}

__all__ = [
    "Model",
    "Reference",
    "Rule",
    "SrffError",
    "SrffWarning",
    "__version__",
    "batches",
    "compare",
    "featurize",
    "fit_model",
    "fit_reference",
    "fit_rule",
    "kernel_error",
    "load_model",
    "load_reference",
    "load_rule",
    "make_rule",
    "mmd",
    "monitor",
    "open_features",
    "open_kept",
    "plan",
    "spectral_deviation",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
