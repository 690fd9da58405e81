"""The rows of a finished store, read straight from its files and checked against their sums."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from srff_dask.errors import SrffError
from srff_dask.kept.copies import Copy, digest_copies
from srff_dask.locations import Location
from srff_dask.store.folder import Folder, open_folder
from srff_dask.store.folder.failures import explained
from srff_dask.store.folder.local import LocalFolder
from srff_dask.store.kept import columns_with_gaps, read_kept
from srff_dask.store.layout import chunk_key
from srff_dask.store.ledger import Record
from srff_dask.store.metadata import Header, read_header
from srff_dask.store.state import finished_state
from srff_dask.store.zarr_files.encoding import decode_chunk


@dataclass(frozen=True, eq=False)
class StoredRows:
    """`has_gaps` says so of each kept column."""

    place: Location
    header: Header
    records: tuple[Record, ...]
    has_gaps: tuple[bool, ...]

    @staticmethod
    def at(place: Location) -> "StoredRows":
        state = finished_state(folder := open_folder(place))
        header, done = state.header, state.done(state.header.layout)
        has_gaps = columns_with_gaps(folder, header.kept) if header.kept else ()
        return StoredRows(place, header, tuple(done[i] for i in sorted(done)), tuple(has_gaps))

    @cached_property
    def _folder(self) -> Folder:
        return open_folder(self.place)

    @property
    def can_be_cut(self) -> bool:
        """Whether a part of a chunk can be read without the rest."""
        return isinstance(self._folder, LocalFolder) and not self.header.layout.compress

    def features(self, index: int) -> np.ndarray:
        layout = self.header.layout
        values = decode_chunk(self._folder.read(chunk_key(index)), layout.dtype, layout.compress)
        self._check(values is not None, index)
        assert values is not None
        return values.reshape(-1, layout.n_features)[: layout.rows_in(index)]

    def read_into(self, out: np.ndarray, index: int, first_row: int) -> None:
        """Some rows of a chunk that `can_be_cut`, and that `features` has checked before."""
        assert isinstance(self._folder, LocalFolder)
        with explained(self.place, "read"), open(self._folder.path(chunk_key(index)), "rb") as file:
            file.seek(first_row * self.header.layout.row_bytes)
            is_whole = file.readinto(out.reshape(-1).view(np.uint8).data) == out.nbytes
        if not is_whole:
            self._check(False, index)

    def kept(self, index: int, is_checked: bool = False) -> list[Copy]:
        record = self.records[index]
        copies = read_kept(self._folder, self.header.kept, index, record.rows)
        is_sound = copies is not None and (
            is_checked or record.digest.endswith(digest_copies(copies))
        )
        if not is_sound:
            self._check(False, index)
        return copies or []

    def check_unchanged(self) -> None:
        header = read_header(self._folder)
        if header is None or header.stamp != self.header.stamp:
            raise SrffError(f"{self.place} was replaced after it was opened; open it again")

    def _check(self, is_sound: bool, index: int) -> None:
        self.check_unchanged()
        if not is_sound:
            raise SrffError(
                f"chunk {index} of {self.place} fails its checksum, or has changed since it was "
                "opened; run srff-dask verify --repair on the store, then the job again"
            )
