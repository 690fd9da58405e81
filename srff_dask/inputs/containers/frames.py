"""Dask dataframes. A partition's own labels and types count, not those that the frame declares."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Alias

from srff_dask.blocks import check_width
from srff_dask.errors import SrffError
from srff_dask.inputs.lazy_blocks import DaskBlocks
from srff_dask.inputs.table import Table
from srff_dask.locations import Location
from srff_dask.tables.cells import cut_columns
from srff_dask.tables.encoding import Encoding
from srff_dask.tables.header import Header
from srff_dask.tables.kinds import kinds_of

_CONVERTED = "Dask makes text of decimals and arrays too, unless dataframe.convert-string is off"
_MISREAD = "the order and the types of the columns in each partition of a Dask frame"


def dask_frame_table(frame: Any) -> Table:
    header, kinds = Header.of(frame._meta), kinds_of(frame._meta)
    kinds = tuple(replace(k, detail=_CONVERTED) if k.detail == "dtype string" else k for k in kinds)
    sources = tuple(_paths_read(frame))
    return Table(header, kinds, partial(_open, frame), math.nan, sources, (_MISREAD,), frame=frame)


def _open(frame: Any, positions: Sequence[int] | None, _: frozenset[int]) -> DaskBlocks:
    frame = frame if positions is None else frame.iloc[:, list(positions)]
    # Dask optimises the frame here, once, so all that is made of this array sees the same rows.
    array = frame.map_partitions(_same, meta=np.empty((0, 1), object), enforce_metadata=False)
    return DaskBlocks(
        _with_keyed_aliases(array), partial(_as_declared, Header.of(frame._meta).plain)
    )


def _with_keyed_aliases(array: da.Array) -> da.Array:
    """from_delayed(verify_meta=False) files aliases under other keys, and Dask then loses them."""
    graph = dict(array.dask)
    misfiled = {
        k: Alias(k, t.target) for k, t in graph.items() if isinstance(t, Alias) and t.key != k
    }
    if not misfiled:
        return array
    return da.Array(graph | misfiled, array.name, array.chunks, meta=array._meta)


def beside(frame: Any, other: Any) -> Any:
    """The columns of both, whose partitions pair up. Rows go by position, as in scikit-learn."""
    join = partial(_joined, Header.of(frame._meta).plain, Header.of(other._meta).plain)
    meta = join(frame._meta, other._meta)
    options = {"enforce_metadata": False, "align_dataframes": False}
    return frame.map_partitions(join, other, meta=meta, **options)


def _joined(ours: Encoding, theirs: Encoding, partition: Any, other: Any) -> Any:
    import pandas as pd

    if len(partition) != len(other):
        raise SrffError(
            f"a partition of X has {len(partition)} rows, and that of y or sample_weight has "
            f"{len(other)}; filter both alike"
        )
    halves = _as_declared(ours, [partition]), _as_declared(theirs, [other])
    return pd.concat([half.reset_index(drop=True) for half in halves], axis=1, ignore_index=True)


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
