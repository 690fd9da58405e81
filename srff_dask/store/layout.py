"""This module says where everything lies in a store, and how features are cut into chunks."""

import re
from dataclasses import dataclass

import numpy as np

# This is the newest format that is read. A store is written in the oldest format that holds it.
FORMAT_VERSION = 4

ROOT = "zarr.json"
FEATURES = "features"
CHUNKS = "features/c"
RULE = "rule"
KEPT, MISSING_MARKS = "kept", "kept_gaps"
PARTITIONS = "partitions"
LEDGER = "ledger"
MANIFEST = "ledger/zarr.json"
# What follows exists only while a store is unfinished.
RECORD = "ledger/chunk."
REJECTED = "ledger/rejected."
PARTS = "ledger/parts"
INPUT = "ledger/input"
JOB = "ledger/job"
OUTCOME = "ledger/outcome."
PARTIAL = "ledger/partial."
LOCK = "ledger/lock"
LEASE = "ledger/lease."

CHECKSUM_BYTES = 4
# Among int8 features this stands for NaN: in padding, and wherever a chunk is missing.
INT8_FILL = -128
# This matches every key of a plain store, at the root or inside a partition's group.
_OWN_KEY = re.compile(
    r"partitions/zarr\.json|(partitions/[^/]+/)?("
    r"((features|ledger|rule)/)?zarr\.json|features/c/\d+/0"
    r"|kept(_gaps)?/(zarr\.json|[^/]+/(zarr\.json|c/\d+))"
    r"|rule/\w+/(zarr\.json|c(/0)*)"
    r"|ledger/(lock|parts|input|job|(chunk|rejected|outcome|partial|lease)\.[\w.]+))"
)
# Finder, Explorer, KDE, NFS, FUSE and mkfs leave these in any folder.
_CLUTTER = re.compile(
    r"\.DS_Store|\._.*|Thumbs\.db|[dD]esktop\.ini|\.directory|\.(nfs|fuse_hidden)[0-9a-f]+"
    r"|lost\+found"
)


def is_clutter(name: str) -> bool:
    """Return whether the operating system or a file manager made this file. It is left alone."""
    return _CLUTTER.fullmatch(name) is not None


def is_own_key(key: str) -> bool:
    """Return whether this key is one that a feature store's own files may have."""
    return _OWN_KEY.fullmatch(key) is not None


def chunk_key(index: int) -> str:
    return f"{CHUNKS}/{index}/0"


@dataclass(frozen=True)
class Layout:
    """A `Layout` gives the features' shape and dtype, and their chunks of whole rows."""

    n_rows: int
    n_features: int
    dtype: str
    chunk_rows: int
    compress: bool

    @property
    def n_chunks(self) -> int:
        return -(-self.n_rows // self.chunk_rows)

    @property
    def row_bytes(self) -> int:
        return self.n_features * np.dtype(self.dtype).itemsize

    @property
    def chunk_bytes(self) -> int:
        """Return the size of a chunk's file without compression. The last is padded to it."""
        return self.chunk_rows * self.row_bytes + CHECKSUM_BYTES

    def rows_in(self, index: int) -> int:
        """Return how many rows this chunk holds without its padding, which is 0 past the end."""
        return max(0, min(self.chunk_rows, self.n_rows - index * self.chunk_rows))
