"""From Arrow to NumPy."""

from typing import Any

import numpy as np
import pyarrow as pa


def to_numpy(values: Any, dtype: Any) -> np.ndarray:
    """A view of an array without nulls. Its own `to_numpy` imports pandas, which takes long."""
    if isinstance(values, pa.ChunkedArray):
        values = values.chunk(0) if values.num_chunks == 1 else pa.concat_arrays(values.chunks)
    dtype = np.dtype(dtype)
    if not len(values):
        return np.empty(0, dtype)
    if dtype.kind == "b":
        values = values.cast(pa.uint8())
    return np.frombuffer(values.buffers()[1], dtype, len(values), values.offset * dtype.itemsize)
