"""Paths and URLs: one spelling for each place, and no credentials in what is shown."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from srff_dask.errors import SrffError, import_extra

_URL = re.compile(r"^([A-Za-z][A-Za-z0-9+.-]+)://")
_USER_INFO = re.compile(r"(?<=://)[^\s/]*@|(?<=://)[^\s/:@]+:(?!\d+/)[^\s@]*@")
_QUERY = re.compile(r"((?:://|url: |url=)[^\s?]*)\?[^\s'\"]*=[^\s'\"]*")
_SECRET_NAME = re.compile(r"key|secret|token|pass|credential|auth|signature", re.IGNORECASE)
_SECRET_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
# Shorter values occur in ordinary words, and blanking them would garble a message.
_SHORTEST_SECRET = 6
_EXTRAS = {"s3": ("s3fs", "s3"), "http": ("aiohttp", "http"), "https": ("aiohttp", "http")}


def redact(text: str, storage_options: Mapping[str, Any] | None = None) -> str:
    """The text without URL passwords, signed queries or the values of secret options."""
    secrets = [*_secrets(storage_options or {}), *map(os.environ.get, _SECRET_VARIABLES)]
    for secret in secrets:
        if secret and len(secret) >= _SHORTEST_SECRET:
            text = text.replace(secret, "***")
    return strip_url_credentials(text)


def strip_url_credentials(text: str) -> str:
    return _QUERY.sub(r"\1", _USER_INFO.sub("", text))


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and _SECRET_NAME.search(str(name)):
            yield value


@dataclass(frozen=True, repr=False)
class Location:
    """An absolute local path or a URL. It means the same place on every worker."""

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
        address = os.fsdecode(place).removeprefix("file://")
        if _URL.match(address):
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

    def filesystem(self) -> tuple[Any, str]:
        """The fsspec file system, and this place's path in it."""
        import fsspec

        if self.is_local:
            return fsspec.filesystem("file"), self.address
        if self.protocol in _EXTRAS:
            import_extra(*_EXTRAS[self.protocol], f"an {self.protocol}:// address")
        # Other processes write here too, so a remembered listing would be wrong.
        options = {"use_listings_cache": False, **self.storage_options}
        try:
            return fsspec.core.url_to_fs(self.address, **options)
        except (ImportError, ValueError, TypeError) as error:
            raise SrffError(f"cannot open {self}: {self.redact(str(error))}") from None

    def contains(self, other: "Location") -> bool:
        """Whether the other place is this one or lies inside it, links followed."""
        outer, inner = (
            os.path.realpath(place.address).replace(os.sep, "/")
            if place.is_local
            else place.address
            for place in (self, other)
        )
        return (inner + "/").startswith(outer.rstrip("/") + "/")

    def redact(self, text: str) -> str:
        return redact(text, self.storage_options)

    def __str__(self) -> str:
        return self.address if self.is_local else strip_url_credentials(self.address)

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"
