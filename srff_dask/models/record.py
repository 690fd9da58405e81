"""A predictor as plain metadata and arrays, the form in which a model is saved."""

from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from srff_dask.io.locations import Location
from srff_dask.models.noise import NOISES
from srff_dask.models.prediction import Predictor, Reading, Reliance
from srff_dask.preprocessing.encoding import Encoding
from srff_dask.rules.learning.likelihoods import likelihood_from_json
from srff_dask.rules.learning.linear import Moments
from srff_dask.rules.learning.solving import Linear
from srff_dask.rules.rule import encoding_of, from_record, to_record

MODEL_FORMAT = 3
_NUMBERS = "penalty", "row_weight", "sharpness"

Arrays = dict[str, np.ndarray]


def predictor_record(predictor: Predictor) -> tuple[dict[str, Any], Arrays]:
    readings, noise = predictor.readings, predictor.noise
    rule, arrays = _linear_record(predictor.linear, "")
    notes = {"format_version": MODEL_FORMAT, "model_rule": rule, "noise_rules": []}
    notes |= {name: getattr(predictor, name) for name in _NUMBERS}
    notes |= {"likelihood": predictor.likelihood.to_json(), "reading": asdict(predictor.reading)}
    notes["readings"] = [readings.to_json(), readings.columns] if readings.is_prepared else None
    arrays |= arrays_of(predictor.moments.packed(), "sums_") | arrays_of(
        predictor.reliance, "reliance_"
    )
    if noise is not None:
        arrays |= arrays_of(noise, "noise_")
        records = [_linear_record(one, f"network_{i}_") for i, one in enumerate(noise.networks)]
        notes["noise_rules"] = [rule for rule, _ in records]
        arrays |= {name: array for _, own in records for name, array in own.items()}
    return notes, arrays


def predictor_from(notes: Mapping[str, Any], arrays: Arrays, place: Location) -> Predictor:
    linear, noise = _linear_from(notes["model_rule"], arrays, "", place), None
    likelihood = likelihood_from_json(notes["likelihood"])
    if kind := NOISES.get(likelihood.task):
        rules = enumerate(notes["noise_rules"])
        networks = tuple(_linear_from(rule, arrays, f"network_{i}_", place) for i, rule in rules)
        noise = kind(**under(arrays, "noise_"), networks=networks)
    saved, reading = notes["readings"], Reading(**notes["reading"])
    sums: Any = under(arrays, "sums_")
    return Predictor(
        linear,
        likelihood,
        Encoding.from_json(*saved) if saved else encoding_of(linear.rule),
        Moments(**sums | {"weight": float(sums["weight"])}).unpacked(),
        reliance=Reliance(**under(arrays, "reliance_")),
        noise=noise,
        reading=replace(reading, ignored=tuple(reading.ignored), extras=tuple(reading.extras)),
        **{name: notes[name] for name in _NUMBERS},
    )


def arrays_of(value: Any, prefix: str) -> Arrays:
    members = ((field.name, getattr(value, field.name)) for field in fields(value))
    return {prefix + n: np.asarray(m) for n, m in members if isinstance(m, np.ndarray | float)}


def under(arrays: Arrays, prefix: str) -> Arrays:
    return {name[len(prefix) :]: array for name, array in arrays.items() if name.startswith(prefix)}


def _linear_record(linear: Linear, prefix: str) -> tuple[dict[str, Any], Arrays]:
    notes, arrays = to_record(linear.rule)
    named = {f"{prefix}rule_{name}": array for name, array in arrays.items()}
    return notes, named | arrays_of(linear, f"{prefix}linear_")


def _linear_from(notes: Mapping[str, Any], arrays: Arrays, prefix: str, place: Location) -> Linear:
    rule = from_record(notes, under(arrays, f"{prefix}rule_"), place)
    return Linear(rule, **under(arrays, f"{prefix}linear_"))
