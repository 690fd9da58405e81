"""This module writes predictions and exported stores to CSV, Parquet or zarr, block by block.

An output is whole or is not there, and it replaces only an earlier output of its own kind.
"""

import base64
import json
import os
import posixpath
import re
import shutil
import tempfile
import uuid
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, starmap
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xxhash

from srff_dask.errors import SrffError, import_extra, tell
from srff_dask.execution.progress import progress_meter
from srff_dask.io.columns import listed, name_of
from srff_dask.io.disk import patiently, remove_leftovers, replacing, sync_name, sync_tree
from srff_dask.io.kept import JSON, Copy
from srff_dask.io.listing import would_list
from srff_dask.io.locations import Location
from srff_dask.store.folder import explained, open_folder
from srff_dask.store.kept import array_name
from srff_dask.store.partitions import StoredPartition
from srff_dask.store.reading import StoredChunk, StoredRows, chunks_of, open_rows

Blocks = Iterable[Mapping[str, np.ndarray | Copy]]
# These are the kinds of output. An output is marked with its kind, and replaces only that kind.
PREDICTIONS, EXPORT = "predictions", "export"

# A spreadsheet runs a cell that starts so, unless it is a plain number.
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# A CSV has no place for a mark, so earlier predictions are recognised by their header.
_OUR_HEADER = re.compile(rb'"prediction(_[^"]*)?","(std|probability_)')
# A CSV's header is looked for in this many bytes.
_LONGEST_HEADER = 2**20
# A chunk of a zarr output holds about this many values.
_ZARR_CHUNK_VALUES = 2**16
# This many categories need an Arrow dictionary with indices wider than 16 bits.
_MANY_CATEGORIES = 2**15
_FEATURES = "features"
# Under this key, an exported partition's footer has its store's address and a digest of its
# content.
_ORIGIN = b"srff_dask_partition"
_INPUT_SUFFIX = re.compile(r"\.[A-Za-z]\w{0,6}(\.(gz|bz2|xz|zst))?$")


@dataclass(frozen=True)
class Export:
    """An `Export` says what `export` wrote. Only a folder has `written` and `removed` files."""

    output: str
    n_rows: int
    columns: list[str]
    written: list[str] | None = None
    removed: list[str] | None = None


def export(
    store: Any,
    output: Any,
    *,
    partitions: Any = None,
    progress: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Export:
    """Write a store as Parquet: the kept columns in their own types, then `features` as a list.

    Args:
        output: a `.parquet` file or, for a partitioned store, a folder. That gets one file for each
            partition. A rerun writes only those that have changed, and removes those that it wrote
            for partitions that the store no longer has.
        partitions: a glob or a list of names, for only those files of a partitioned store.
        progress: report on standard error; by default only on a terminal.
        storage_options: for fsspec, when the store or the output is a URL.
    """
    import_extra("pyarrow", "tables", "writing .parquet")
    source, place = (Location.parse(each, storage_options) for each in (store, output))
    check_clear_of(place, [source], "the store")
    stored, suffix = open_rows(source, partitions), posixpath.splitext(place.address)[1].lower()
    is_folder = str(output).endswith(("/", os.sep)) or os.path.isdir(place.address)
    writes_folder = is_folder or not suffix
    a_file = f"{place}/part.parquet" if writes_folder else str(place)
    if stored.input and (
        Location.parse(stored.input).contains(place) or would_list(stored.input, a_file)
    ):
        raise SrffError(
            f"{place} lies in the store's input, and would be featurized; choose another"
        )
    if not stored.header.is_partitioned and (is_folder or suffix != ".parquet"):
        raise SrffError(
            f"the name {place} must end in .parquet, and be no folder; only a partitioned store is "
            "written to a folder"
        )
    if suffix not in ("", ".parquet") and not is_folder:
        raise SrffError(f"the name {place} must end in .parquet, or in / for a folder; rename it")
    names = [column.name for column in stored.header.kept]
    # The features keep their name, which programs rely on.
    if _FEATURES in names:
        spare = ("kept_" * repeats + _FEATURES for repeats in range(1, len(names) + 1))
        names[names.index(_FEATURES)] = next(name for name in spare if name not in names)
    found = Export(str(place), stored.n_rows, [*names, _FEATURES])
    if writes_folder:
        return _export_partitions(stored, place, found, progress, is_whole=partitions is None)
    with progress_meter(progress, "Exporting", stored.n_rows, "rows") as advance:
        write_columns(place, _blocks(stored, stored.chunks, found.columns, advance), EXPORT)
    return found


def _blocks(
    stored: StoredRows,
    chunks: Sequence[StoredChunk],
    names: list[str],
    advance: Callable[[int], None],
) -> Iterator[dict[str, Any]]:
    """Yield the columns of each chunk, or one block without rows if there is no chunk."""

    def read(chunk: StoredChunk) -> list[Any]:
        return [*stored.kept(chunk, range(len(names) - 1)), stored.features(chunk)]

    row_bytes = stored.row_bytes(range(len(names) - 1))
    for columns in stored.fetched_ahead(read, chunks, lambda chunk: chunk.n_rows * row_bytes):
        yield dict(zip(names, columns, strict=True))
        advance(len(columns[-1]))
    if not chunks:
        no_rows = np.empty(0, bool)
        kept = (Copy(c, no_rows.astype(c.numpy_dtype(False)), no_rows) for c in stored.header.kept)
        features = np.empty((0, stored.header.layout.n_features), stored.dtype)
        yield dict(zip(names, [*kept, features], strict=True))


def _export_partitions(
    stored: StoredRows, place: Location, found: Export, progress: bool | None, is_whole: bool
) -> Export:
    """Write a Parquet file for each partition that is new or has changed, and report on it.

    Each file's footer has a digest of its content, so no index is needed. `is_whole` says that all
    partitions were chosen, and only then are the files of partitions that have gone removed.
    """
    folder, header = open_folder(place), stored.header
    if folder.is_file():
        raise SrffError(f"{place} is a file, and no folder; remove it, or choose another")
    files = {_file_name(p.name, found.columns): p for p in stored.partitions}
    if len(files) < len(stored.partitions):
        counts = Counter(_file_name(p.name, found.columns) for p in stored.partitions)
        raise SrffError(
            f"two partitions would both be exported as {counts.most_common(1)[0][0]!r}; rename one "
            "of their files, or export to one .parquet file"
        )

    types = [(c.name, str(c.field.type), c.is_ordered and c.arrow) for c in header.kept]

    def below(key: str) -> Location:
        return replace(place, address=f"{place.address}/{key}")

    def origin(partition: StoredPartition) -> list[str]:
        content = repr((header.rule_digest, header.layout.dtype, types, partition.digest))
        return [str(stored.place), xxhash.xxh3_64_hexdigest(content.encode())]

    keys = [k for k, _ in folder.files() if k in files or (is_whole and k.endswith(".parquet"))]
    notes = folder.each(lambda key: _footer(below(key)).get(_ORIGIN, b'["", ""]'), keys)
    origins = dict(zip(keys, map(json.loads, notes), strict=True))
    stale = {k: p for k, p in files.items() if k not in origins or origins[k][1] != origin(p)[1]}
    for key in stale.keys() & origins.keys():
        checked_suffix(below(key), EXPORT)
    n_rows = sum(partition.n_rows for partition in stale.values())
    with progress_meter(progress, "Exporting", n_rows, "rows") as advance:
        for key, partition in stale.items():
            if place.is_local:
                with explained(place, "write to"):
                    os.makedirs(os.path.dirname(below(key).address), exist_ok=True)
            blocks = _blocks(stored, chunks_of(partition), found.columns, advance)
            write_columns(below(key), blocks, EXPORT, json.dumps(origin(partition)))
    others = {key: origins[key][0] for key in sorted(origins.keys() - files)}
    folder.delete(gone := [key for key, store in others.items() if store == str(stored.place)])
    if left := [key for key, store in others.items() if store not in ("", str(stored.place))]:
        tell(
            f"{place} still holds {listed(left)}, exported from a store at another address; if "
            "that is this store before it was moved, remove what it no longer has"
        )
    return replace(found, written=list(stale), removed=gone)


def _file_name(partition: str, columns: Sequence[str]) -> str:
    """Return a partition's path with the suffix .parquet.

    Readers refuse a column that is both in the files and in a folder's name, so for a kept `dt`,
    the folder `dt=1` becomes `dt-1`.
    """
    *folders, name = (step for step in partition.split("/") if step.strip("."))
    folders = [f.replace("=", "-") if f.partition("=")[0] in columns else f for f in folders]
    return "/".join([*folders, _INPUT_SUFFIX.sub("", name) + ".parquet"])


def _footer(place: Location) -> dict[bytes, bytes]:
    """Return a Parquet file's key-value metadata, which is empty if it cannot be read."""
    from pyarrow import parquet

    filesystem, path = place.filesystem()
    with suppress(OSError, ValueError), filesystem.open(path, "rb", cache_type="none") as file:
        return parquet.read_metadata(file).metadata or {}
    return {}


def check_clear_of(place: Location, others: Iterable[Location], what: str) -> None:
    """Refuse an output that overlaps any of `others`, or whose folder or bucket is missing.

    `what` is the message's name for the others.
    """
    for other in others:
        if place.contains(other) or other.contains(place):
            raise SrffError(f"{place} would be written over or into {what}; choose another name")
    if place.is_local and not Path(place.address).parent.is_dir():
        raise SrffError(f"there is no folder {Path(place.address).parent}; create it first")
    if place.protocol in ("s3", "s3a"):
        filesystem, path = place.filesystem()
        bucket, _, key = path.partition("/")
        try:
            # A role may have rights to its own prefix alone, so nothing more is asked about. A
            # directory bucket takes only a prefix that ends in a slash.
            filesystem.call_s3("list_objects_v2", Bucket=bucket, Prefix=f"{key}/", MaxKeys=1)
        except PermissionError:
            pass  # The role may still write.
        except OSError:
            raise SrffError(
                f"there is no bucket {bucket!r} within reach; check its name and access"
            ) from None


def checked_suffix(place: Location, what: str = PREDICTIONS) -> str:
    """Return the suffix that says how to write here, or refuse the place."""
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
    """Return whether the place is free, an empty file, or an earlier output with this mark.

    Anything else may be real data, named by a slip in the arguments.
    """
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
        return mark.encode() in _footer(place)
    except (OSError, ValueError):
        return False


def write_columns(
    place: Location, blocks: Blocks, what: str = PREDICTIONS, origin: str = ""
) -> None:
    """Write the blocks one below the other, in the format that the place's suffix names."""
    suffix = checked_suffix(place, what)
    notes = {_mark(what).encode(): "1"} | ({_ORIGIN: origin} if origin else {})
    write: Any = _write_csv if suffix == ".csv" else partial(_write_parquet, notes=notes)
    try:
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
    except OSError as error:
        cause = place.redact(error.strerror or str(error))
        raise SrffError(
            f"cannot write {place}: {cause}; check the room and the rights there"
        ) from None


def _escaped_formula(cell: Any) -> Any:
    """Return the cell, quoted with an apostrophe if a spreadsheet would run it as a formula."""
    is_formula = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if is_formula else cell


def _arrow_column(values: np.ndarray | Copy) -> Any:
    import pyarrow as pa

    from srff_dask.io.kept_arrow import from_numpy

    if isinstance(values, Copy):
        return values.to_arrow()
    if values.ndim > 1:
        return pa.FixedSizeListArray.from_arrays(from_numpy(values.reshape(-1)), values.shape[1])
    if values.dtype.kind in "biuf":
        return from_numpy(values, missing=values != values)  # NaN becomes null.
    if values.dtype.kind == "U" or {*map(type, values.tolist())} == {str}:
        return from_numpy(values.astype(object))
    return pa.array(values, from_pandas=True)


def _csv_column(name: str, values: np.ndarray | Copy) -> Any:
    """Return an Arrow array for CSV: numbers and times as they are, and the rest as safe text."""
    import pyarrow as pa

    from srff_dask.io.kept_arrow import from_numpy

    column = _arrow_column(values)
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_nested(getattr(column.type, "storage_type", column.type)):
        raise SrffError(f"a CSV cannot hold the vectors or records of {name!r}; write .parquet")
    if pa.types.is_primitive(column.type) or pa.types.is_decimal(column.type):
        return column
    labels = (cell if cell is None else name_of(cell) for cell in column.to_pylist())
    texts = [*map(_escaped_formula, _exact_texts(values) if isinstance(values, Copy) else labels)]
    missing = np.array([text is None for text in texts], bool)
    return from_numpy(np.array([text or "" for text in texts], object), missing)


def _exact_texts(copy: Copy) -> list[str | None]:
    """Return the values as text, or None where missing. Binary values are in hexadecimal."""
    import pyarrow as pa

    array = copy.to_arrow()
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    if pa.types.is_nested(getattr(array.type, "storage_type", array.type)):
        return [text or None for text in copy.values.tolist()]
    if pa.types.is_time(array.type):
        array = array.cast(pa.string())
    is_id = pa.types.is_fixed_size_binary(array.type)
    return [cell if cell is None else _exact_text(cell, is_id) for cell in array.to_pylist()]


def _exact_text(cell: Any, is_id: bool) -> str:
    """Return a cell as text. Bytes are decoded if they are UTF-8 text and no fixed-size ID."""
    if not isinstance(cell, bytes):
        return str(cell)
    is_text = not is_id and b"\0" not in cell and cell.decode(errors="ignore").encode() == cell
    return cell.decode() if is_text else f"0x{cell.hex()}"


def _write_csv(file: BinaryIO, blocks: Blocks) -> None:
    import pyarrow as pa
    from pyarrow import csv

    for number, block in enumerate(blocks):
        table = pa.table(
            [*starmap(_csv_column, block.items())], names=[*map(_escaped_formula, block)]
        )
        csv.write_csv(table, file, csv.WriteOptions(include_header=not number))


def _write_parquet(file: BinaryIO, blocks: Blocks, notes: Mapping[bytes, str]) -> None:
    """Write the blocks as one Parquet file, with `notes` in its footer.

    Categorical columns are written with indices of at least 32 bits, since later blocks may bring
    more categories. The footer's schema then declares the original narrow indices where all the
    categories fit them, except in the file of an exported partition.
    """
    import pyarrow as pa
    from pyarrow import parquet

    from srff_dask.io.kept_arrow import with_indices_for

    def schema_for(schema: Any, count: Callable[[str], int]) -> Any:
        """Return the schema with indices that are wide enough for `count(name)` categories."""
        fields = (f.with_type(with_indices_for(f.type, count(f.name))) for f in schema)
        return pa.schema(fields, notes)

    tables = (pa.table({name: _arrow_column(v) for name, v in b.items()}) for b in blocks)
    first = next(tables)
    # Each of a folder's files must have the same types, whatever categories it happens to hold.
    wide = schema_for(first.schema, lambda _: _MANY_CATEGORIES)
    declared = wide if _ORIGIN in notes else first.schema
    narrow = {field.name: set[Any]() for field in declared if field != wide.field(field.name)}
    # Features neither repeat nor compress, and trying takes most of the time.
    plain = [field.name for field in wide if not pa.types.is_nested(field.type)]
    options = {"use_dictionary": plain, "write_statistics": plain}
    options["compression"] = dict.fromkeys(plain, "snappy")  # type: ignore[assignment]
    try:
        writer = parquet.ParquetWriter(file, wide, **options)
    except pa.ArrowNotImplementedError as error:
        raise SrffError(
            f"Parquet cannot hold the type of a kept column ({error}); cast it to another"
        ) from None
    with writer:
        for table in chain([first], tables):
            writer.write_table(table.cast(wide))
            for name, categories in narrow.items():
                if len(categories) < _MANY_CATEGORIES:
                    categories.update(table[name].chunk(0).dictionary.to_pylist())
        schema = schema_for(declared, lambda name: len(narrow.get(name, ()))).serialize()
        writer.add_key_value_metadata({"ARROW:schema": base64.b64encode(schema)})


def _zarr_values(values: np.ndarray | Copy) -> np.ndarray:
    """Return the values as NumPy has them exactly: vectors as a matrix, other types as text."""
    if not isinstance(values, Copy):
        return values
    if values.column.dtype != JSON:
        return values.to_numpy(bool(values.missing.any()))
    import pyarrow as pa

    from srff_dask.io.arrow import arrow_cells

    array = values.to_arrow()
    item = getattr(array.type, "value_type", pa.null())
    is_exact = pa.types.is_floating(item) or (
        pa.types.is_integer(item) and not (array.null_count or array.flatten().null_count)
    )
    if is_exact and (cells := arrow_cells(array)).ndim > 1:
        return cells
    return np.array(_exact_texts(values), object)


def _write_zarr(path: str, blocks: Blocks) -> None:
    """Write an array for each column in a temporary folder, which then replaces `path`."""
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
                        f"column {name!r} has missing values, or changes its type; write .parquet"
                    )
                arrays[name].append(values)
        with warnings.catch_warnings(action="ignore"):  # zarr warns that v3 does not specify this.
            zarr.consolidate_metadata(new)
        sync_tree(new)
        if os.path.exists(path):
            patiently(os.replace, path, old)
        patiently(os.replace, new, path)
        sync_name(path)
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
