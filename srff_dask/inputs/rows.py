"""The one form that every input takes: a Dask array chunked by rows alone."""

from dataclasses import dataclass

import dask.array as da
import numpy as np

from srff_dask.blocks import is_sparse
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
    in_memory: object = None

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
