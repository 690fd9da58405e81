"""Sparse matrices in files, as blocks of rows."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from srff_dask.errors import SrffError
from srff_dask.inputs.formats.kept import kept
from srff_dask.inputs.parts import Part, row_spans

_INDEX_BYTES = 8


def checked_matrix(form: str, arrays: tuple[Any, ...], shape: Sequence[int], source: str) -> Any:
    """As CSR. Compiled loops trust the indices, so a file's are checked first."""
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
) -> Part:
    row_bytes = _INDEX_BYTES + n_values * (dtype.itemsize + _INDEX_BYTES) // max(shape[0], 1)
    spans = row_spans(shape[0], row_bytes)
    sizes = [stop - start for start, stop in spans]
    return replace(Part(read, spans, sizes, shape[1], dtype.newbyteorder("=")), is_sparse=True)


def whole_matrix_part(load: Callable[[], Any]) -> Part:
    """For a matrix whose rows cannot be read apart. Each process loads it once."""
    reader = _WholeMatrix(load)
    matrix = _loaded(reader)
    return sparse_part(reader, matrix.shape, matrix.dtype, matrix.nnz)


@dataclass(frozen=True)
class _WholeMatrix:
    load: Callable[[], Any] = field(compare=False)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, start: int, stop: int) -> Any:
        return _loaded(self)[start:stop]


@kept
def _loaded(reader: _WholeMatrix) -> Any:
    return reader.load()
