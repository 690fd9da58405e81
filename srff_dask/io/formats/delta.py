"""Delta tables. Their log says which Parquet files count, and what their partitions hold."""

import json
import re
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from srff_dask.errors import SrffError, import_extra, tell
from srff_dask.io.formats.parquet import open_parquet
from srff_dask.io.formats.row_groups import Wanted
from srff_dask.io.partitions import Partition
from srff_dask.io.stored_file import StoredFile, file_version, reading

_MISREAD = ("its Delta log, and so read deleted rows and no partition columns",)
_COMMIT = re.compile(r"/\d{20}\.json$")
# deltalake has its own client for S3, with other names for the settings of s3fs.
_S3_SETTINGS = {
    "key": "aws_access_key_id",
    "secret": "aws_secret_access_key",
    "token": "aws_session_token",
    "endpoint_url": "aws_endpoint_url",
    "region_name": "aws_region",
    "anon": "aws_skip_signature",
}


def open_delta(folder: StoredFile) -> list[Partition]:
    """The files of the latest version, oldest first, so that an append adds rows at the end."""
    deltalake = import_extra("deltalake", "delta", f"reading the Delta table {folder}")
    with reading(folder.root, f"the Delta table {folder}"):
        settings = _settings(folder)
        table = deltalake.DeltaTable(folder.location.address, storage_options=settings)
        _check_plain(table, folder)
        schema = pa.schema(table.schema().to_arrow())
        added = pa.table(table.get_add_actions(flatten=True))
        versions = _versions(folder) if len(added) > 1 else {}
    if not len(added):
        return []
    # Only files whose commits have left the log are ordered by their writers' clocks.
    order = [versions.get(unquote(path), -1) for path in added["path"].to_pylist()]
    added = added.append_column("srff_version", [order])
    added = added.sort_by(
        [(key, "ascending") for key in ("srff_version", "modification_time", "path")]
    )
    if len(added) > 1:
        tell(
            f"the {len(added):,} files of the Delta table {folder} are read in the order in which "
            "they were added; other tools may give the rows in another"
        )
    # A column that was added to the table later is empty in the files from before.
    empty = {field.name: pa.nulls(1, field.type) for field in schema}
    keys = {
        key: added[f"partition.{key}"].combine_chunks()
        for key in table.metadata().partition_columns
    }
    # A type may have been widened since a file was written.
    numeric = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal
    types = {field.name: field.type for field in schema if any(f(field.type) for f in numeric)}
    opened = []
    for i, path in enumerate(added["path"].to_pylist()):
        file = _data_file(folder, unquote(path))
        constants = empty | {key: values.take([i]) for key, values in keys.items()}
        part = open_parquet(file, Wanted(constants=constants, order=schema.names, types=types))
        opened.append(replace(part, misread=_MISREAD))
    return opened


def _versions(folder: StoredFile) -> dict[str, int]:
    """The version that first added each file, of those that the log still holds."""
    filesystem, versions = folder.root.filesystem()[0], dict[str, int]()
    paths = filesystem.ls(f"{folder.path}/_delta_log", detail=False)
    for path in sorted(path for path in paths if _COMMIT.search(path)):
        for line in filesystem.cat_file(path).splitlines():
            if b'"add"' in line and (added := json.loads(line).get("add")):
                versions.setdefault(unquote(added["path"]), int(path[-25:-5]))
    return versions


def _settings(folder: StoredFile) -> dict[str, str] | None:
    """For S3, the keys and the address that s3fs has settled on, profiles and all."""
    options = folder.root.storage_options
    given = {**options.get("client_kwargs", {}), **options}
    if folder.root.protocol in ("s3", "s3a") and not given.get("anon"):
        from fsspec.asyn import sync

        filesystem = folder.root.filesystem()[0]
        client = filesystem.connect()
        given.setdefault("region_name", client.meta.region_name)
        if not client.meta.endpoint_url.endswith(".amazonaws.com"):
            given.setdefault("endpoint_url", client.meta.endpoint_url)
        if not given.get("key") and (
            found := sync(filesystem.loop, filesystem.session.get_credentials)
        ):
            keys = sync(filesystem.loop, found.get_frozen_credentials)
            given |= {"key": keys.access_key, "secret": keys.secret_key, "token": keys.token}
    settings = {ours: str(given[name]) for name, ours in _S3_SETTINGS.items() if given.get(name)}
    if settings.get("aws_endpoint_url", "").startswith("http://"):
        settings["aws_allow_http"] = "true"
    return settings or None


def _check_plain(table: Any, folder: StoredFile) -> None:
    """Refuse a table whose files do not hold just its rows under its names."""
    mapping = table.metadata().configuration.get("delta.columnMapping.mode", "none")
    if mapping != "none":
        raise SrffError(
            f"the Delta table {folder} uses column mapping, which is not read; export it as Parquet"
        )
    if "deletionVectors" in (table.protocol().reader_features or ()) and len(
        pa.table(table.deletion_vectors())
    ):
        raise SrffError(
            f"the Delta table {folder} marks deleted rows with deletion vectors, which are not "
            "read; apply them with REORG TABLE ... APPLY (PURGE), or export it as Parquet"
        )


def _data_file(folder: StoredFile, path: str) -> StoredFile:
    if ":/" in path or path.startswith("/"):
        raise SrffError(
            f"the Delta table {folder} is a clone, whose files lie elsewhere; export it as Parquet"
        )
    file = StoredFile(folder.root, f"{folder.path}/{path}")
    with reading(folder.root, f"{file}, which the Delta log lists"):
        return replace(file, version=file_version(folder.root.filesystem()[0].info(file.path)))
