"""Which columns a job keeps: those that were asked for, or that its store has."""

from collections.abc import Collection
from typing import Any

from srff_dask.inputs.door import as_rows, as_table
from srff_dask.inputs.keeping import kept_columns, kept_names, read_keeping, spare_columns
from srff_dask.inputs.rows import Rows
from srff_dask.jobs.resuming import refusal
from srff_dask.locations import Location
from srff_dask.rule import Rule, encoding_of
from srff_dask.store.folder import open_folder
from srff_dask.store.metadata import read_header
from srff_dask.tables.labels import listed


def rows_keeping(
    X: Any,
    rule: Rule | None,
    keep: Any,
    begun: Location | None = None,
    features: Collection[str] | None = None,
) -> Rows:
    """X as the rule reads it, with the columns to keep.

    A store that was `begun` has decided which those are, and their types. `features` names the
    kept columns that are features too, if the caller knows.
    """
    header = read_header(open_folder(begun)) if begun else None
    encoding, stored = encoding_of(rule) if rule else None, header.kept if header else ()
    if keep is None and not stored:
        return as_rows(X, encoding=encoding)
    table = as_table(X)
    names = kept_names(table, [column.name for column in stored] if keep is None else keep)
    if begun and header and {n.casefold() for n in names} != {c.name.casefold() for c in stored}:
        had = listed([column.name for column in stored]) or "no column"
        cause = f"keeps {had}, not {listed(names) or 'none'}"
        raise refusal(begun, cause, "leave keep (--keep) out to keep the same")
    spare = spare_columns(table, encoding, names)
    if features is not None and not (encoding and encoding.columns and table.names):
        spare = [name for name in names if name not in features]
    return read_keeping(table, encoding, stored or kept_columns(table, names), spare)[0]
