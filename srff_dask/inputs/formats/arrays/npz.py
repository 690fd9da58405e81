""".npz files: NumPy's archives of arrays, and SciPy's of one sparse matrix."""

from functools import partial
from typing import Any

import numpy as np

from srff_dask.errors import SrffError
from srff_dask.inputs.formats.arrays.groups import choose_array
from srff_dask.inputs.formats.arrays.npy import open_npy, read_header
from srff_dask.inputs.formats.arrays.sparse import checked_matrix, whole_matrix_part
from srff_dask.inputs.formats.packed import zip_member, zip_members
from srff_dask.inputs.formats.stored_file import StoredFile
from srff_dask.inputs.parts import Part
from srff_dask.tables.labels import name_of


def open_npz(file: StoredFile, name: str | None, used: frozenset[str]) -> Part:
    members = {
        path.removesuffix(".npy"): zip_member(file, info, in_place=True)
        for path, info in zip_members(file).items()
    }
    if name is None and {"format", "shape", "data"} <= members.keys():
        return whole_matrix_part(partial(_sparse_matrix, file))
    if name not in members:
        shapes = {}
        for path, member in members.items():
            with member.from_the_start() as stream:
                shapes[path] = read_header(stream, str(member))[0]
        name = choose_array(shapes, name, str(file), used=used)
    return open_npy(members[name])


def _sparse_matrix(file: StoredFile) -> Any:
    with file.unchanged(), file.open(read_ahead=True) as stream, np.load(stream) as saved:
        form = name_of(saved["format"].item())
        if form in ("csr", "csc"):
            arrays: tuple[Any, ...] = saved["data"], saved["indices"], saved["indptr"]
        elif form == "coo":
            places = saved["coords"] if "coords" in saved else (saved["row"], saved["col"])
            arrays = saved["data"], tuple(places)
        else:
            raise SrffError(f"{file} holds a sparse matrix in the {form} form; save it as CSR")
        return checked_matrix(form, arrays, saved["shape"].tolist(), str(file))
