"""srff-dask export."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from srff_dask.cli import options
from srff_dask.cli.command import Command, Report
from srff_dask.errors import SrffError

if TYPE_CHECKING:
    from srff_dask.store.stored_rows import StoredRows

_FEATURES = "features"


@click.command(cls=Command)
@click.argument("store")
@click.argument("output")
@options.storage_option
@options.progress_option
def export(store: str, output: str, storage_options: dict[str, Any], progress: bool) -> Report:
    """Write STORE to one Parquet file.

    OUTPUT has the kept columns in their own types, then `features` as a list of fixed size.

    \b
    Example:
      srff-dask export features.zarr features.parquet
    """
    from srff_dask.cli.writers import EXPORT, check_clear_of, write_columns
    from srff_dask.store.stored_rows import StoredRows

    source, place = (options.place_of(address, storage_options) for address in (store, output))
    if not place.address.lower().endswith(".parquet"):
        raise SrffError(f"the name {place} must end in .parquet; rename it")
    check_clear_of(place, [source], "the store")
    stored = StoredRows.at(source)
    names = [column.name for column in stored.header.kept]
    # The features keep their name, which programs rely on.
    if _FEATURES in names:
        spare = ("kept_" * repeats + _FEATURES for repeats in range(1, len(names) + 1))
        names[names.index(_FEATURES)] = next(name for name in spare if name not in names)
    write_columns(place, _blocks(stored, names, progress), EXPORT)
    n_rows, columns = stored.header.layout.n_rows, [*names, _FEATURES]
    line = f"{place}: {n_rows:,} rows of {', '.join(map(repr, columns))}"
    return Report({"output": str(place), "n_rows": n_rows, "columns": columns}, [line])


def _blocks(stored: "StoredRows", names: list[str], progress: bool) -> Iterator[dict[str, Any]]:
    from srff_dask.execution.progress import progress_meter

    with progress_meter(progress, "Exporting", stored.header.layout.n_rows, "rows") as advance:
        for index, record in enumerate(stored.records):
            kept = dict(zip(names, stored.kept(index), strict=True))
            yield kept | {_FEATURES: stored.features(index)}
            advance(record.rows)
