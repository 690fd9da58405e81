"""This package holds the kinds of column, which `KINDS` lists in the order they are tried."""

from collections.abc import Mapping
from typing import Any

from srff_dask.errors import SrffError
from srff_dask.io.cells import is_missing_cell
from srff_dask.io.columns import name_of, quoted
from srff_dask.preprocessing.column import Column, Sampled
from srff_dask.preprocessing.kinds.categories import Categories, ManyCategories
from srff_dask.preprocessing.kinds.left_out import LeftOut, Unshared
from srff_dask.preprocessing.kinds.numbers import Numbers, Vectors
from srff_dask.preprocessing.kinds.text import Text
from srff_dask.preprocessing.kinds.times import Durations, Times
from srff_dask.preprocessing.spellings import TIME_COUNTS, distinct_cells

KINDS: tuple[type[Column], ...] = (
    LeftOut,
    Vectors,
    Numbers,
    Times,
    Durations,
    Text,
    Unshared,
    Categories,
    ManyCategories,
)


def fit_column(sample: Sampled) -> Column:
    """Fit the first of `KINDS` that accepts these cells and matches their stated type, if any."""
    stated = sample.stated_type
    if stated is not None and ("%" in stated or stated in TIME_COUNTS):
        stated = "time"
    for kind in KINDS:
        if (stated is None or stated in kind.stated_as) and (column := kind.fit(sample)):
            return column
    cells = (cell for cell in distinct_cells(sample.cells)[0] if not is_missing_cell(cell))
    raise SrffError(
        f"column {sample.place.label} is stated as {sample.stated_type!r}, but holds "
        f"{quoted(name_of(next(cells, '')))}; state another type, or none"
    )


def column_from_json(saved: Mapping[str, Any]) -> Column:
    """Return the column of which `to_json` gave `saved`."""
    for kind in KINDS:
        if kind.kind == saved["kind"]:
            return kind.from_json(saved)
    raise SrffError(
        f"the rule has a column of an unknown kind, {saved['kind']!r}; upgrade srff-dask"
    )
