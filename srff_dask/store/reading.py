"""Opening what was stored: features, kept columns and rules."""

import uuid
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from srff_dask.archive import read_archive
from srff_dask.errors import SrffError
from srff_dask.kept.copier import as_numpy
from srff_dask.kept.copies import numpy_dtype
from srff_dask.locations import Location
from srff_dask.rule import Rule, from_record
from srff_dask.store.folder import open_folder
from srff_dask.store.layout import FEATURES
from srff_dask.store.metadata import read_header, root_attribute
from srff_dask.store.state import finished_state, no_store
from srff_dask.store.stored_rows import StoredRows
from srff_dask.store.stored_rule import read_rule

if TYPE_CHECKING:
    import dask.array as da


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
