"""Opening what was stored: features, kept columns and rules, checked against their sums."""

import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from srff_dask.errors import SrffError
from srff_dask.io.archive import read_archive
from srff_dask.io.kept import Copy, digest_copies, numpy_dtype
from srff_dask.io.kept_copier import as_numpy
from srff_dask.io.locations import Location
from srff_dask.rules.rule import Rule, from_record
from srff_dask.store.folder import Folder, LocalFolder, explained, open_folder
from srff_dask.store.kept import columns_with_gaps, read_kept
from srff_dask.store.layout import FEATURES, chunk_key
from srff_dask.store.ledger import Record
from srff_dask.store.metadata import Header, read_header, read_rule, root_attribute
from srff_dask.store.state import finished_state, no_store
from srff_dask.store.zarr_files import decode_chunk

if TYPE_CHECKING:
    import dask.array as da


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


def load_rule(path: Any, storage_options: Mapping[str, Any] | None = None) -> Rule:
    """The rule in a file from `Rule.save`, or in a feature store, finished or not."""
    folder = open_folder(Location.parse(path, storage_options))
    remedy = "name a file from Rule.save, or a feature store"
    if folder.is_file() and not (folder.place.protocol.startswith("http") and read_header(folder)):
        notes, arrays = read_archive(folder.place, "rule", remedy)
        if "model_rule" in notes:
            raise SrffError(
                f"{folder.place} holds a model, not a rule; take load_model(path).rule, or learn "
                "a rule with featurize --target"
            )
        if "reference_rule" in notes:
            raise SrffError(f"{folder.place} holds a reference for drift, not a rule; {remedy}")
        return from_record(notes, arrays, folder.place)
    if read_header(folder) is not None:
        return read_rule(folder)
    if root_attribute(folder) is not None:
        raise no_store(folder)
    raise SrffError(f"there is no rule at {folder.place}; {remedy}")


def open_features(store: Any, storage_options: Mapping[str, Any] | None = None) -> "da.Array":
    """The features of a finished store, read lazily. Every chunk's checksum is checked as it is.

    Raises:
        SrffError: if the store is unfinished, or a chunk is missing or has the wrong size.
    """
    import dask.array as da

    place = Location.parse(store, storage_options)
    state = finished_state(open_folder(place))
    array, read = _open_array(place), partial(_read_features, place, state.header.stamp)
    # A name made from the path would let a cluster reuse blocks of a store since replaced.
    name = f"features-{uuid.uuid4().hex}"
    meta = da.utils.meta_from_array(None, ndim=2, dtype=array.dtype)
    return da.from_array(array, array.chunks, name, getitem=read, meta=meta)


def open_kept(
    store: Any, storage_options: Mapping[str, Any] | None = None
) -> dict[str, "da.Array"]:
    """The kept columns of a finished store by name, each lazy and chunked as the features are.

    Text comes as objects, and times in UTC. A gap is NaN or NaT where the type has one, and
    otherwise None among objects.
    """
    import dask
    import dask.array as da

    stored, arrays = StoredRows.at(Location.parse(store, storage_options)), {}
    sizes, token = tuple(record.rows for record in stored.records), uuid.uuid4().hex
    shared = dask.delayed(stored, name=f"store-{token}", traverse=False)
    for position, column in enumerate(stored.header.kept):
        arrays[column.name] = da.blockwise(
            partial(_read_kept, position),
            "i",
            *(da.arange(len(sizes), chunks=1), "i", shared, None),
            adjust_chunks={"i": sizes},
            name=f"kept-{position}-{token}",
            meta=np.empty(0, numpy_dtype(column, stored.has_gaps[position])),
        )
    return arrays


def _read_kept(position: int, index: np.ndarray, stored: StoredRows) -> np.ndarray:
    return as_numpy(stored.kept(int(index[0]))[position], stored.has_gaps[position]).copy()


def _open_array(place: Location) -> Any:
    import zarr

    source: Any = (
        zarr.storage.LocalStore(place.address, read_only=True)
        if place.is_local
        else zarr.storage.FsspecStore.from_url(
            place.address, dict(place.storage_options), read_only=True
        )
    )
    return zarr.open_array(source, path=FEATURES, mode="r", zarr_format=3)


def _read_features(
    place: Location, stamp: str, array: Any, selection: Any, *_: Any, **__: Any
) -> Any:
    remedy = "run srff-dask verify --repair on the store, then the job again"
    try:
        block = array[selection]
    except ValueError:
        header = read_header(open_folder(place))
        if header is None or header.stamp != stamp:
            raise SrffError(f"{place} was replaced after it was opened; open it again") from None
        # An append enlarges the one chunk of a small store, and leaves its rows where they were.
        if (grown := _open_array(place)).chunks[0] <= array.chunks[0]:
            raise SrffError(
                f"a chunk of the stored features fails its checksum; {remedy}"
            ) from None
        return _read_features(place, stamp, grown, slice(array.shape[0]))[selection]
    # No feature is NaN, and a missing chunk is all NaN.
    if np.size(block) and np.isnan(np.asarray(block).flat[0]):
        raise SrffError(f"a chunk of the stored features has gone since it was opened; {remedy}")
    return block
