"""This module makes one block in memory of any object, and computes or reads it if need be."""

import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from srff_dask.errors import SrffError, tell
from srff_dask.io.blocks import (
    as_array,
    check_two_dimensional,
    is_instance,
    is_sparse,
    number_dtype,
)
from srff_dask.io.cells import (
    VECTOR,
    Columns,
    is_arrow,
    is_matrix,
    is_pandas,
    is_vector,
    kinds_of,
    typed_cells,
)
from srff_dask.io.stored_arrays import (
    check_complete,
    is_closed,
    is_stored,
    packing_of,
    read_stored,
    stored_packing,
)

# xarray wraps a stored array in about this many layers of indexing and decoding.
_DEEPEST_WRAPPING = 10
# from_array and from_zarr make one layer that holds the array, and one that cuts it up.
_LAYERS_OF_A_READ = 2
# These are Dask's names for those two, and for the layers that move values and change none.
_MOVING_LAYERS = "original-", "array-", "from-zarr-", "getitem-", "rechunk-", "transpose-"

# A function of this type returns where a stored array lies, if that is known.
Locate = Callable[[Any], Any]

# These CF attributes say how stored values are to be decoded.
_PACKING = "_FillValue", "missing_value", "scale_factor", "add_offset"


def _nowhere(_: Any) -> None:
    return None


def as_meant(X: Any, locate: Locate = _nowhere) -> Any:
    """Return a Dask array with the CF attributes of the zarr or HDF5 array behind it applied.

    Attributes such as scale_factor are applied only if the graph does no more than slice, rechunk
    or transpose one stored array. Otherwise X is returned as it is, with a warning. The stored
    arrays are also checked for lost chunks.
    """
    layers = getattr(X.dask, "layers", ())
    found = {id(value): value for value in values_read(X)}.values()
    for value in found:
        check_for_lost_chunks(value, X.shape if len(layers) <= _LAYERS_OF_A_READ else None, locate)
    stored = [value for value in found if is_stored(value) and not is_closed(value)]
    for array in stored:
        if "MATLAB_class" in array.attrs and len(layers) <= _LAYERS_OF_A_READ:
            tell("MATLAB stores its arrays transposed; pass the h5py dataset itself, or X.T")
        if array.dtype != X.dtype or not (packing := stored_packing(array, "the input")):
            continue
        if len(stored) == 1 and all(str(name).startswith(_MOVING_LAYERS) for name in layers):
            return X.map_blocks(packing.unpack, meta=X._meta.astype(packing.dtype))
        tell(
            "Dask computes with this array as it is stored, without its scale_factor or "
            "_FillValue; pass the zarr array or h5py dataset itself, or open it with xarray"
        )
    return X


def check_for_lost_chunks(
    value: Any, shape: tuple[int, ...] | None, locate: Locate = _nowhere
) -> None:
    """Refuse a stored array with lost chunks, or only warn if just part of it is read.

    `shape` is what is read of it, or None if that is not known.
    """
    if not is_stored(array := unwrapped(value)) or is_closed(array):
        return
    try:
        check_complete(array, str(locate(array) or "the stored array"))
    except SrffError as error:
        if shape == array.shape:
            raise
        tell(str(error))


def computed(X: Any) -> Any:
    """Return a Dask array or a DataArray in memory, read with the same checks as a lazy one."""
    if is_instance(X, "dask.array", "Array"):
        return as_meant(X).compute()
    if is_instance(X.variable._data, "dask.array", "Array"):
        return X.copy(data=computed(X.data))
    check_for_lost_chunks(X.variable._data, X.shape)
    return X.compute()


def values_read(X: Any) -> Iterator[Any]:
    """Yield some values of a Dask array's graph, among them the stored arrays that it reads."""
    from dask.highlevelgraph import MaterializedLayer
    from dask.task_spec import DataNode

    # An array that a graph reads lies in a layer of its own, or is an argument of a blockwise
    # layer. One value from each layer is enough, so a large graph is never built or walked.
    for layer in getattr(X.dask, "layers", {}).values():
        if isinstance(layer, MaterializedLayer):
            values = [next(iter(layer.mapping.values()), None)]
        else:
            values = [value for value, index in getattr(layer, "indices", ()) if index is None]
            values += getattr(getattr(layer, "task", None), "args", ())
        for value in values:
            yield value.value if isinstance(value, DataNode) else value


def unwrapped(array: Any) -> Any:
    """Return the array inside xarray's wrappers."""
    for _ in range(_DEEPEST_WRAPPING):
        if not type(array).__module__.startswith("xarray"):
            break
        array = getattr(array, "array", getattr(array, "_array", None))
    return array


def raw_block(X: Any) -> Any:
    """Return any 2-D object as a block in memory. Its values are neither converted nor judged."""
    if type(X) is np.ndarray and X.ndim == 2:
        return X
    if is_instance(X, "dask.dataframe", "DataFrame"):
        X = _computed_frame(X)
    elif is_stored(X):
        X = read_stored(X, "the input")
    elif is_instance(X, "dask.array", "Array") or is_instance(X, "xarray", "DataArray"):
        X = computed(X)
    if isinstance(X, Columns) or is_pandas(X) or is_arrow(X):
        return X
    if is_instance(X, "xarray", "DataArray"):
        return _xarray_block(X)
    if isinstance(X, dict) and not is_sparse(X):
        return _dict_block(X)
    if not is_matrix(X):
        _refuse_what_is_no_table(X)
        if (frame := _other_frame(X)) is not None:
            return frame
    values = as_array(X)
    if is_variable(X) and (dtype := number_dtype(values.dtype)) is not None:
        packing = packing_of(dtype, dict(X.attrs), "the input")
        values = values if packing is None else packing.unpack(values)
    if values.dtype.names and values.ndim == 1:
        return Columns([values[name] for name in values.dtype.names], values.dtype.names)
    if values.ndim == 1 and values.dtype.kind == "O":
        column = Columns([values])
        if kinds_of(column)[0].what == VECTOR:
            return column
    if values.ndim == 1 and all(map(_is_path, values[:2].tolist() or [None])):
        raise SrffError(
            "the input is a list of paths; give their folder, or a glob that matches them"
        )
    if values.ndim == 0:
        raise SrffError(f"the input must be a 2-D array or a dataframe; got {type(X).__name__}")
    check_two_dimensional(values.shape)
    return values


def _is_path(cell: Any) -> bool:
    return isinstance(cell, os.PathLike) or (isinstance(cell, str) and os.path.isfile(cell))


def _dict_block(X: dict[Any, Any]) -> Columns:
    """Return a column for each key. If all values are single, they are one row."""
    if not any(map(is_vector, X.values())):
        X = {name: [value] for name, value in X.items()}
    arrays = [_column(values) if is_vector(values) else None for values in X.values()]
    lengths = [1 if array is None else len(array) for array in arrays]
    for name, array, length in zip(X, arrays, lengths, strict=True):
        if array is None or length != max(lengths):
            raise SrffError(
                f"in a dict of columns, all must have one length, but {name!r} has {length} "
                f"where another has {max(lengths)}; give a list for each, with a value a row"
            )
    return Columns([array for array in arrays if array is not None], list(X))


def _column(values: Any) -> np.ndarray:
    """Return one value of a dict of columns as an array. A list of mixed types stays objects."""
    if is_instance(values, "pandas", "Series"):
        return typed_cells(values.to_frame(), 0)
    if not isinstance(values, list | tuple):
        return np.asanyarray(values)
    types = set(map(type, values))
    if types and (types <= {int, float} or types == {bool}):
        return np.array(values)
    return np.fromiter(values, object, len(values))


def is_variable(X: Any) -> bool:
    """Return whether X is an xarray or h5netcdf variable, whose `attrs` may need applying."""
    return is_instance(X, "xarray", "Variable") or is_instance(X, "h5netcdf", "Variable")


def _computed_frame(frame: Any) -> Any:
    """Return a Dask frame in memory, with its columns in the order that it declares."""
    whole = frame.compute()
    is_reordered = set(whole.columns) == set(frame.columns) and whole.columns.is_unique
    return whole[frame.columns] if is_reordered else whole


def _refuse_what_is_no_table(X: Any) -> None:
    if isinstance(X, str | os.PathLike) or is_instance(X, "srff_dask.io.input", "Input"):
        raise SrffError(
            "this takes rows in memory, not a path; for files, use featurize(path, rule)"
        )
    groups = ("zarr", "Group"), ("h5py", "Group"), ("xarray", "Dataset"), ("anndata", "AnnData")
    if any(is_instance(X, *group) for group in groups):
        raise SrffError(
            f"the input is a {type(X).__name__}, which holds several arrays; pass one, as X['name']"
        )


def _other_frame(X: Any) -> Any:
    """Return a list of records or another library's frame as a frame, or else None."""
    if isinstance(X, list | tuple):
        if not (X and all(isinstance(r, dict) or is_instance(r, "pandas", "Series") for r in X)):
            return None
        import pandas as pd

        return pd.DataFrame(list(X))
    if is_instance(X, "pyarrow", "RecordBatchReader"):
        return X.read_all()
    import narwhals

    frame = narwhals.from_native(X, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        return None
    native = frame.to_native()
    return native if is_pandas(native) or is_arrow(native) else frame


def _xarray_block(X: Any) -> Any:
    """Return a 2-D DataArray decoded: as a frame if its columns have labels, else as an array."""
    check_two_dimensional(X.shape)
    X = cf_decoded(X)
    values = as_array(X.data)
    if (labels := xarray_labels(X)) is None:
        return values
    import pandas as pd

    dense = values.toarray() if is_sparse(values) else values
    return pd.DataFrame(dense, columns=labels, copy=False)


def xarray_labels(X: Any) -> Any:
    """Return the coordinate of the columns, whether or not xarray keeps an index of it."""
    return X[X.dims[1]].to_index() if X.dims[1] in X.coords else None


def cf_decoded(X: Any) -> Any:
    """Return a DataArray with the CF conventions applied, as far as opening left them undone."""
    # Only an array that comes straight from a file is masked. Arithmetic drops the encoding, and
    # the file's valid range need not hold for the result.
    if "source" in X.encoding and X.dtype.kind in "iuf" and "scale_factor" not in X.attrs:
        X = _with_invalid_masked(X)
    if not any(name in X.attrs for name in _PACKING):
        return X
    import xarray as xr

    bare = xr.Dataset({"values": X.variable})
    decoded = xr.decode_cf(bare, decode_times=False, decode_timedelta=False, decode_coords=False)
    return decoded["values"].assign_coords(X.coords)


def _with_invalid_masked(X: Any) -> Any:
    """Return a DataArray with NaN outside its valid range, which xarray does not apply.

    Floats that have no valid range and state no fill get netCDF's default fill as their _FillValue,
    which the caller then decodes.
    """
    stored, attrs = np.dtype(X.encoding.get("dtype", X.dtype)), X.encoding | X.attrs
    packing = packing_of(stored, attrs, "the input", is_netcdf=True)
    if packing is None:
        return X
    if packing.limits is None:
        is_bare = X.dtype.kind == "f" and not packing.is_stated and "_FillValue" not in attrs
        return X.assign_attrs(_FillValue=packing.missing[0]) if is_bare else X
    scale, offset = attrs.get("scale_factor", 1), attrs.get("add_offset", 0)
    # X is already scaled, so the limits are scaled too. For stored integers they are first widened
    # by a quarter of a step, so that rounding does not put a value at a limit outside.
    slack = np.array([-0.25, 0.25]) * (stored.kind != "f")
    low, high = np.sort((packing.limits + slack) * scale + offset)
    X = X if X.variable._in_memory or X.chunks else X.chunk({X.dims[0]: "auto"})
    return X.where((low <= X) & (high >= X))
