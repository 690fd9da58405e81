"""Dask dataframes. A partition's own labels and types count, not those that the frame declares."""

import math
import os
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from srff_dask.blocks import check_width
from srff_dask.inputs.lazy_blocks import DaskBlocks
from srff_dask.inputs.parts import BLOCK_BYTES as BLOCK_BYTES
from srff_dask.inputs.table import Table
from srff_dask.locations import Location
from srff_dask.tables.cells import cut_columns
from srff_dask.tables.encoding import Encoding
from srff_dask.tables.header import Header
from srff_dask.tables.kinds import kinds_of

_MISREAD = "the order and the types of the columns in each partition of a Dask frame"


def dask_frame_table(frame: Any) -> Table:
    header, kinds = Header.of(frame._meta), kinds_of(frame._meta)
    sources = tuple(_paths_read(frame))
    return Table(header, kinds, partial(_open, frame), math.nan, sources, (_MISREAD,), frame=frame)


def _open(frame: Any, positions: Sequence[int] | None, _: frozenset[int]) -> DaskBlocks:
    frame = frame if positions is None else frame.iloc[:, list(positions)]
    # Dask optimises the frame here, once, so all that is made of this array sees the same rows.
    array = frame.map_partitions(_same, meta=np.empty((0, 1), object), enforce_metadata=False)
    header = Header.of(frame._meta)
    wanted = Encoding(header.width, header.names, is_numbered=header.is_numbered)
    return DaskBlocks(array, partial(_as_declared, wanted))


def _same(partition: Any) -> Any:
    return partition


def _as_declared(wanted: Encoding, pieces: list[Any]) -> Any:
    (partition,) = pieces
    header = Header.labelled(partition.columns, partition.shape[1], "a partition of the input")
    partition = cut_columns(partition, header.match(wanted, "its Dask frame declares"))
    check_width(partition.shape[1], wanted.n_inputs)
    return partition


def _paths_read(frame: Any) -> Iterator[Location]:
    for expression in frame.expr.walk():
        if "path" in expression._parameters:
            paths = expression.operand("path")
            for path in paths if isinstance(paths, list | tuple) else [paths]:
                if isinstance(path, str | os.PathLike):
                    yield Location.parse(path)
