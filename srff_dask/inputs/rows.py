"""The one form that every input takes: a Dask array chunked by rows alone."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np

from srff_dask.blocks import as_block, check_finite, is_sparse
from srff_dask.locations import Location


@dataclass(frozen=True, eq=False)
class Rows:
    """A 2-D numeric input. Each block is a NumPy array or a SciPy sparse matrix.

    `columns` are the column names, if the input has any. `sources` are the places it is read
    from, which a store must keep clear of. `in_memory` is the whole input where it already lies
    in this process's memory, so that its values can be checked before anything is written.
    """

    array: da.Array
    columns: tuple[str, ...] | None = None
    sources: tuple[Location, ...] = ()
    in_memory: Any = None

    @property
    def n_rows(self) -> int:
        return int(self.array.shape[0])

    @property
    def n_columns(self) -> int:
        return int(self.array.shape[1])

    @property
    def is_sparse(self) -> bool:
        return bool(is_sparse(self.array._meta))

    @property
    def edges(self) -> np.ndarray:
        """The first row of each block, then the number of rows."""
        return np.cumsum([0, *self.array.chunks[0]], dtype=np.int64)

    def check_values_in_memory(self, columns: tuple[str, ...] | None = None) -> None:
        """Name the first NaN or infinity before any work starts, where that needs no reading."""
        if self.in_memory is not None:
            for start, stop in pairwise(self.edges.tolist()):
                check_finite(as_block(self.in_memory[start:stop]), start, self.columns or columns)
