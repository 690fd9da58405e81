"""The main job in parts that share nothing but the store."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from srff_dask.dataset.rows import Rows
from srff_dask.errors import SrffError
from srff_dask.execution.reduction import gather_rows
from srff_dask.io.files import open_for
from srff_dask.io.locations import Location
from srff_dask.io.options import InputOptions
from srff_dask.jobs import resuming
from srff_dask.jobs.planning import input_row_bytes
from srff_dask.jobs.resuming import changed_records, rows_keeping
from srff_dask.jobs.writing import StoreRequest, Work, opened, write_chunks
from srff_dask.rules.rule import encoding_of
from srff_dask.store import lifecycle
from srff_dask.store.chunks import lost_chunks
from srff_dask.store.folder import open_folder
from srff_dask.store.ledger import Record, digest_rows
from srff_dask.store.metadata import Header, read_rule
from srff_dask.store.state import note_number_of_parts, noted_input, part_of, require_state

# Each part compares every row that it featurizes with what init read. These few, from all over
# the input, tell it of a wrong file at once. Each may cost the reading of a block.
_PROBE_ROWS = 24
# An input that takes about a second to read is compared whole by every part, before it writes.
_WHOLLY_COMPARED_BYTES = 256 * 2**20


def initialize(request: StoreRequest, source: Location, options: InputOptions) -> Work:
    """Create or reopen the store, and note in it where the parts find the input."""
    given = asdict(options) | {"is_raw": None}  # which follows from the rule
    job = {
        "input": str(source),
        "options": {name: _plain(v) for name, v in given.items() if v is not None},
        "probe": _probe(request.rows, request.rows.n_rows),
    }
    with opened(request, job) as (_, work):
        return work


def work_on_part(
    place: Location,
    part: int,
    n_parts: int,
    locate: Callable[[str], Location],
    progress: bool | None,
) -> int:
    """Write this part's missing chunks, and return how many they were.

    `locate` turns the address that init noted, which has no credentials, into the input's.
    """
    folder = open_folder(place)
    if require_state(folder).is_finished:
        return 0
    with lifecycle.held(folder, shared=True) as folder:
        state = require_state(folder)
        header, rule = state.header, read_rule(folder)
        if header.job is None:
            raise SrffError(f"{place} was not set up for a job array; run init on it first")
        note_number_of_parts(folder, n_parts)
        own = {i for i in range(header.layout.n_chunks) if part_of(header, i, n_parts) == part}
        lost = lost_chunks(folder, own & state.done(header.layout).keys())
        chunks = sorted(own.intersection(state.missing()) | lost)
        touched = own & {*chunks, *(record.index for record in state.ledger.pending)}
        if not touched:
            return 0
        source, noted = locate(header.job["input"]), noted_input(folder, state)
        reading, keep = InputOptions(**header.job["options"]), [c.name for c in header.kept]
        table = open_for(encoding_of(rule), source, reading, also=keep)
        rows = rows_keeping(table, rule, None, place, reading.columns or ())
        _check_same_input(source, place, header, rows)
        records = [record for record in state.records if record.index in touched]
        for record in changed_records(rows, header.layout, records, progress):
            if record.index not in state.disputed:
                raise resuming.changed_rows(place, header, rows, record)
        _compare_if_small(place, header, rows, noted)
        lifecycle.forget(folder, state, state.disputed & set(chunks))
        write_chunks(folder, Work(header, rule, chunks, state), rows, progress, noted)
    return len(chunks)


def _compare_if_small(
    place: Location, header: Header, rows: Rows, noted: Mapping[int, str]
) -> None:
    layout = header.layout
    if layout.n_rows * input_row_bytes(rows) <= _WHOLLY_COMPARED_BYTES:
        records = [Record(i, layout.rows_in(i), 0, digest) for i, digest in noted.items()]
        if changed := changed_records(rows, layout, records, progress=False):
            raise resuming.changed_since_init(place, header, changed[0].index)


def _check_same_input(source: Location, place: Location, header: Header, rows: Rows) -> None:
    n_rows, probe = header.layout.n_rows, (header.job or {})["probe"]
    # Rows added since init are no change; they wait for the next one.
    if rows.n_rows < n_rows or _probe(rows, n_rows) != probe:
        raise resuming.misreading(place, header, rows) or SrffError(
            f"{source} is not the input that {place} was initialised with, or has changed "
            "since; restore it, or run init again"
        )


def _probe(rows: Rows, n_rows: int) -> str:
    spread = np.linspace(0, n_rows - 1, _PROBE_ROWS, dtype=np.int64)
    return digest_rows(gather_rows(rows.array, np.unique(spread)))


def _plain(value: Any) -> Any:
    """As it comes back from JSON, so that a header equals itself once read."""
    return list(value) if isinstance(value, tuple) else value
