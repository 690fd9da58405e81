"""Delta tables. Their log says which Parquet files count, and what their partitions hold."""

import json
import posixpath
import re
from base64 import b64encode
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from srff_dask.errors import SrffError, import_extra, tell
from srff_dask.io.listing import InputFile
from srff_dask.io.stored_file import Stamp, StoredFile, reading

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


def list_delta(folder: InputFile) -> list[InputFile]:
    """Return the latest version's files, oldest first, so that an append adds rows at the end."""
    deltalake = import_extra("deltalake", "delta", f"reading the Delta table {folder}")
    with reading(folder.root, f"the Delta table {folder}"):
        table = deltalake.DeltaTable(folder.location.address, storage_options=_settings(folder))
        _check_plain(table, folder)
        schema = b64encode(pa.schema(table.schema().to_arrow()).serialize()).decode()
        added = pa.table(table.get_add_actions(flatten=True))
        if not len(added):
            return []
        versions = _versions(folder) if len(added) > 1 else {}
        keys = {
            key: added[f"partition.{key}"].cast(pa.string()).to_pylist()
            for key in table.metadata().partition_columns
        }
    names = list(map(unquote, added["path"].to_pylist()))
    sizes, times = (added[name].to_pylist() for name in ("size_bytes", "modification_time"))
    if any(":/" in name or name.startswith("/") for name in names):
        raise SrffError(
            f"the Delta table {folder} is a clone, whose files lie elsewhere; export it as Parquet"
        )
    if len(names) > 1:
        tell(
            f"the {len(names):,} files of the Delta table {folder} are read in the order in which "
            "they were added; other tools may give the rows in another"
        )
    # Only files whose commits have left the log are ordered by their writers' clocks.
    order = sorted(
        range(len(names)), key=lambda i: (versions.get(names[i], -1), times[i], names[i])
    )
    # A table's files are never written again, so a name and a size identify one.
    return [
        replace(
            folder,
            path=f"{folder.path}/{names[i]}",
            stamp=Stamp(sizes[i]),
            name=posixpath.join(folder.name, names[i]),
            keys={key: values[i] for key, values in keys.items()},
            table_schema=schema,
        )
        for i in order
    ]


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
