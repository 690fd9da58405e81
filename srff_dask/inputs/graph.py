"""The names of `parts` and `sources`, for the readers that have not moved over."""

import sys
from collections.abc import Sequence
from typing import Any

from srff_dask.inputs import parts
from srff_dask.inputs.parts import BLOCK_BYTES, Part, array_part, check_stored_matrix, row_spans

__all__ = ["BLOCK_BYTES", "Part", "array_part", "check_stored_matrix", "lazy_array", "row_spans"]


def lazy_array(parts: Sequence[Part], meta: Any = None) -> Any:
    import numpy as np

    from srff_dask.inputs.lazy_blocks import PartBlocks

    dtype = parts[0].dtype
    meta = np.empty((0, 0), dtype) if meta is None else meta
    return PartBlocks(parts).apply(
        lambda b, _: b.astype(dtype, copy=False), parts[0].n_columns, meta
    )


# The same module under both names, so that a test which patches one patches the other.
parts.lazy_array = lazy_array  # type: ignore[attr-defined]
sys.modules[__name__] = parts
