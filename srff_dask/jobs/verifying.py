"""Reading every chunk of a store against its checksum."""

from dataclasses import dataclass

from srff_dask.execution.graph import Graph
from srff_dask.execution.progress import progress_meter
from srff_dask.execution.running import run
from srff_dask.io.kept import digest_copies
from srff_dask.io.locations import Location
from srff_dask.rules.rule import fingerprint
from srff_dask.store import lifecycle
from srff_dask.store.chunks import check_same_store, is_intact
from srff_dask.store.folder import Folder, open_folder
from srff_dask.store.kept import read_kept
from srff_dask.store.layout import RULE, chunk_key
from srff_dask.store.ledger import Record
from srff_dask.store.locking import locked
from srff_dask.store.metadata import Header, read_rule
from srff_dask.store.state import State, require_state
from srff_dask.store.zarr_files import damaged

# Enough reading to hide a task's overhead.
_CHUNKS_PER_TASK = 8


@dataclass(frozen=True)
class Findings:
    """`damaged` chunks were written once and are now gone, cut short or altered."""

    state: State
    checked: int
    damaged: list[int]


def verify(place: Location, repair: bool, progress: bool | None) -> Findings:
    """With `repair`, damaged chunks are removed, so that the next run writes them again."""
    folder = open_folder(place)
    state = require_state(folder)
    header = state.header
    if fingerprint(read_rule(folder)) != header.rule_digest:
        raise damaged(folder, RULE)
    written = sorted({record.index for record in state.records})
    tasks = [written[i : i + _CHUNKS_PER_TASK] for i in range(0, len(written), _CHUNKS_PER_TASK)]
    graph = Graph()
    records = {record.index: record for record in state.records if state.has_size_of(record)}
    outputs = [
        graph.task(_verify_chunks, place, header, [records[i] for i in chunks if i in records])
        for chunks in tasks
    ]
    with progress_meter(progress, "Verifying", len(written), "chunks") as advance:
        found = run(graph, outputs, lambda position, _: advance(len(tasks[position])))
    bad = sorted(
        {index for indices in found for index in indices} | (set(written) - records.keys())
    )
    if repair and bad:
        with locked(folder) as guarded:
            check_same_store(guarded, header)
            lifecycle.discard(guarded, bad)
        state = require_state(folder)
    return Findings(state, len(written), bad)


def _verify_chunks(place: Location, header: Header, records: list[Record]) -> list[int]:
    folder = open_folder(place)
    check_same_store(folder, header)
    return [record.index for record in records if not _is_sound(folder, header, record)]


def _is_sound(folder: Folder, header: Header, record: Record) -> bool:
    kept = read_kept(folder, header.kept, record.index, record.rows)
    is_kept = kept is not None and record.digest.endswith(digest_copies(kept))
    return is_kept and is_intact(folder, chunk_key(record.index))
