"""This module lists a Delta table's Parquet files and partition values, as its log has them."""

import json
import os
import posixpath
import re
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from srff_dask.errors import SrffError, import_extra, tell
from srff_dask.io.formats import DELTA_LOG
from srff_dask.io.listing import InputFile
from srff_dask.io.locations import Location
from srff_dask.io.stored_file import OPENED_AT_ONCE, Stamp, StoredFile, reading

_COMMIT = re.compile(r"/\d{20}\.json$")
# deltalake has clients of its own, with other names for the settings of s3fs, adlfs and gcsfs.
_S3_SETTINGS = {
    "key": "aws_access_key_id",
    "secret": "aws_secret_access_key",
    "token": "aws_session_token",
    "endpoint_url": "aws_endpoint_url",
    "region_name": "aws_region",
    "anon": "aws_skip_signature",
}
_AZURE_SETTINGS = {
    **dict.fromkeys(("account_name", "AccountName"), "azure_storage_account_name"),
    **dict.fromkeys(("account_key", "AccountKey"), "azure_storage_account_key"),
    **dict.fromkeys(("sas_token", "SharedAccessSignature"), "azure_storage_sas_key"),
    **{name: f"azure_storage_{name}" for name in ("client_id", "client_secret", "tenant_id")},
    "BlobEndpoint": "azure_storage_endpoint",
    "anon": "azure_skip_signature",
}
# An option with one of these prefixes is deltalake's own.
_OWN_PREFIXES = ("aws_", "azure_", "google_")


def list_delta(folder: InputFile) -> tuple[str, list[InputFile]]:
    """Return the table's id, and the files of its latest version.

    The oldest file comes first, so that an append adds rows at the end.
    """
    deltalake = import_extra("deltalake", "delta", f"reading the Delta table {folder}")
    with reading(folder.root, f"the Delta table {folder}"):
        table = deltalake.DeltaTable(
            folder.location.address, storage_options=_settings(folder.root)
        )
        _check_plain(table, folder)
        schema = b64encode(pa.schema(table.schema().to_arrow()).serialize()).decode()
        added = pa.table(table.get_add_actions(flatten=True))
        table_id = str(table.metadata().id)
        if not len(added):
            return table_id, []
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
    return table_id, [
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
    """Return the version that first added each file, of those that the log still holds."""
    filesystem, versions = folder.root.filesystem()[0], dict[str, int]()
    paths = sorted(
        filter(_COMMIT.search, filesystem.ls(f"{folder.path}/{DELTA_LOG}", detail=False))
    )
    with ThreadPoolExecutor(1 if folder.root.is_local else OPENED_AT_ONCE) as pool:
        for version, added in enumerate(pool.map(partial(_added, filesystem), paths)):
            for name in added:
                versions.setdefault(name, version)
    return versions


def _added(filesystem: Any, commit: str) -> list[str]:
    """Return the names of the files that one commit added."""
    lines = (line for line in filesystem.cat_file(commit).splitlines() if b'"add"' in line)
    return [unquote(action["add"]["path"]) for action in map(json.loads, lines) if "add" in action]


def _settings(place: Location) -> dict[str, str] | None:
    """Return fsspec's storage options under deltalake's names. Its own options pass unchanged."""
    options = place.storage_options
    given, names = {**options.get("client_kwargs", {}), **options}, dict[str, str]()
    if place.protocol in ("s3", "s3a"):
        given, names = given if given.get("anon") else _as_s3fs_found(place, given), _S3_SETTINGS
    elif place.protocol in ("az", "abfs", "abfss", "adl"):
        pairs = (pair.partition("=") for pair in given.get("connection_string", "").split(";"))
        given, names = {name: value for name, _, value in pairs} | given, _AZURE_SETTINGS
    elif place.protocol in ("gs", "gcs"):
        given |= _google_settings(given.get("token"))
    settings = {theirs: str(given[ours]) for ours, theirs in names.items() if given.get(ours)}
    settings |= {
        name: str(value) for name, value in given.items() if name.startswith(_OWN_PREFIXES)
    }
    if any("endpoint" in name and value.startswith("http://") for name, value in settings.items()):
        settings["aws_allow_http" if names is _S3_SETTINGS else "allow_http"] = "true"
    return settings or None


def _as_s3fs_found(place: Location, given: dict[str, Any]) -> dict[str, Any]:
    """Return the options with the keys and the address that s3fs found, also in a profile."""
    from fsspec.asyn import sync

    filesystem = place.filesystem()[0]
    client = filesystem.connect().meta
    found = {"region_name": client.region_name}
    if not client.endpoint_url.endswith(".amazonaws.com"):
        found["endpoint_url"] = client.endpoint_url
    if not given.get("key") and (held := sync(filesystem.loop, filesystem.session.get_credentials)):
        keys = sync(filesystem.loop, held.get_frozen_credentials)
        given = given | {"key": keys.access_key, "secret": keys.secret_key, "token": keys.token}
    return found | given


def _google_settings(token: Any) -> dict[str, str]:
    """Return deltalake's option for gcsfs's `token`, which is a key, a key's file, or "anon"."""
    if isinstance(token, dict):
        return {"google_service_account_key": json.dumps(token)}
    if token == "anon":
        return {"google_skip_signature": "true"}
    is_file = isinstance(token, str) and os.path.isfile(token)
    return {"google_application_credentials": token} if is_file else {}


def _check_plain(table: Any, folder: StoredFile) -> None:
    """Refuse a table whose files cannot be read as they are: with mapped names or deleted rows."""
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
