"""Reading a store's zarr.json files, and what to say of a damaged one."""

import json
from typing import Any

from srff_dask.errors import SrffError
from srff_dask.store.folder import Folder


def read_document(folder: Folder, key: str) -> dict[str, Any] | None:
    content = folder.read(key)
    if content is None:
        return None
    if (document := _parsed(content)) is None:
        raise damaged(folder, key)
    return document


def sound_document(folder: Folder, key: str) -> dict[str, Any]:
    """Empty if it is missing or damaged."""
    return _parsed(folder.read(key) or b"") or {}


def is_damaged(folder: Folder, key: str) -> bool:
    content = folder.read(key)
    return content is not None and _parsed(content) is None


def damaged(folder: Folder, key: str) -> SrffError:
    return SrffError(
        f"{key} in {folder.place} is missing or damaged; restore it, "
        "or write the store anew with overwrite=True (--overwrite)"
    )


def _parsed(content: bytes) -> dict[str, Any] | None:
    try:
        document = json.loads(content)
    except ValueError:
        return None
    is_sound = isinstance(document, dict) and isinstance(document.get("attributes", {}), dict)
    return document if is_sound else None
