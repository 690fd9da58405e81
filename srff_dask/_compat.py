"""This module keeps old module paths importable, so that pickles from earlier releases load.

A pickle names each class by its module. When such a class moves or is renamed, it gets a line
here, and importing the old path then gives a module that hands out the class from its new home.
"""

import json
import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "srff_dask."

# This maps each module that no longer exists to the module that now holds its classes.
MOVED_MODULES = {
    "columns.preparation": "preprocessing.encoding",
    "learning.solving": "rules.learning.linear",
    "likelihoods.categorical": "rules.learning.likelihoods",
    "likelihoods.gaussian": "rules.learning.likelihoods",
    "likelihoods.pinball": "rules.learning.likelihoods",
    "likelihoods.poisson": "rules.learning.likelihoods",
    "linear.moments": "rules.learning.linear",
    "measuring.compare": "rules.accuracy.compare",
    "measuring.drift.columns": "drift.columns",
    "measuring.drift.marginals": "drift.result",
    "measuring.drift.reference": "drift.reference",
    "measuring.drift.relations": "drift.columns",
    "measuring.drift.result": "drift.result",
    "measuring.drift.sums": "drift.kernel",
    "measuring.drift.watch": "drift.binning",
    "measuring.problem": "rules.accuracy.exact",
    "measuring.spectral": "rules.accuracy.error",
    "models.predictor": "models.format_2",
    "models.reliance": "models.prediction",
    "models.support": "models.ridge",
    "quadrature.hadamard": "theory.quadrature.hadamard",
    "rule": "rules.rule",
    "sklearn.solving": "models.ridge",
    "tables.encoding": "preprocessing.encoding",
}

# These are the exceptions: members that were renamed, or that moved to some other module.
RENAMED_CLASSES = {
    "columns.preparation._unpickled": "_compat.released_preparation",
    "tables.encoding.Encoding": "_compat.released_encoding",
    "likelihoods.categorical.Categorical": "rules.learning.likelihoods.CategoricalLikelihood",
    "likelihoods.gaussian.Gaussian": "rules.learning.likelihoods.GaussianLikelihood",
    "likelihoods.poisson.Poisson": "rules.learning.likelihoods.PoissonLikelihood",
    "measuring.drift.reference.Batch": "drift.windows.RowSums",
    "measuring.drift.sums.Spectrum": "drift.kernel.CovarianceSpectrum",
    "measuring.drift.watch.Watch": "drift.binning.Binning",
    "models.reliance.Reliance": "models.prediction.Sensitivity",
    "models.predictor.Predictor": "models.format_2.Format2Predictor",
}


def renamed_fields(**new_names: str) -> Any:
    """Return a `__setstate__` that renames an old pickle's fields, given as old_name="new_name"."""

    def set_state(self: Any, state: dict[str, Any]) -> None:
        vars(self).update({new_names.get(name, name): value for name, value in state.items()})

    return set_state


def released_preparation(text: str) -> Any:
    """Parse the JSON of an earlier release's prepared columns, for `released_encoding`."""
    return json.loads(text)


def released_encoding(n_inputs: int, columns: Any, *fields: Any) -> Any:
    """Return an `Encoding` from the constructor arguments that earlier releases pickled."""
    categories, vectors, fills, filled, is_numbered, *prepared = fields
    saved = {"n_inputs": n_inputs, "categories": categories, "vectors": vectors, "filled": filled}
    saved |= {"is_numbered": is_numbered, "preparation": prepared and prepared[0]}
    encoder = import_module(f"{_PACKAGE}preprocessing.encoding").Encoding
    return encoder.from_json(saved, columns, fills)


class _MovedModuleImporter:
    """This import hook makes a stand-in module for each old path, and for its parent packages.

    Python asks it last, so it answers only for paths at which no module exists.
    """

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        prefix = f"{name}."
        if any(f"{_PACKAGE}{old}.".startswith(prefix) for old in MOVED_MODULES):
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python to create an empty module."""

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix(_PACKAGE)

        def moved_member(name: str) -> Any:
            if name.startswith("__") or old not in MOVED_MODULES:
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            path = RENAMED_CLASSES.get(f"{old}.{name}", f"{MOVED_MODULES[old]}.{name}")
            home, _, new_name = path.rpartition(".")
            return getattr(import_module(_PACKAGE + home), new_name)

        vars(module)["__getattr__"] = moved_member


def install_old_paths() -> None:
    """Make the old module paths importable in this process."""
    sys.meta_path.append(_MovedModuleImporter())
