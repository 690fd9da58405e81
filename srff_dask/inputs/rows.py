"""The form in which every input is used: a Dask array of numbers, chunked by rows alone."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np

from srff_dask.blocks import as_block, check_finite, is_sparse
from srff_dask.inputs.table import Table
from srff_dask.kept.copies import KeptColumn
from srff_dask.locations import Location
from srff_dask.tables.encoding import Encoding

_PLAIN: Any = None


@dataclass(frozen=True, eq=False)
class Kept:
    """Each block of `array` is a list with a copy of each column. Its chunks are its own."""

    columns: tuple[KeptColumn, ...]
    array: da.Array


@dataclass(frozen=True, eq=False)
class Rows:
    """A 2-D numeric input. Each block is a NumPy array or a SciPy sparse matrix.

    Attributes:
        columns: a name for each column of numbers, if the input has names.
        sources: the places it is read from, which a store must keep clear of.
        in_memory: all the numbers, where they already lie in this process's memory, so that
            they can be checked before anything is written.
        encoding, table: how the numbers are made, and from what.
        kept: the columns that are copied beside the rows.
    """

    array: da.Array
    columns: tuple[str, ...] | None = None
    sources: tuple[Location, ...] = ()
    in_memory: Any = None
    encoding: Encoding = _PLAIN
    table: Table | None = None
    kept: Kept | None = None

    def __post_init__(self) -> None:
        if self.encoding is _PLAIN:
            vars(self)["encoding"] = Encoding(self.n_columns, self.columns)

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
    def misread(self) -> tuple[str, ...]:
        return () if self.table is None else self.table.misread

    @property
    def edges(self) -> np.ndarray:
        """The first row of each block, then the number of rows."""
        return np.cumsum([0, *self.array.chunks[0]], dtype=np.int64)

    def check_values_in_memory(self, columns: tuple[str, ...] | None = None) -> None:
        """Name the first NaN or infinity before any work starts, where that needs no reading."""
        if self.in_memory is not None:
            names = self.columns or (columns if len(columns or ()) == self.n_columns else None)
            for start, stop in pairwise(self.edges.tolist()):
                check_finite(as_block(self.in_memory[start:stop]), start, names)
