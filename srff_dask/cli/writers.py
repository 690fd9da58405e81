"""Columns written block by block to CSV, Parquet or zarr. The output is whole, or is not there."""

import os
import re
import shutil
import tempfile
import uuid
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from srff_dask.disk import patiently, replacing, sync_name
from srff_dask.errors import SrffError, import_extra
from srff_dask.locations import Location

Blocks = Iterable[Mapping[str, np.ndarray]]

# A spreadsheet runs a cell that starts so, unless it is a plain number.
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_MARK = "srff_dask_predictions"
_OUR_HEADER = re.compile(rb'"prediction(_[^"]*)?","(std|probability_)')
_LONGEST_HEADER = 2**20
_ZARR_CHUNK_VALUES = 2**16


def check_clear_of(place: Location, others: Iterable[Location], what: str) -> None:
    """Refuse a place that is, holds or lies in another, or that has no folder to be in."""
    for other in others:
        if place.contains(other) or other.contains(place):
            raise SrffError(f"{place} would be written over or into {what}; choose another name")
    if place.is_local and not Path(place.address).parent.is_dir():
        raise SrffError(f"there is no folder {Path(place.address).parent}; create it first")
    if place.protocol in ("s3", "s3a"):
        filesystem, path = place.filesystem()
        if not filesystem.exists(bucket := path.partition("/")[0]):
            raise SrffError(
                f"there is no bucket {bucket!r} within reach; check its name and access"
            )


def checked_suffix(place: Location) -> str:
    suffix = os.path.splitext(place.address.rstrip("/"))[1].lower()
    if suffix not in (".csv", ".parquet", ".zarr"):
        raise SrffError(f"the name {place} must end in .csv, .parquet or .zarr; rename it")
    if suffix != ".zarr":
        import_extra("pyarrow", "tables", f"writing {suffix}")
    elif not place.is_local:
        raise SrffError(f"{place} could not appear whole at once; write .parquet there instead")
    if not _is_replaceable(place, suffix):
        raise SrffError(f"{place} exists, and holds no predictions; remove it, or choose another")
    return suffix


def _is_replaceable(place: Location, suffix: str) -> bool:
    """Only earlier predictions are, since a slip in the arguments could name a table of data."""
    filesystem, path = place.filesystem()
    if not filesystem.exists(path):
        return True
    try:
        with filesystem.open(f"{path}/zarr.json" if suffix == ".zarr" else path, "rb") as file:
            if suffix == ".zarr":
                return _MARK.encode() in file.read()
            if not file.read(1):
                return True
            file.seek(0)
            if suffix == ".csv":
                return bool(_OUR_HEADER.search(file.readline(_LONGEST_HEADER)))
            from pyarrow import parquet

            return _MARK.encode() in (parquet.read_schema(file).metadata or {})
    except (OSError, ValueError):
        return False


def write_columns(place: Location, blocks: Blocks) -> None:
    suffix = checked_suffix(place)
    write = _write_csv if suffix == ".csv" else _write_parquet
    if suffix == ".zarr":
        _write_zarr(place.address, blocks)
    elif place.is_local:
        with replacing(place.address) as file:
            write(file, blocks)
        sync_name(place.address)
    else:
        with tempfile.TemporaryDirectory() as folder:
            with open(local := os.path.join(folder, "output"), "wb") as file:
                write(file, blocks)
            filesystem, path = place.filesystem()
            filesystem.put_file(local, path)


def _as_text(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if is_formula else cell


def _arrow_column(values: Any) -> Any:
    import pyarrow as pa

    column = pa.array(list(values) if np.ndim(values) > 1 else values, from_pandas=True)
    return column.cast(pa.string()) if pa.types.is_null(column.type) else column


def _write_csv(file: BinaryIO, blocks: Blocks) -> None:
    import pyarrow as pa
    from pyarrow import csv

    for number, block in enumerate(blocks):
        if vectors := [name for name, values in block.items() if values.ndim > 1]:
            raise SrffError(f"a CSV cannot hold the vectors of {vectors[0]!r}; write .parquet")
        columns = [
            _arrow_column([*map(_as_text, v.tolist())] if v.dtype.kind in "OUT" else v)
            for v in block.values()
        ]
        table = pa.table(columns, names=[*map(_as_text, block)])
        csv.write_csv(table, file, csv.WriteOptions(include_header=not number))


def _write_parquet(file: BinaryIO, blocks: Blocks) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    tables = (pa.table({name: _arrow_column(v) for name, v in b.items()}) for b in blocks)
    first = next(tables)
    with parquet.ParquetWriter(file, first.schema.with_metadata({_MARK: "1"})) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table.cast(first.schema))


def _write_zarr(path: str, blocks: Blocks) -> None:
    import zarr

    new, old = (f"{path}.{uuid.uuid4().hex[:8]}.{end}" for end in ("partial", "old"))
    try:
        group, arrays = zarr.create_group(new, attributes={_MARK: 1}), {}
        for block in blocks:
            for name, values in block.items():
                if values.dtype.kind in "OU":
                    values = np.array(["" if v is None else str(v) for v in values.tolist()], "T")
                if name not in arrays:
                    arrays[name] = _new_array(group, name, values)
                if not np.can_cast(values.dtype, arrays[name].dtype):
                    raise SrffError(
                        f"column {name!r} has gaps, or changes its type; write .parquet"
                    )
                arrays[name].append(values)
        with warnings.catch_warnings(action="ignore"):  # that the format has yet to adopt it
            zarr.consolidate_metadata(new)
        if os.path.exists(path):
            patiently(os.replace, path, old)
        patiently(os.replace, new, path)
    finally:
        if os.path.exists(old) and not os.path.exists(path):
            os.replace(old, path)
        for leftover in new, old:
            shutil.rmtree(leftover, ignore_errors=True)


def _new_array(group: Any, name: str, values: np.ndarray) -> Any:
    """An array's name is a path, so other characters are spelled out. The true name is kept."""
    key = re.sub(r"[^\w\- ]|^_", lambda found: f"%{ord(found[0]):02X}", name)
    width = values.shape[1:]
    return group.create_array(
        key,
        shape=(0, *width),
        chunks=(1 + _ZARR_CHUNK_VALUES // int(np.prod(width)), *width),
        dtype=str if values.dtype.kind == "T" else values.dtype,
        dimension_names=("row", f"{key}_component")[: values.ndim],
        attributes={"column": name},
    )
