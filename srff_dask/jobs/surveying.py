"""Setting a job against what its store holds, before anything is written."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from srff_dask.blocks import feature_dtype
from srff_dask.errors import SrffError, whole_number
from srff_dask.inputs.containers.dask_arrays import places_read
from srff_dask.inputs.rows import Rows
from srff_dask.jobs import resuming
from srff_dask.jobs.planning import Plan, choose_chunk_rows, make_plan
from srff_dask.locations import Location
from srff_dask.rule import Rule, check_dim
from srff_dask.store import lifecycle
from srff_dask.store.folder import Folder, open_folder
from srff_dask.store.layout import Layout
from srff_dask.store.metadata import Header
from srff_dask.store.state import State, read_state
from srff_dask.store.stored_rule import read_rule

# A petabyte in the largest default chunks. Every run lists them all, and holds a record of each.
_MOST_CHUNKS = 2**24


@dataclass(frozen=True)
class StoreRequest:
    """A job as it was asked for. `chunk_rows` and `compress` left at None follow the store."""

    rows: Rows
    rule: Rule
    place: Location | None
    dtype: Any = None
    overwrite: bool = False
    chunk_rows: int | None = None
    compress: bool | None = None
    progress: bool | None = None


@dataclass(frozen=True)
class Work:
    """A request set against the store: the header and rule to use, and the chunks to write."""

    header: Header
    rule: Rule
    chunks: Sequence[int]
    state: State | None


def survey(request: StoreRequest, folder: Folder | None) -> Work:
    rows, rule = request.rows, request.rule
    kept = rows.kept.columns if rows.kept else ()
    check_dim(rule, rows.n_columns)
    dtype = feature_dtype(rows.array.dtype, request.dtype)
    if request.chunk_rows is not None:
        whole_number("chunk_rows", request.chunk_rows)
    if folder is not None:
        hidden = places_read(rows.array) if request.overwrite else []
        lifecycle.check_destination(folder, [*rows.sources, *hidden], request.overwrite)
    if folder is None or request.overwrite or (state := read_state(folder)) is None:
        step = request.chunk_rows or choose_chunk_rows(rows, rule.n_features * dtype.itemsize)
        layout = Layout(rows.n_rows, rule.n_features, dtype.name, int(step), bool(request.compress))
        may_grow = request.chunk_rows is None and not layout.compress
        header = _for_rows(lifecycle.new_header(rule, layout, kept), rows.n_rows, may_grow)
        return Work(header, rule, range(header.layout.n_chunks), None)
    stored, old = read_rule(folder), state.header
    aside = resuming.misread_aside(old, rows)
    resuming.check_same_rule(folder.place, stored, rule, aside)
    if kept != old.kept:  # another run made the store since this one looked
        raise resuming.refusal(folder.place, "keeps other columns", "run the job again")
    chunk_rows = None if request.chunk_rows == old.full_chunk_rows else request.chunk_rows
    asked = {"dtype": dtype.name, "chunk_rows": chunk_rows, "compress": request.compress}
    if cause := resuming.differences(asdict(old.layout), asked):
        raise resuming.refusal(folder.place, f"has {cause}{aside}", "ask for what it has")
    header = _for_rows(old, rows.n_rows, old.full_chunk_rows is not None)
    header = replace(header, complete=False, job=old.job if header.layout == old.layout else None)
    return Work(header, stored, state.missing(header.layout), state)


def _for_rows(header: Header, n_rows: int, may_grow: bool) -> Header:
    """zarr pads a chunk to its full size, so a small store gets a small one, which grows."""
    full = header.tile_limit
    chunk_rows = min(full, 1 << (n_rows - 1).bit_length()) if may_grow else full
    layout = replace(header.layout, n_rows=n_rows, chunk_rows=chunk_rows)
    if layout.n_chunks > _MOST_CHUNKS:
        raise SrffError(
            f"{n_rows:,} rows would take {layout.n_chunks:,} chunks of {chunk_rows:,}, and a store "
            f"has at most {_MOST_CHUNKS:,}; give a larger chunk_rows, or write several stores"
        )
    return replace(header, layout=layout, full_chunk_rows=full if chunk_rows < full else None)


def plan_work(request: StoreRequest, work: Work) -> Plan:
    place, held = request.place, 0
    if work.state:
        held = sum(work.state.sizes.values())
    elif place and place.is_local and request.overwrite:
        held = sum(size for _, size in open_folder(place).files())
    return make_plan(request.rows, work.rule, work.header, work.chunks, place, held)
