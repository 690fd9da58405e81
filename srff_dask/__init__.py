"""This package computes spherical-radial Fourier features, models and drift tests on Dask.

The public API is ``__all__``, ``srff_dask.theory``, ``srff_dask.sklearn`` and ``srff_dask.torch``.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from srff_dask._compat import install_old_paths
from srff_dask._version import __version__
from srff_dask.errors import SrffError, SrffWarning

if TYPE_CHECKING:
    from srff_dask.drift.mmd import mmd
    from srff_dask.drift.reference import Reference, fit_reference, load_reference, monitor
    from srff_dask.io.input import open_input
    from srff_dask.jobs.batches import batches
    from srff_dask.jobs.featurize import featurize, plan
    from srff_dask.jobs.inspecting import status, verify
    from srff_dask.jobs.job_array import finalize_job, init_job, run_part
    from srff_dask.jobs.output_files import export
    from srff_dask.models.fit import fit_model
    from srff_dask.models.model import Model, load_model
    from srff_dask.models.streaming import update_model, write_predictions
    from srff_dask.rules.accuracy.compare import compare
    from srff_dask.rules.accuracy.error import kernel_error, spectral_deviation
    from srff_dask.rules.construction import make_rule
    from srff_dask.rules.fit import fit_rule
    from srff_dask.rules.rule import Rule
    from srff_dask.store.reading import load_rule, open_features, open_kept, partitions

install_old_paths()

# This maps each public name to its module, which is imported on first use, so that
# `srff-dask --help` loads neither Dask nor numba.
_HOMES = {
    "Model": "models.model",
    "Reference": "drift.reference",
    "Rule": "rules.rule",
    "batches": "jobs.batches",
    "compare": "rules.accuracy.compare",
    "export": "jobs.output_files",
    "featurize": "jobs.featurize",
    "finalize_job": "jobs.job_array",
    "fit_model": "models.fit",
    "fit_reference": "drift.reference",
    "fit_rule": "rules.fit",
    "init_job": "jobs.job_array",
    "kernel_error": "rules.accuracy.error",
    "load_model": "models.model",
    "load_reference": "drift.reference",
    "load_rule": "store.reading",
    "make_rule": "rules.construction",
    "mmd": "drift.mmd",
    "monitor": "drift.reference",
    "open_features": "store.reading",
    "open_input": "io.input",
    "open_kept": "store.reading",
    "partitions": "store.reading",
    "plan": "jobs.featurize",
    "run_part": "jobs.job_array",
    "spectral_deviation": "rules.accuracy.error",
    "status": "jobs.inspecting",
    "update_model": "models.streaming",
    "write_predictions": "models.streaming",
    "verify": "jobs.inspecting",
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
    "export",
    "featurize",
    "finalize_job",
    "fit_model",
    "fit_reference",
    "fit_rule",
    "init_job",
    "kernel_error",
    "load_model",
    "load_reference",
    "load_rule",
    "make_rule",
    "mmd",
    "monitor",
    "open_features",
    "open_input",
    "open_kept",
    "partitions",
    "plan",
    "run_part",
    "spectral_deviation",
    "status",
    "update_model",
    "verify",
    "write_predictions",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
