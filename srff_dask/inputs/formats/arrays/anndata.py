"""AnnData's way of keeping sparse matrices and column names, in HDF5 or in zarr."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from srff_dask.inputs.formats.arrays.groups import Shapes, choose_array, column_labels
from srff_dask.inputs.formats.arrays.sparse import checked_matrix, sparse_part, whole_matrix_part
from srff_dask.inputs.parts import Part
from srff_dask.tables.labels import name_of

MEMBERS = ("data", "indices", "indptr")
Opener = Callable[[], AbstractContextManager[Any]]


def is_anndata(root: Any) -> bool:
    return name_of(root.attrs.get("encoding-type")) == "anndata" or (
        all(name in root for name in ("X", "obs", "var"))
    )


def sparse_form(node: Any) -> str | None:
    """csr or csc, for a group that is a sparse matrix."""
    attrs = getattr(node, "attrs", {})
    form = name_of(attrs.get("encoding-type", attrs.get("h5sparse_format"))).removesuffix("_matrix")
    return form if form in ("csr", "csc") else None


def shape_of(node: Any) -> tuple[int, ...]:
    if not sparse_form(node):
        return tuple(getattr(node, "shape", None) or ())
    return tuple(map(int, node.attrs.get("shape", node.attrs.get("h5sparse_shape"))))


def choose_matrix(nodes: Mapping[str, Any], asked_for: str | None, source: str) -> str:
    """X, unless another was asked for. The annotations of rows and columns are no candidates."""
    shapes: Shapes = {
        path: shape
        for path, node in nodes.items()
        if len(shape := shape_of(node)) == 2 and not path.startswith(("uns/", "varm/", "varp/"))
    }
    return choose_array(shapes, asked_for, source, default="X")


def with_variable_names(part: Part, root: Any, name: str) -> Part:
    name = name.strip("/")
    is_main = name == "X" or name.startswith("layers/")
    variables = root.get("var") if is_main else root.get("raw/var") if name == "raw/X" else None
    if variables is None or "_index" not in variables.attrs:
        return part
    index = variables[name_of(variables.attrs["_index"])]
    index = index if hasattr(index, "shape") else index.get("values")
    return replace(part, names=column_labels(index, part.n_columns))


def sparse_group_part(opener: Opener, group: Any, source: str) -> Part:
    """`opener` gives the group again, in any process."""
    shape, data = shape_of(group), group["data"]
    reader = _GroupReader(opener, shape, source)
    if sparse_form(group) == "csc":
        part = whole_matrix_part(reader.by_columns)
    else:
        part = sparse_part(reader, shape, data.dtype, data.shape[0])
    return replace(part, misread=("its sparse matrix, and read another array in its place",))


@dataclass(frozen=True)
class _GroupReader:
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
