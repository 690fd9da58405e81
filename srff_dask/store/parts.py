"""How a job array shares out a store's chunks, and what is left of it."""

from srff_dask.store.folder import Folder
from srff_dask.store.layout import PARTS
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


def missing_parts(folder: Folder, state: State) -> tuple[list[int], int | None]:
    """The parts that have chunks left, and of how many, once any part has started."""
    content = folder.read(PARTS)
    if state.header.job is None or not content:
        return [], None
    n_parts = int(content)
    return sorted({part_of(state.header, index, n_parts) for index in state.missing()}), n_parts
