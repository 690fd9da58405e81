"""All kinds of column, in the order in which they are tried."""

from collections.abc import Mapping
from typing import Any

from srff_dask.errors import SrffError
from srff_dask.preprocessing.column import Column, Sampled
from srff_dask.preprocessing.kinds.categories import Categories, ManyCategories
from srff_dask.preprocessing.kinds.left_out import LeftOut, Unshared
from srff_dask.preprocessing.kinds.numbers import Numbers
from srff_dask.preprocessing.kinds.times import Durations, Times
from srff_dask.preprocessing.kinds.vectors import Vectors

KINDS: tuple[type[Column], ...] = (
    LeftOut,
    Vectors,
    Numbers,
    Times,
    Durations,
    Unshared,
    Categories,
    ManyCategories,
)


def fit_column(sample: Sampled) -> Column:
    return next(column for kind in KINDS if (column := kind.fit(sample)) is not None)


def column_from_json(saved: Mapping[str, Any]) -> Column:
    for kind in KINDS:
        if kind.kind == saved["kind"]:
            return kind.from_json(saved)
    raise SrffError(
        f"the rule has a column of an unknown kind, {saved['kind']!r}; upgrade srff-dask"
    )
