"""What the package does with a rule, beyond the members that users see."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from srff_dask.blocks import check_width
from srff_dask.errors import SrffError, check_format_version
from srff_dask.locations import Location
from srff_dask.rule.definition import NUMBERED, Rule
from srff_dask.rule.record import RULE_FORMAT, fields_of
from srff_dask.tables.encoding import Encoding

if TYPE_CHECKING:
    from srff_dask.compute.features import FeatureMap


def feature_map(rule: Rule) -> "FeatureMap":
    return rule._feature_map


def fingerprint(rule: Rule) -> str:
    """A digest of all that decides the features."""
    return rule._fingerprint


def check_rule(rule: Any) -> None:
    if not isinstance(rule, Rule):
        raise SrffError(
            f"rule must come from make_rule, fit_rule or load_rule; got a {type(rule).__name__}"
        )


def check_dim(rule: Rule, n_columns: int) -> None:
    check_width(n_columns, rule.dim)


def projected(rule: Rule, matrix: np.ndarray) -> Rule:
    """The rule whose features are this one's times the matrix."""
    return replace(rule, projection=matrix if rule.projection is None else rule.projection @ matrix)


def encoding_of(rule: Rule) -> Encoding:
    return rule._encoding


def with_encoding(rule: Rule, encoding: Encoding) -> Rule:
    """The rule, reading its input as this encoding does."""
    settings = {**rule.settings, **({NUMBERED: True} if encoding.is_numbered else {})}
    kept = None if encoding.is_plain else encoding
    columns = encoding.columns
    if encoding.preparation and columns and "learn" in settings:
        # One name for each entry of a model's importance, which has one for each column given.
        columns = tuple(name for name, _, _ in encoding.preparation.table())
    return replace(rule, settings=settings, columns=columns, encoding=kept)


def from_record(metadata: Mapping[str, Any], arrays: Mapping[str, Any], place: Location) -> Rule:
    if "format_version" in metadata:
        check_format_version(f"the rule at {place}", metadata["format_version"], RULE_FORMAT)
    try:
        return Rule(**fields_of(metadata, arrays))
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise SrffError(f"the rule at {place} is damaged ({error!r}); restore it") from None
