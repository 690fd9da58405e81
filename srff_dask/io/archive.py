"""An archive keeps named arrays and plain metadata in one .npz file, with no pickle."""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from tokenize import TokenError
from typing import Any

import numpy as np
import xxhash

from srff_dask.errors import SrffError
from srff_dask.io.disk import replacing, sync_name
from srff_dask.io.locations import Location

# zipfile, zlib and NumPy's parser of headers raise these errors for a flipped byte.
_DAMAGE = (
    ValueError,
    KeyError,
    TypeError,
    EOFError,
    RuntimeError,
    SyntaxError,
    TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


def write_archive(place: Location, metadata: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write the file whole or not at all, locally or at a URL."""
    content = io.BytesIO()
    np.savez(content, metadata=np.array(json.dumps(metadata)), **arrays)
    if not place.is_local:
        filesystem, path = place.filesystem()
        try:
            filesystem.pipe_file(path, content.getvalue())
        except (OSError, NotImplementedError) as error:
            raise SrffError(
                f"cannot write {place}: {place.redact(repr(error))}; "
                "check the address and storage_options"
            ) from None
        return
    try:
        with replacing(place.address) as file:
            file.write(content.getbuffer())
        sync_name(place.address)
    except OSError as error:
        raise SrffError(
            f"cannot write {place}: {error.strerror}; name a file in a folder that you can write to"
        ) from None


def read_archive(
    place: Location, what: str, remedy: str
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the metadata and the arrays.

    For messages, `what` was saved there, such as "rule", and `remedy` says what to name instead.
    """
    filesystem, path = place.filesystem()
    try:
        # The file is fetched whole, since a web server that compresses its replies sends no parts.
        with np.lib.npyio.NpzFile(io.BytesIO(filesystem.cat_file(path))) as archive:
            arrays = dict(archive)
        return json.loads(arrays.pop("metadata").item()), arrays
    except FileNotFoundError:
        raise SrffError(f"there is no {what} at {place}; {remedy}") from None
    except OSError as error:
        cause = place.redact(error.strerror or str(error))
        raise SrffError(f"cannot read the {what} {place}: {cause}; {remedy}") from None
    except _DAMAGE:
        raise SrffError(f"{place} is not a saved {what}, or is damaged; {remedy}") from None


def sealed(metadata: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Return the metadata with a checksum of all that the file holds."""
    plain = json.loads(json.dumps({n: value for n, value in metadata.items() if n != "checksum"}))
    digest = xxhash.xxh3_128(json.dumps(plain, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode() + array.tobytes())
    return plain | {"checksum": digest.hexdigest()}


def check_seal(what: str, metadata: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """Refuse an archive whose metadata or arrays differ from the checksum that `sealed` added."""
    if metadata.get("checksum") != sealed(metadata, arrays)["checksum"]:
        raise SrffError(f"{what} is damaged: it fails its checksum; restore it")


def has_note(place: Location, name: str) -> bool:
    """Return whether this is an archive whose metadata has the key `name`. No array is read."""
    filesystem, path = place.filesystem()
    try:
        with filesystem.open(path, "rb") as file, np.lib.npyio.NpzFile(file) as archive:
            return name in json.loads(archive["metadata"].item())
    except (OSError, *_DAMAGE):
        return False
