"""srff-dask status, verify and export."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from srff_dask.cli import options
from srff_dask.cli.command import Cluster, Command, Report
from srff_dask.errors import SrffError
from srff_dask.io.locations import Location

if TYPE_CHECKING:
    from srff_dask.store.reading import StoredRows
    from srff_dask.store.state import State

_FEATURES = "features"


@click.command(cls=Command)
@click.argument("store")
@options.storage_option
def status(store: str, storage_options: dict[str, Any]) -> Report:
    """Say how far STORE is. The exit status is 1 until it is complete.

    \b
    Example:
      srff-dask status features.zarr --json
    """
    from srff_dask.store.folder import open_folder
    from srff_dask.store.state import require_state

    place = options.place_of(store, storage_options)
    return status_report(place, require_state(open_folder(place)))


@click.command(cls=Command)
@click.argument("store")
@click.option("--repair", is_flag=True, help="Mark damaged chunks for the next run to rewrite.")
@options.cluster_options
@options.storage_option
@options.progress_option
def verify(
    store: str, repair: bool, cluster: Cluster, storage_options: dict[str, Any], progress: bool
) -> Report:
    """Read every chunk of STORE and name the damaged ones.

    The exit status is 1 unless the store is complete and intact.

    \b
    Example:
      srff-dask verify features.zarr --repair
    """
    from srff_dask.jobs.verifying import verify as verify_store
    from srff_dask.store.state import named

    place = options.place_of(store, storage_options)
    with cluster.connected():
        found = verify_store(place, repair, progress)
    report = status_report(place, found.state)
    failure = report.failure
    if found.damaged:
        remedy = "it is marked, so" if repair else "mark it with --repair, then"
        failure = f"damage in {named('chunk', found.damaged)}; {remedy} run the job again"
    values = {"chunks_checked": found.checked, "damaged_chunks": found.damaged}
    line = f"Chunks checked: {found.checked:,}, of which damaged: {len(found.damaged):,}"
    return Report({**report.values, **values}, [*report.lines, line], failure)


def status_report(place: Location, state: "State") -> Report:
    from srff_dask.store.folder import open_folder
    from srff_dask.store.state import missing_parts, named

    layout, missing = state.header.layout, state.missing()
    parts, n_parts = missing_parts(open_folder(place), state)
    done = layout.n_chunks - len(missing)
    values = {
        "store": str(place),
        "complete": state.is_finished,
        **asdict(layout),
        "n_chunks": layout.n_chunks,
        "chunks_done": done,
        "missing_chunks": missing,
        "missing_parts": parts,
        "of": n_parts,
        "rule": state.header.rule_settings,
    }
    line = (
        f"{place}: {'complete' if state.is_finished else 'unfinished'}, {done:,} of "
        f"{layout.n_chunks:,} chunks; {layout.n_rows:,} rows of {layout.n_features:,} "
        f"{layout.dtype} features"
    )
    failure = None
    if parts:
        failure = f"missing {named('part', parts)} (--of {n_parts}); run work again, then finalize"
    elif missing:
        remedy = "run its parts, then finalize" if state.header.job else "run the job again"
        failure = f"missing {named('chunk', missing)}; {remedy}"
    elif not state.is_finished:
        failure = "every chunk is there, but the store is not finalised; run finalize"
    return Report(values, [line], failure)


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
    from srff_dask.jobs.output_files import EXPORT, check_clear_of, write_columns
    from srff_dask.store.reading import StoredRows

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
