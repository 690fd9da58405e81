"""This module chooses an array in an HDF5, netCDF or zarr group, and reads it in blocks."""

import math
import posixpath
import uuid
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from srff_dask.errors import SrffError, tell
from srff_dask.io.blocks import with_none
from srff_dask.io.columns import listed, name_of, numeral, quoted
from srff_dask.io.source import Partition, Read, array_part, check_stored_matrix
from srff_dask.io.stored_arrays import Packing, count_chunks, packing_of, read_stored
from srff_dask.io.stored_file import cached

Shapes = Mapping[str, tuple[int, ...]]
# By the CF conventions, these attributes name arrays that describe the data and are not data.
_NAMING_AUXILIARIES = ("bounds", "climatology", "coordinates", "grid_mapping")

# An array beyond these limits is refused, since a few bytes of metadata can declare any size.
MOST_ROWS = 10**11
MOST_BYTES = 2**45
MOST_CHUNKS = 10**8

# The size of a sparse block is estimated with this many bytes for each index and row pointer.
_INDEX_BYTES = 8

# These are the arrays in a group that stores a CSR or CSC matrix.
MEMBERS = ("data", "indices", "indptr")
Opener = Callable[[], AbstractContextManager[Any]]


def choose_array(
    shapes: Shapes,
    asked_for: str | None,
    source: str,
    default: str | None = None,
    *,
    used: Collection[str] = (),
) -> str:
    """Return the name of the array to read: the `default`, or else the only 2-D array.

    Callers pass a name as `asked_for` only after failing to find it, so that is always refused,
    with a list of the choices. A warning names the arrays that are left out, except those that are
    `used` otherwise, such as a target. `used` is in lower case.
    """
    matrices = sorted(name for name, shape in shapes.items() if len(shape) == 2)
    if asked_for is None and (default in matrices or len(matrices) == 1):
        chosen = default if default in matrices else matrices[0]
        unused = (name for name in shapes if name != chosen and name.casefold() not in used)
        if others := sorted(name for name in unused if shapes[name]):
            tell(
                f"{source} holds several arrays: {quoted(chosen)} is read and {listed(others)} "
                "left out; choose with --array"
            )
        return chosen
    if matrices:
        remedy = f"its 2-D arrays are {listed(matrices)}; choose one with --array"
    elif shapes:
        remedy = f"none of {listed(sorted(shapes))} is 2-D; store one sample a row"
    else:
        remedy = "no array can be listed in it; name one with --array"
    if asked_for is None:
        raise SrffError(f"{source} does not hold exactly one 2-D array: {remedy}")
    raise SrffError(f"{source} has no array {quoted(asked_for)}: {remedy}")


def data_shapes(arrays: Mapping[str, Any], dimensions: set[str]) -> Shapes:
    """Return the shapes of the arrays that are data, and not coordinates, bounds or text.

    An array that is named like one of the `dimensions` is a coordinate, unless it is 2-D.
    """
    auxiliary = dimensions | {
        name
        for array in arrays.values()
        for attribute in _NAMING_AUXILIARIES
        for name in name_of(array.attrs.get(attribute, "")).split()
    }
    shapes = {
        path: tuple(array.shape or ()) for path, array in arrays.items() if not _is_letters(array)
    }
    return {
        path: shape
        for path, shape in shapes.items()
        if posixpath.basename(path)
        not in (auxiliary if len(shape) != 2 else auxiliary - dimensions)
    }


def column_labels(coordinate: Any, width: int, attrs: Any = None) -> tuple[str, ...] | None:
    """Return a coordinate's values as names for `width` columns, or None if they cannot serve.

    They cannot if they are times, packed or repeated numbers, or could be mistaken for positions.
    `attrs` is used if the coordinate is a plain array without attributes.
    """
    shape = getattr(coordinate, "shape", None)
    if not shape or shape[0] != width or not (len(shape) == 1 or _is_letters(coordinate)):
        return None
    is_numeric, attrs = coordinate.dtype.kind in "iuf", getattr(coordinate, "attrs", attrs or {})
    # Times and packed numbers do not mean what is stored.
    if is_numeric and ("scale_factor" in attrs or " since " in name_of(attrs.get("units"))):
        return None
    if not is_numeric and coordinate.dtype.kind not in "OSUT":
        return None
    values = coordinate[:]
    if len(shape) == 2:
        values = np.ascontiguousarray(values).view(f"S{shape[1]}").ravel()
    labels = tuple(map(name_of, values.tolist()))
    spelled = (numeral(label) or label for label in labels)
    is_ambiguous = any(label.isdecimal() and int(label) < width for label in spelled)
    return None if is_ambiguous or (is_numeric and len(set(labels)) < width) else labels


def _is_letters(array: Any) -> bool:
    """Return whether each row is one text in single letters, as netCDF's classic model has it."""
    return len(array.shape or ()) == 2 and array.dtype == "S1"


def stored_part(
    read: Callable[..., Any],
    shape: Sequence[int],
    dtype: np.dtype,
    source: str,
    chunks: Sequence[int] | None = None,
    chunk_rows: int = 1,
) -> Partition:
    """Return the partition of a stored array, of which `chunk_rows` rows are decoded together."""
    check_stored_matrix(shape, dtype, source)
    sizes = {
        "rows": (shape[0], MOST_ROWS),
        "bytes": (math.prod(shape) * dtype.itemsize, MOST_BYTES),
        "chunks": (count_chunks(shape, chunks) if chunks else 1, MOST_CHUNKS),
    }
    for unit, (size, limit) in sizes.items():
        if size > limit:
            remedy = "store it in larger chunks" if unit == "chunks" else "featurize it in parts"
            raise SrffError(
                f"{source} declares {size:,} {unit}, above the limit of {limit:,}; "
                f"if its shape {tuple(shape)} is right, {remedy}"
            )
    return array_part(read, shape, dtype, chunk_rows)


def unpacked(
    part: Partition, attrs: Mapping[str, Any], source: str, is_netcdf: bool = False
) -> Partition:
    """Return the partition with the CF conventions in these attributes applied to each block."""
    if (packing := packing_of(part.dtype, attrs, source, is_netcdf)) is None:
        return part
    return replace(part, read=partial(_read, part.read, packing), dtype=packing.dtype)


def _read(read: Read, packing: Packing, *span: Any) -> np.ndarray:
    return packing.unpack(read(*span))


def checked_matrix(form: str, arrays: tuple[Any, ...], shape: Sequence[int], source: str) -> Any:
    """Return a file's sparse matrix as CSR, checked, since compiled loops trust its indices."""
    import scipy.sparse

    try:
        matrix = getattr(scipy.sparse, f"{form}_array")(arrays, shape=tuple(shape))
        if form in ("csr", "csc"):
            matrix.check_format(full_check=True)
    except ValueError as error:
        raise SrffError(
            f"{source} holds a damaged sparse matrix ({error}); write it again"
        ) from None
    return matrix.tocsr()


def sparse_part(
    read: Callable[[int, int], Any], shape: Sequence[int], dtype: np.dtype, n_values: int
) -> Partition:
    """Return the partition of a sparse matrix with `n_values` stored values in all."""
    row_bytes = _INDEX_BYTES + n_values * (dtype.itemsize + _INDEX_BYTES) // max(shape[0], 1)
    return replace(array_part(read, shape, dtype, row_bytes=row_bytes), is_sparse=True)


def whole_matrix_part(load: Callable[[], Any]) -> Partition:
    """Return the partition of a matrix that can only be read whole. Each process loads it once."""
    reader = _WholeMatrix(load)
    matrix = _loaded(reader)
    return sparse_part(reader, matrix.shape, matrix.dtype, matrix.nnz)


@dataclass(frozen=True)
class _WholeMatrix:
    """This reader returns rows of a sparse matrix that each process loads once."""

    load: Callable[[], Any] = field(compare=False)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, start: int, stop: int) -> Any:
        return _loaded(self)[start:stop]


@cached()
def _loaded(reader: _WholeMatrix) -> Any:
    return reader.load()


def is_anndata(root: Any) -> bool:
    return name_of(root.attrs.get("encoding-type")) == "anndata" or (
        all(name in root for name in ("X", "obs", "var"))
    )


def sparse_form(node: Any) -> str | None:
    """Return "csr" or "csc" for a group that is a sparse matrix, and None for anything else."""
    attrs = getattr(node, "attrs", {})
    form = name_of(attrs.get("encoding-type", attrs.get("h5sparse_format"))).removesuffix("_matrix")
    return form if form in ("csr", "csc") else None


def shape_of(node: Any) -> tuple[int, ...]:
    if not sparse_form(node):
        return tuple(getattr(node, "shape", None) or ())
    return tuple(map(int, node.attrs.get("shape", node.attrs.get("h5sparse_shape"))))


def choose_matrix(nodes: Mapping[str, Any], asked_for: str | None, source: str) -> str:
    """Return AnnData's X, or the matrix that was asked for. Annotations are no candidates."""
    shapes: Shapes = {
        path: shape
        for path, node in nodes.items()
        if len(shape := shape_of(node)) == 2 and not path.startswith(("uns/", "varm/", "varp/"))
    }
    return choose_array(shapes, asked_for, source, default="X")


def with_variable_names(part: Partition, root: Any, name: str) -> Partition:
    """Return the partition of the matrix `name`, with column names if the group is AnnData."""
    if not is_anndata(root):
        return part
    name = name.strip("/")
    is_main = name == "X" or name.startswith("layers/")
    variables = root.get("var") if is_main else root.get("raw/var") if name == "raw/X" else None
    if variables is None or "_index" not in variables.attrs:
        return part
    index = variables[name_of(variables.attrs["_index"])]
    index = index if hasattr(index, "shape") else index.get("values")
    return replace(part, names=column_labels(index, part.n_columns))


def sparse_group_part(opener: Opener, group: Any, source: str) -> Partition:
    """Return the partition of a sparse matrix, whose group `opener` gives again in any process."""
    shape, data = shape_of(group), group["data"]
    reader = _SparseGroupReader(opener, shape, source)
    if sparse_form(group) == "csc":
        return whole_matrix_part(reader.by_columns)
    return sparse_part(reader, shape, data.dtype, data.shape[0])


@dataclass(frozen=True)
class _SparseGroupReader:
    """This reader returns rows of a sparse matrix that is stored as a group of arrays."""

    opener: Opener
    shape: tuple[int, ...]
    source: str

    def __call__(self, start: int, stop: int) -> Any:
        with self.opener() as group:
            edges = np.asarray(group["indptr"][start : stop + 1])
            values = slice(int(edges[0]), int(edges[-1]))
            arrays = group["data"][values], group["indices"][values], edges - edges[0]
        return checked_matrix("csr", arrays, (stop - start, self.shape[1]), self.source)

    def by_columns(self) -> Any:
        with self.opener() as group:
            arrays = tuple(group[member][:] for member in MEMBERS)
        return checked_matrix("csc", arrays, self.shape, self.source)


def array_in(root: Any, name: str, source: str) -> np.ndarray | None:
    """Return all of a group's array, or of a column of AnnData's obs; None if there is neither."""
    node = root.get(name)
    # AnnData keeps what it knows of each row in obs.
    if "obs" in root and not hasattr(root["obs"], "shape") and name in root["obs"]:
        node = node if getattr(node, "ndim", 0) == 1 else root["obs"][name]
    if node is None:
        obs = root.get("obs")
        # Before AnnData 0.7, obs was one array of records.
        if name not in (getattr(getattr(obs, "dtype", None), "names", None) or ()):
            return None
        labels = root.get(f"uns/{name}_categories")
        return (
            with_text_decoded(obs[...][name])
            if labels is None
            else _labelled(obs[...][name], labels)
        )
    if hasattr(node, "shape"):
        if (where := node.attrs.get("categories")) is not None:  # AnnData 0.7
            return _labelled(node[...], root[f"obs/{where}" if isinstance(where, str) else where])
        values = read_stored(node, source)
        is_matlab_vector = "MATLAB_class" in node.attrs and 1 in values.shape
        return with_text_decoded(values.ravel() if is_matlab_vector else values)
    encoding = name_of(node.attrs.get("encoding-type"))
    if encoding == "categorical":
        return _labelled(node["codes"][...], node["categories"])
    if encoding.startswith("nullable-"):
        values, mask = with_text_decoded(node["values"][...]), np.asarray(node["mask"][...], bool)
        return with_none(values, mask) if mask.any() else values
    raise SrffError(f"{source} holds {name!r} as a group ({encoding}); name a column of values")


def _labelled(codes: np.ndarray, categories: Any) -> np.ndarray:
    """Return the category of each code. A code of −1 is a missing value."""
    labels = categories if hasattr(categories, "shape") else categories["values"]
    return np.array([*with_text_decoded(labels[...]).tolist(), None], object)[codes]


def with_text_decoded(values: np.ndarray) -> np.ndarray:
    values = np.atleast_1d(values)
    if values.dtype.kind in "OST":
        return np.array([name_of(value) for value in values.ravel().tolist()], object)
    return values
