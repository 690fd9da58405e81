"""The rule, its record, and what is done with it. Pickles look for its classes here."""

from srff_dask.rule.definition import LEARNED, Rule, _Settings, named_features, warn_if_far
from srff_dask.rule.operations import (
    check_dim,
    check_rule,
    encoding_of,
    feature_map,
    fingerprint,
    from_record,
    projected,
    with_encoding,
)
from srff_dask.rule.record import to_record

__all__ = [
    "LEARNED",
    "Rule",
    "_Settings",
    "check_dim",
    "check_rule",
    "encoding_of",
    "feature_map",
    "fingerprint",
    "from_record",
    "named_features",
    "projected",
    "to_record",
    "warn_if_far",
    "with_encoding",
]

# So that the pickles of today do not depend on how this package is divided.
Rule.__module__ = _Settings.__module__ = __name__
