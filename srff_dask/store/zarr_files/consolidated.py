"""A copy of every member's metadata in the root, so that xarray opens the store quietly.

Only a complete store has one. The write that marks it unfinished drops the copy, so no run leaves
it stale.
"""

from collections.abc import Mapping
from typing import Any

from srff_dask.store.folder import Folder
from srff_dask.store.layout import CHUNKS, ROOT
from srff_dask.store.zarr_files.documents import sound_document

CONSOLIDATED = "consolidated_metadata"


def consolidated(folder: Folder) -> dict[str, Any]:
    """Members that the user has added are in it too: zarr would not see them otherwise."""
    members: dict[str, Any] = {}
    keys = [key for key, _ in folder.files(but=CHUNKS) if key.endswith(f"/{ROOT}")]
    for path in sorted(key.rpartition("/")[0] for key in keys):
        parent = path.rpartition("/")[0]
        if parent and members.get(parent, {}).get("node_type") != "group":
            continue
        document = sound_document(folder, f"{path}/{ROOT}")
        if document.get("node_type") == "group":
            members[path] = document | {CONSOLIDATED: _inline({})}
        elif document.get("node_type") == "array":
            members[path] = document
    return _inline(members)


def is_consolidated(folder: Folder) -> bool:
    return sound_document(folder, ROOT).get(CONSOLIDATED) == consolidated(folder)


def _inline(members: Mapping[str, Any]) -> dict[str, Any]:
    return {"kind": "inline", "must_understand": False, "metadata": members}
