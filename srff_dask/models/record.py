"""A predictor as plain metadata and arrays, the form in which a model is saved."""

from typing import Any

import numpy as np

from srff_dask._version import __version__
from srff_dask.archive import read_archive
from srff_dask.errors import SrffError, check_format_version
from srff_dask.locations import Location
from srff_dask.models.predictor import Predictor, Uncertainty
from srff_dask.models.ridge import Spread
from srff_dask.models.support import Support
from srff_dask.rule import from_record, to_record

# The first format to have models. A reader of format 1 thus asks for an upgrade.
MODEL_FORMAT = 2
_RULE = "rule_"
_LINEAR = "coefficients", "intercept", "guess"
_BOX, _FADING = ("low", "high", "rates"), ("kernel", "nu", "onset")
_VARIANCES = "noise", "amplitude", "prior"
_REMEDY = "name a file from Model.save or srff-dask train"


def predictor_record(predictor: Predictor) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    rule_notes, rule_arrays = to_record(predictor.rule)
    notes = {"format_version": MODEL_FORMAT, "version": __version__, "model_rule": rule_notes}
    notes |= _members(predictor.support, _FADING)
    arrays = {_RULE + name: array for name, array in rule_arrays.items()}
    arrays |= _members(predictor, _LINEAR) | _members(predictor.support, _BOX)
    if (doubt := predictor.uncertainty) is not None:
        arrays |= _members(doubt, _VARIANCES) | _members(doubt.spread, ("centre", "root"))
        notes["intercept_variance"] = doubt.spread.intercept_variance
    if predictor.link is not None:
        arrays["link"] = predictor.link
    return notes, arrays


def read_predictor(place: Location) -> tuple[Predictor, dict[str, Any], dict[str, np.ndarray]]:
    """Also all else that the file holds."""
    notes, arrays = read_archive(place, "model", _REMEDY)
    if "format_version" in notes:
        check_format_version(f"the model at {place}", notes["format_version"], MODEL_FORMAT)
    if "model_rule" not in notes:
        raise SrffError(f"{place} holds no model; {_REMEDY}, or open a rule with load_rule")
    own = {name[len(_RULE) :]: array for name, array in arrays.items() if name.startswith(_RULE)}
    rule = from_record(notes["model_rule"], own, place)
    try:
        fading: Any = [*(arrays[name] for name in _BOX), *(notes[name] for name in _FADING)]
        link, doubt = arrays.get("link"), None
        if link is None:
            spread = Spread(arrays["centre"], arrays["root"], notes["intercept_variance"])
            doubt = Uncertainty(spread, *(arrays[name] for name in _VARIANCES))
        linear = {name: arrays[name] for name in _LINEAR}
    except KeyError as error:
        raise damaged_model(place, error) from None
    predictor = Predictor(rule, **linear, support=Support(*fading), uncertainty=doubt, link=link)
    return predictor, notes, arrays


def damaged_model(place: Location, error: KeyError) -> SrffError:
    return SrffError(f"the model at {place} is damaged: it lacks {error}; restore it")


def _members(value: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(value, name) for name in names}
