"""The zarr arrays and h5py datasets that a Dask array or an xarray variable reads."""

from collections.abc import Callable, Iterator
from typing import Any

from srff_dask.blocks import is_instance
from srff_dask.errors import SrffError, tell
from srff_dask.tables.stored.whole import check_complete, is_closed, is_stored, stored_packing

# xarray wraps a stored array in about this many layers of indexing and decoding.
_DEEPEST_WRAPPING = 10
# from_array and from_zarr make one layer that holds the array, and one that cuts it up.
_LAYERS_OF_A_READ = 2
# Dask's names for those two, and for the layers that move values and change none.
_MOVING_LAYERS = "original-", "array-", "from-zarr-", "getitem-", "rechunk-", "transpose-"

# Says where a stored array lies, if that is known.
Locate = Callable[[Any], Any]


def _nowhere(_: Any) -> None:
    return None


def as_meant(X: Any, locate: Locate = _nowhere) -> Any:
    """The Dask array, unpacked if it only hands on packed values. Lost chunks are told of."""
    layers = getattr(X.dask, "layers", ())
    found = {id(value): value for value in values_read(X)}.values()
    for value in found:
        check_beneath(value, X.shape if len(layers) <= _LAYERS_OF_A_READ else None, locate)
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


def check_beneath(value: Any, shape: tuple[int, ...] | None, locate: Locate = _nowhere) -> None:
    """Unless the `shape` that is read is the array's, what is absent may have been cut away."""
    if not is_stored(array := unwrapped(value)) or is_closed(array):
        return
    try:
        check_complete(array, str(locate(array) or "the stored array"))
    except SrffError as error:
        if shape == array.shape:
            raise
        tell(str(error))


def computed(X: Any) -> Any:
    """A Dask array or a DataArray in memory, read with the same care as when it stays lazy."""
    if is_instance(X, "dask.array", "Array"):
        return as_meant(X).compute()
    if is_instance(X.variable._data, "dask.array", "Array"):
        return X.copy(data=computed(X.data))
    check_beneath(X.variable._data, X.shape)
    return X.compute()


def values_read(X: Any) -> Iterator[Any]:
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
    """The array inside xarray's wrappers."""
    for _ in range(_DEEPEST_WRAPPING):
        if not type(array).__module__.startswith("xarray"):
            break
        array = getattr(array, "array", getattr(array, "_array", None))
    return array
