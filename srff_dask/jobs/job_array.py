"""The main job in parts that share nothing but the store."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from srff_dask.errors import SrffError
from srff_dask.execution.gather import gather_rows
from srff_dask.inputs.files import open_input
from srff_dask.inputs.options import InputOptions
from srff_dask.inputs.rows import Rows
from srff_dask.jobs import resuming
from srff_dask.jobs.writing import StoreRequest, Work, opened, write_chunks
from srff_dask.locations import Location
from srff_dask.store import lifecycle
from srff_dask.store.folder import open_folder
from srff_dask.store.ledger import digest_rows
from srff_dask.store.lock import locked
from srff_dask.store.metadata import read_rule
from srff_dask.store.parts import note_number_of_parts, part_of
from srff_dask.store.state import require_state

# A part knows by these rows that it reads what init read. Each may cost the reading of a block.
_PROBE_ROWS = 24


def initialize(request: StoreRequest, source: Location, options: InputOptions) -> Work:
    """Create or reopen the store, and note in it where the parts find the input."""
    job = {
        "input": str(source),
        "options": {name: _plain(value) for name, value in asdict(options).items()},
        "probe": _probe(request.rows, request.rows.n_rows),
    }
    with opened(request, job) as work:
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
    with locked(folder, shared=True):
        state = require_state(folder)
        header, rule = state.header, read_rule(folder)
        if header.job is None:
            raise SrffError(f"{place} was not set up for a job array; run init on it first")
        note_number_of_parts(folder, n_parts)
        chunks = [index for index in state.missing() if part_of(header, index, n_parts) == part]
        own = set(chunks) | {r.index for r in state.ledger.pending}
        records = [
            record
            for record in state.records
            if record.index in own and part_of(header, record.index, n_parts) == part
        ]
        if not chunks and not records:
            return 0
        source = locate(header.job["input"])
        rows = open_input(source, InputOptions(**header.job["options"]), columns=rule.columns)
        _check_same_input(place, source, header.job, header.layout.n_rows, rows)
        if changed := resuming.changed_records(rows, header.layout, records, progress):
            raise resuming.changed_rows(place, header.layout, rows, changed[0])
        lifecycle.forget(folder, state, state.disputed & set(chunks))
        write_chunks(place, Work(header, rule, chunks, state), rows, progress)
    return len(chunks)


def _check_same_input(
    place: Location, source: Location, job: Mapping[str, Any], n_rows: int, rows: Rows
) -> None:
    # Rows added since init are no change; they wait for the next one.
    if rows.n_rows < n_rows or _probe(rows, n_rows) != job["probe"]:
        raise SrffError(
            f"{source} is not the input that {place} was initialised with, or has changed "
            "since; restore it, or run init again"
        )


def _probe(rows: Rows, n_rows: int) -> str:
    spread = np.linspace(0, n_rows - 1, _PROBE_ROWS, dtype=np.int64)
    return digest_rows(gather_rows(rows.array, np.unique(spread)))


def _plain(value: Any) -> Any:
    """As it comes back from JSON, so that a header equals itself once read."""
    return list(value) if isinstance(value, tuple) else value
