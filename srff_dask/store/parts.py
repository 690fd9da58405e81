"""How a job array shares out a store's chunks, and what is left of it."""

from collections.abc import Sequence

import xxhash

from srff_dask.errors import SrffError
from srff_dask.store.folder import Folder
from srff_dask.store.layout import INPUT, PARTS
from srff_dask.store.metadata import Header
from srff_dask.store.state import State


def part_of(header: Header, index: int, n_parts: int) -> int:
    """Each part has one stretch of the new chunks, and one of the old in case they need repair."""
    first_new = (header.job or {})["first_new_chunk"]
    start, stop = (0, first_new) if index < first_new else (first_new, header.layout.n_chunks)
    return (index - start) * n_parts // (stop - start)


def note_number_of_parts(folder: Folder, n_parts: int) -> None:
    if folder.read(PARTS) != (content := str(n_parts).encode()):
        folder.write(PARTS, [content])


def input_digest(digests: Sequence[str]) -> str:
    """Stands in the header for the digests of every chunk's input rows."""
    return xxhash.xxh3_128_hexdigest("".join(digests).encode())


def note_input(folder: Folder, digests: Sequence[str]) -> None:
    folder.write(INPUT, ["\n".join(digests).encode()])


def noted_input(folder: Folder, state: State) -> dict[int, str]:
    """The digest of each chunk's rows as `init` saw them, or as they were featurized.

    The `init` of release 0.1 noted none, so there the chunks not yet written have none.
    """
    layout, wanted = state.header.layout, (state.header.job or {}).get("digest")
    noted = (folder.read(INPUT) or b"").decode(errors="replace").split()
    if input_digest(noted) == wanted:
        return dict(enumerate(noted))
    records = (r for r in state.records if r.rows == layout.rows_in(r.index))
    written = {r.index: r.digest for r in records if r.index not in state.disputed}
    if wanted and len(written) < layout.n_chunks:
        raise SrffError(f"{folder.place} lacks its notes on the input; run init again")
    return written


def missing_parts(folder: Folder, state: State) -> tuple[list[int], int | None]:
    """The parts that have chunks left, and of how many, once any part has started."""
    content = folder.read(PARTS)
    if state.header.job is None or not content:
        return [], None
    n_parts = int(content)
    return sorted({part_of(state.header, index, n_parts) for index in state.missing()}), n_parts
