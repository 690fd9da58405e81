"""Columns written block by block to CSV, Parquet or zarr. The output is whole, or is not there."""

import os
import re
import shutil
import tempfile
import uuid
import warnings
from collections.abc import Iterable, Mapping
from functools import partial
from itertools import chain, starmap
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from srff_dask.errors import SrffError, import_extra
from srff_dask.io.columns import name_of
from srff_dask.io.disk import patiently, remove_leftovers, replacing, sync_name
from srff_dask.io.kept import JSON, Copy
from srff_dask.io.kept_copier import as_arrow, as_numpy
from srff_dask.io.locations import Location
from srff_dask.store.kept import array_name

Blocks = Iterable[Mapping[str, np.ndarray | Copy]]
# What an output holds. It is marked so, and replaces only its like.
PREDICTIONS, EXPORT = "predictions", "export"

# A spreadsheet runs a cell that starts so, unless it is a plain number.
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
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
        bucket, _, key = path.partition("/")
        try:
            # A role may have rights to its own prefix alone, so nothing more is asked about.
            filesystem.call_s3("list_objects_v2", Bucket=bucket, Prefix=key, MaxKeys=1)
        except PermissionError:
            pass  # it may still write
        except OSError:
            raise SrffError(
                f"there is no bucket {bucket!r} within reach; check its name and access"
            ) from None


def checked_suffix(place: Location, what: str = PREDICTIONS) -> str:
    suffix = os.path.splitext(place.address.rstrip("/"))[1].lower()
    if suffix not in (".csv", ".parquet", ".zarr"):
        raise SrffError(f"the name {place} must end in .csv, .parquet or .zarr; rename it")
    if suffix != ".zarr":
        import_extra("pyarrow", "tables", f"writing {suffix}")
    elif not place.is_local:
        raise SrffError(f"{place} could not appear whole at once; write .parquet there instead")
    if not _is_replaceable(place, suffix, _mark(what)):
        raise SrffError(f"{place} exists, and holds no {what}; remove it, or choose another")
    return suffix


def _mark(what: str) -> str:
    return f"srff_dask_{what}"


def _is_replaceable(place: Location, suffix: str, mark: str) -> bool:
    """Only earlier outputs are, since a slip in the arguments could name a table of data."""
    filesystem, path = place.filesystem()
    if not filesystem.exists(path):
        return True
    try:
        with filesystem.open(f"{path}/zarr.json" if suffix == ".zarr" else path, "rb") as file:
            if suffix == ".zarr":
                return mark.encode() in file.read()
            if not file.read(1):
                return True
            file.seek(0)
            if suffix == ".csv":
                return bool(_OUR_HEADER.search(file.readline(_LONGEST_HEADER)))
            from pyarrow import parquet

            return mark.encode() in (parquet.read_schema(file).metadata or {})
    except (OSError, ValueError):
        return False


def write_columns(place: Location, blocks: Blocks, what: str = PREDICTIONS) -> None:
    try:
        _write(place, blocks, what)
    except OSError as error:
        cause = place.redact(error.strerror or str(error))
        raise SrffError(
            f"cannot write {place}: {cause}; check the room and the rights there"
        ) from None


def _write(place: Location, blocks: Blocks, what: str) -> None:
    suffix = checked_suffix(place, what)
    write: Any = _write_csv if suffix == ".csv" else partial(_write_parquet, mark=_mark(what))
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


def _arrow_column(values: np.ndarray | Copy) -> Any:
    import pyarrow as pa

    if isinstance(values, Copy):
        return as_arrow(values)
    if values.ndim > 1:
        return pa.FixedSizeListArray.from_arrays(values.reshape(-1), values.shape[1])
    return pa.array(values, from_pandas=True)


def _csv_column(name: str, values: np.ndarray | Copy) -> Any:
    import pyarrow as pa

    column = _arrow_column(values)
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_nested(getattr(column.type, "storage_type", column.type)):
        raise SrffError(f"a CSV cannot hold the vectors or records of {name!r}; write .parquet")
    if pa.types.is_primitive(column.type) or pa.types.is_decimal(column.type):
        return column
    if isinstance(values, Copy):
        from srff_dask.io.kept_arrow import exact_texts

        return pa.array(map(_as_text, exact_texts(values)), pa.string())
    texts = (cell if cell is None else name_of(cell) for cell in column.to_pylist())
    return pa.array(map(_as_text, texts), pa.string())


def _write_csv(file: BinaryIO, blocks: Blocks) -> None:
    import pyarrow as pa
    from pyarrow import csv

    for number, block in enumerate(blocks):
        table = pa.table([*starmap(_csv_column, block.items())], names=[*map(_as_text, block)])
        csv.write_csv(table, file, csv.WriteOptions(include_header=not number))


def _write_parquet(file: BinaryIO, blocks: Blocks, mark: str) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    tables = (pa.table({name: _arrow_column(v) for name, v in b.items()}) for b in blocks)
    first = next(tables)
    # Features neither repeat nor compress, and trying takes most of the time.
    plain = [field.name for field in first.schema if not pa.types.is_nested(field.type)]
    options = {"use_dictionary": plain, "write_statistics": plain}
    options["compression"] = dict.fromkeys(plain, "snappy")  # type: ignore[assignment]
    try:
        writer = parquet.ParquetWriter(file, first.schema.with_metadata({mark: "1"}), **options)
    except pa.ArrowNotImplementedError as error:
        raise SrffError(
            f"Parquet cannot hold the type of a kept column ({error}); cast it to another"
        ) from None
    with writer:
        for table in chain([first], tables):
            writer.write_table(table.cast(first.schema))


def _zarr_values(values: np.ndarray | Copy) -> np.ndarray:
    if not isinstance(values, Copy):
        return values
    if values.column.dtype != JSON:
        return as_numpy(values, bool(values.gaps.any()))
    import pyarrow as pa

    from srff_dask.io.arrow import arrow_cells
    from srff_dask.io.kept_arrow import exact_texts

    array = as_arrow(values)
    item = getattr(array.type, "value_type", pa.null())
    is_exact = pa.types.is_floating(item) or (
        pa.types.is_integer(item) and not (array.null_count or array.flatten().null_count)
    )
    if is_exact and (cells := arrow_cells(array)).ndim > 1:
        return cells
    return np.array(exact_texts(values), object)


def _write_zarr(path: str, blocks: Blocks) -> None:
    import zarr

    remove_leftovers(path)
    new, old = (f"{path}.{uuid.uuid4().hex[:8]}.{end}" for end in ("partial", "old"))
    try:
        group, arrays = zarr.create_group(new, attributes={_mark(PREDICTIONS): 1}), {}
        for block in blocks:
            for name, column in block.items():
                values = _zarr_values(column)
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
    key, width = array_name(name), values.shape[1:]
    return group.create_array(
        key,
        shape=(0, *width),
        chunks=(1 + _ZARR_CHUNK_VALUES // int(np.prod(width)), *width),
        dtype=str if values.dtype.kind == "T" else values.dtype,
        dimension_names=("row", f"{key}_component")[: values.ndim],
        attributes={"column": name},
    )
