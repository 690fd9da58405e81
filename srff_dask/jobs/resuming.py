"""The rows of an input as a rule reads them, with the columns to keep."""

from typing import Any

from srff_dask.dataset import keeping
from srff_dask.dataset.rows import Rows
from srff_dask.rules.rule import Rule, encoding_of


def rows_keeping(X: Any, rule: Rule, keep: Any) -> Rows:
    return keeping.rows_keeping(X, encoding_of(rule), keep)
