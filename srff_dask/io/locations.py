"""This module gives each path and URL one spelling, and keeps credentials out of messages."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from srff_dask.errors import SrffError, import_extra
from srff_dask.io.outages import make_patient

_URL = re.compile(r"^([A-Za-z][A-Za-z0-9+.-]+)://")
_OWN_DISK = re.compile(r"(file|local)://", re.IGNORECASE)
# These protocols of fsspec wrap another file system.
_WRAPPERS = "zip", "tar", "libarchive", "dir", "reference", "simplecache", "filecache", "blockcache"
# This matches the "user:password@" of a URL, also if the password has a slash in it.
_USER_INFO = re.compile(r"(?<=://)[^\s/]*@|(?<=://)[^\s/:@]+:(?!\d+/)[^\s@]*@")
# Azure writes container@account, which looks like a user's name and is none.
_AZURE_CONTAINER = re.compile(r"(?i)\b(abfss?|wasbs?|az)://[\w$-]+@")
_QUERY = re.compile(r"((?:://|url: |url=)[^\s?]*)\?[^\s'\"]*=[^\s'\"]*")
_SECRET_NAME = re.compile(
    r"key|secret|token|pass|credential|auth|signature|connection", re.IGNORECASE
)
_SECRET_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
# Shorter values occur in ordinary words, and blanking them would garble a message.
_SHORTEST_SECRET = 6
# These are the module that each protocol needs, and the extra that installs it.
_EXTRAS = {"s3": ("s3fs", "s3"), "http": ("aiohttp", "http"), "https": ("aiohttp", "http")}


def redact(text: str, storage_options: Mapping[str, Any] | None = None) -> str:
    """Return the text without URL passwords, signed queries or the values of secret options."""
    secrets = [*_secrets(storage_options or {}), *map(os.environ.get, _SECRET_VARIABLES)]
    for secret in secrets:
        if secret and len(secret) >= _SHORTEST_SECRET:
            text = text.replace(secret, "***")
    return strip_url_credentials(text)


def strip_url_credentials(text: str) -> str:
    """Return the text without the "user:password@" and the query of any URL in it."""
    containers = {found.end() for found in _AZURE_CONTAINER.finditer(text)}
    return _QUERY.sub(r"\1", _USER_INFO.sub(lambda m: m[0] * (m.end() in containers), text))


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and _SECRET_NAME.search(str(name)):
            yield value


def _path_in(url: str) -> str:
    """Return the local path for the part of a URL after file://.

    Escapes such as %20 are decoded, unless a file or folder has that very name.
    """
    path = re.sub(r"^localhost(?=/)", "", url)
    if os.name == "nt":
        path = re.sub(r"^/(?=[A-Za-z]:)", "", path)
    decoded = unquote(path, errors="surrogateescape")
    escaped = [step for step in _upwards(path) if unquote(step.name) != step.name]
    return path if escaped and os.path.lexists(escaped[0]) else decoded


def _upwards(path: str) -> list[Path]:
    return [Path(path), *Path(path).parents]


def _identity(path: str | Path) -> tuple[int, int] | None:
    """Return a path's device and inode numbers, or None if it has none."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    # Some network drives number every file 0.
    return (status.st_dev, status.st_ino) if status.st_ino else None


@dataclass(frozen=True, repr=False)
class Location:
    """A `Location` is an absolute local path or a URL, which means the same on every worker."""

    address: str
    storage_options: Mapping[str, Any] = field(default_factory=dict, compare=False)

    @classmethod
    def parse(cls, place: Any, storage_options: Mapping[str, Any] | None = None) -> "Location":
        if isinstance(place, Location):
            return place
        if type(place).__name__ == "LocalStore":  # zarr's, which is slow to import
            place = place.root
        if not isinstance(place, str | os.PathLike) or os.fspath(place) in ("", "file://"):
            shown = repr(place) if isinstance(place, str) else f"a {type(place).__name__}"
            raise SrffError(f"expected a path or a URL; got {shown}")
        address = os.fsdecode(place)
        if own_disk := _OWN_DISK.match(address):
            address = _path_in(address[own_disk.end() :])
        if found := _URL.match(address):
            if found[1].lower() in _WRAPPERS and ("::" in address or not storage_options):
                raise SrffError(
                    f"{found[0]} wraps another address, which is not followed; give the address "
                    "of the file or the archive itself"
                )
            return cls(address.rstrip("/"), dict(storage_options or {}))
        if re.match(r"\w+::.*://", address):
            raise SrffError(f"{redact(address)} is a chain of URLs; give the last one alone")
        if re.match(r"(s3|gs|https?):/", address):
            raise SrffError(
                f"{redact(address)} looks like a URL that lost a slash; "
                "pass URLs as strings, since pathlib mangles them"
            )
        return cls(os.path.abspath(os.path.expanduser(address)))

    @property
    def protocol(self) -> str:
        match = _URL.match(self.address)
        return match[1].lower() if match else "file"

    @property
    def is_local(self) -> bool:
        return self.protocol == "file"

    @property
    def is_web(self) -> bool:
        return self.protocol in ("http", "https")

    def at(self, path: str) -> "Location":
        """Return the location of another path in the same file system.

        The address keeps what fsspec's paths leave out, such as the account of an Azure container.
        """
        if self.is_local or "://" in path:
            return Location(path, self.storage_options)
        host, slash, below = self.address.partition("://")[2].partition("/")
        own = self.filesystem()[1].rstrip("/")
        top = own.removesuffix(slash + below)
        is_below = own.endswith(below) and (path + "/").startswith(top + "/")
        address = host + path[len(top) :] if is_below else path
        return Location(f"{self.protocol}://{address}", self.storage_options)

    @property
    def server(self) -> str:
        """Return a name that two places share if their requests go to the same service."""
        options = {**self.storage_options, **self.storage_options.get("client_kwargs", {})}
        return f"{self.protocol} {options.get('endpoint_url') or os.getenv('AWS_ENDPOINT_URL')}"

    def filesystem(self) -> tuple[Any, str]:
        """Return the fsspec file system, and this place's path in it."""
        import fsspec

        if self.is_local:
            return fsspec.filesystem("file"), self.address
        if self.protocol in _EXTRAS:
            import_extra(*_EXTRAS[self.protocol], f"an {self.protocol}:// address")
        # Other processes write here too, so a remembered listing would be wrong.
        options = {"use_listings_cache": False, **self.storage_options}
        if self.is_web:
            # A range of a compressed reply is no range of the file.
            options["headers"] = {"Accept-Encoding": "identity", **options.get("headers", {})}
        try:
            filesystem, path = fsspec.core.url_to_fs(self.address, **options)
        except (ImportError, ValueError, TypeError) as error:
            raise SrffError(f"cannot open {self}: {self.redact(str(error))}") from None
        if hasattr(filesystem, "_call_s3"):
            make_patient(filesystem, self.server)
        return filesystem, path

    def contains(self, other: "Location") -> bool:
        """Return whether the other place is this one or lies inside it, links followed."""
        outer, inner = (
            os.path.realpath(place.address).replace(os.sep, "/")
            if place.is_local
            else place.address
            for place in (self, other)
        )
        if (inner + "/").startswith(outer.rstrip("/") + "/"):
            return True
        # A volume that ignores letter case, or is mounted twice, has several names for a folder.
        identity = _identity(outer) if self.is_local and other.is_local else None
        return identity is not None and identity in map(_identity, _upwards(inner))

    def redact(self, text: str) -> str:
        return redact(text, self.storage_options)

    def __str__(self) -> str:
        return self.address if self.is_local else strip_url_credentials(self.address)

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"
