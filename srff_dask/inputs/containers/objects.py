"""Any array or frame of the caller's, as a table."""

from dataclasses import dataclass, replace
from typing import Any

import dask.array as da

from srff_dask.blocks import check_two_dimensional, is_instance
from srff_dask.errors import SrffError
from srff_dask.inputs.containers.dask_arrays import (
    dask_table,
    location_of,
)
from srff_dask.inputs.containers.frames import dask_frame_table
from srff_dask.inputs.containers.memory import memory_table
from srff_dask.inputs.formats.arrays.hdf5 import dataset_part
from srff_dask.inputs.parts import Part, array_part, check_not_empty
from srff_dask.inputs.table import Table, table_of
from srff_dask.locations import Location
from srff_dask.tables.cells import is_arrow
from srff_dask.tables.header import Header
from srff_dask.tables.kinds import NUMBER, UNKNOWN, VECTOR
from srff_dask.tables.labels import is_saved_index, quoted
from srff_dask.tables.raw import cf_decoded, raw_block, xarray_labels
from srff_dask.tables.stored.beneath import check_beneath, unwrapped
from srff_dask.tables.stored.packing import MISREAD_PACKING
from srff_dask.tables.stored.whole import check_open


def object_table(X: Any, may_compute: bool) -> Table:
    table = _any_table(X, may_compute)
    metadata = X.schema.pandas_metadata if is_arrow(X) else None
    indexes = (metadata or {}).get("index_columns", ())
    kinds = list(table.kinds) if table.names else []
    for position, name in enumerate(table.names or ()):
        if kinds[position].what == NUMBER and (name in indexes or is_saved_index(name)):
            note = (
                f"column {quoted(name)} looks like a saved index, and would count in every "
                "distance; unless it is a feature, drop it"
            )
            kinds[position] = replace(kinds[position], note=note)
    return replace(table, kinds=tuple(kinds)) if kinds else table


def _any_table(X: Any, may_compute: bool) -> Table:
    if isinstance(X, da.Array):
        return dask_table(X, may_compute)
    if is_instance(X, "dask.dataframe", "DataFrame"):
        return dask_frame_table(X)
    if is_instance(X, "dask.dataframe", "Series"):
        table = dask_frame_table(X.to_frame())
        if table.kinds[0].what not in (VECTOR, UNKNOWN):
            raise SrffError(
                "the input must be 2-D with one sample a row; got a Series; use to_frame()"
            )
        return replace(table, header=Header(1))
    if is_instance(X, "xarray", "DataArray"):
        return _xarray_table(X, may_compute)
    if is_instance(X, "zarr", "Array"):
        from srff_dask.inputs.formats.arrays.zarr_arrays import zarr_part

        _check_matrix(X.shape)
        return _stored_table(zarr_part(X, place := location_of(X)), place)
    if is_instance(X, "h5py", "Dataset"):
        check_open(X)
        _check_matrix(X.shape or ())
        return _stored_table(dataset_part(X), location_of(X))
    return memory_table(raw_block(X))


def _check_matrix(shape: tuple[int, ...]) -> None:
    check_two_dimensional(shape)
    check_not_empty(shape)


def _stored_table(part: Part, place: Location | None) -> Table:
    return table_of([part], [place] if place else [])


def _xarray_table(given: Any, may_compute: bool) -> Table:
    _check_matrix(given.shape)
    X = cf_decoded(given)
    if given.variable._in_memory or unwrapped(given.variable._data) is given.variable._data:
        table = _any_table(X.data, may_compute)
    else:
        chunk_rows = X.encoding.get("preferred_chunks", {}).get(X.dims[0], 1)
        part = array_part(_VariableReader(X.variable), X.shape, X.dtype, chunk_rows)
        check_beneath(stored := unwrapped(given.variable._data), X.shape, location_of)
        table = _stored_table(part, location_of(stored))
    if not table.sources and (source := X.encoding.get("source")):
        table = replace(table, sources=(Location.parse(source),))
    misread = table.misread if X is given else (MISREAD_PACKING,)
    return replace(table, header=Header.labelled(xarray_labels(X), table.width), misread=misread)


@dataclass(frozen=True, eq=False)
class _VariableReader:
    """Reads an xarray variable that is still on disk."""

    variable: Any

    def __call__(self, start: int, stop: int) -> Any:
        return self.variable[start:stop].values
