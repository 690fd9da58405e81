"""This module finds which chunks a plain store has, and which part of a job array writes each."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from srff_dask.errors import SrffError
from srff_dask.store.folder import Folder
from srff_dask.store.kept import kept_files, marked_chunks
from srff_dask.store.layout import CHUNKS, INPUT, PARTS, Layout, is_own_key
from srff_dask.store.ledger import Ledger, Record, joint_digest, read_ledger
from srff_dask.store.metadata import Header, describes_arrays, read_header, root_attribute

_RANGES_SHOWN = 12


@dataclass(frozen=True)
class State:
    """A `State` holds what a plain store's files and ledger show at one moment.

    Attributes:
        sizes, kept_sizes: the bytes of each chunk's features and of its kept files, by its index.
        arrays_described: whether each array's `zarr.json` agrees with the header.
        marked: for each kept column, the chunks in which it has a missing value.
    """

    header: Header
    ledger: Ledger
    sizes: Mapping[int, int]
    arrays_described: bool
    kept_sizes: Mapping[int, int]
    marked: Sequence[set[int]]

    def has_size_of(self, record: Record) -> bool:
        size = self.sizes.get(record.index)
        return size is not None and record.size == size + self.kept_sizes.get(record.index, 0)

    @property
    def records(self) -> list[Record]:
        return [*self.ledger.manifest, *self.ledger.pending]

    @cached_property
    def disputed(self) -> set[int]:
        """Return the chunks that a dead run's worker wrote late, so their content is unknown.

        Such a chunk has two digests for the same number of rows, or a record of another store, or
        one of the `_late_records`.
        """
        claims = {(record.index, record.rows, record.digest) for record in self.records}
        counts = Counter(claim[:2] for claim in claims)
        doubled = {index for (index, _), count in counts.items() if count > 1}
        return doubled | {*self.ledger.foreign} | {r.index for r in self._late_records()}

    def _late_records(self) -> list[Record]:
        """Return the pending records that contradict the last finished run.

        In a complete store, any difference does. In an unfinished one, only having fewer rows does,
        since an append extends the last chunk.
        """
        finished = {record.index: record for record in self.ledger.manifest}
        return [
            record
            for record in self.ledger.pending
            if (old := finished.get(record.index))
            and (record != old if self.header.complete else record.rows < old.rows)
        ]

    def done(self, layout: Layout) -> dict[int, Record]:
        """Return the chunks that have all their rows of this layout, at the recorded size."""
        return {
            record.index: record
            for record in self.records
            if record.rows == layout.rows_in(record.index)
            and self.has_size_of(record)
            and (layout.compress or self.sizes[record.index] == layout.chunk_bytes)
            and record.index not in self.disputed
        }

    def missing(self, layout: Layout | None = None) -> list[int]:
        layout = layout or self.header.layout
        done = self.done(layout)
        return [index for index in range(layout.n_chunks) if index not in done]

    @property
    def is_finished(self) -> bool:
        return self.header.complete and self.arrays_described and not self.missing()

    @property
    def is_tidy(self) -> bool:
        """Return whether the ledger is free of temporary files, locks and leases."""
        return not self.ledger.loose and not self.ledger.has_lock_files


def read_state(folder: Folder) -> State | None:
    """Return the state of the plain store that is here, if there is one."""
    header = read_header(folder)
    return state_with(folder, header) if header else None


def state_with(
    folder: Folder, header: Header, is_draft: bool = False, *, for_reading: bool = False
) -> State:
    """Return the state of a plain store with this header, or of a partition's draft.

    With `for_reading`, the arrays' `zarr.json` files are assumed to be right and are not read,
    since only other programs use them.
    """
    # The ledger is read first: a chunk's file is there before its record is.
    ledger = read_ledger(folder, header.stamp, is_draft)
    files, kept = folder.each(
        list, [folder.files(CHUNKS), kept_files(folder) if header.kept else ()]
    )
    sizes = {int(key.split("/")[2]): size for key, size in files if is_own_key(key)}
    kept_sizes: Counter[int] = Counter()
    for _, index, size in kept:
        kept_sizes[index] += size
    is_described = is_draft or for_reading or describes_arrays(folder, header)
    marked = marked_chunks(header.kept, (key for key, _, _ in kept))
    return State(header, ledger, sizes, is_described, kept_sizes, marked)


def require_state(folder: Folder) -> State:
    if (state := read_state(folder)) is None:
        raise no_store(folder)
    return state


def no_store(folder: Folder) -> SrffError:
    if root_attribute(folder) is not None:
        return SrffError(
            f"{folder.place} is unfinished: its creation was cut short; run the job again"
        )
    return SrffError(
        f"there is no feature store at {folder.place}; check the path, or make one with featurize"
    )


def ranges(numbers: Iterable[int]) -> list[range]:
    """Return ascending numbers as runs of consecutive ones."""
    if isinstance(numbers, range):
        return [numbers] if numbers else []
    runs: list[range] = []
    for number in numbers:
        start = runs.pop().start if runs and runs[-1].stop == number else number
        runs.append(range(start, number + 1))
    return runs


def named(kind: str, numbers: Sequence[int]) -> str:
    """Return "part 7", or "parts 0-3,7" in the form that sbatch --array takes."""
    names = [f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in ranges(numbers)]
    listing = ",".join(names[:_RANGES_SHOWN]) + (",..." if len(names) > _RANGES_SHOWN else "")
    return f"{kind}{'s' * (len(numbers) > 1)} {listing}"


def part_of(header: Header, index: int, n_parts: int) -> int:
    """Return the part of a job array that writes this chunk.

    The chunks from before an append and the new ones are each split into `n_parts` even ranges.
    """
    first_new = (header.job or {})["first_new_chunk"]
    start, stop = (0, first_new) if index < first_new else (first_new, header.layout.n_chunks)
    return (index - start) * n_parts // (stop - start)


def note_number_of_parts(folder: Folder, n_parts: int) -> None:
    if folder.read(PARTS) != (content := str(n_parts).encode()):
        folder.write(PARTS, [content])


def noted_input(folder: Folder, state: State) -> dict[int, str]:
    """Return the digest of each chunk's rows as `init` saw them, or as they were featurized.

    The `init` of release 0.1 noted none, so there the chunks not yet written have none.
    """
    layout, wanted = state.header.layout, (state.header.job or {}).get("digest")
    noted = (folder.read(INPUT) or b"").decode(errors="replace").split()
    if joint_digest(noted) == wanted:
        return dict(enumerate(noted))
    records = (r for r in state.records if r.rows == layout.rows_in(r.index))
    written = {r.index: r.digest for r in records if r.index not in state.disputed}
    if wanted and len(written) < layout.n_chunks:
        raise SrffError(f"{folder.place} lacks its notes on the input; run init again")
    return written


def missing_parts(folder: Folder, state: State) -> tuple[list[int], int | None]:
    """Return the parts that have chunks left to write, and the number of parts.

    Until a part has started and recorded that number, the result is ([], None).
    """
    content = folder.read(PARTS)
    if state.header.job is None or not content:
        return [], None
    n_parts = int(content)
    return sorted({part_of(state.header, index, n_parts) for index in state.missing()}), n_parts
