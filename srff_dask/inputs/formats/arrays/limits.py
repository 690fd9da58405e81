"""The blocks of a stored array, unless it declares more than a task graph can hold."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from srff_dask.errors import SrffError
from srff_dask.inputs.parts import Part, array_part, check_stored_matrix
from srff_dask.tables.stored.zarr_gaps import count_chunks

# A few bytes of metadata can declare any size.
MOST_ROWS = 10**11
MOST_BYTES = 2**45
MOST_CHUNKS = 10**8


def stored_part(
    read: Callable[..., Any],
    shape: Sequence[int],
    dtype: np.dtype,
    source: str,
    chunks: Sequence[int] | None = None,
    chunk_rows: int = 1,
) -> Part:
    """`chunk_rows` are the rows that can only be decoded together."""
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
