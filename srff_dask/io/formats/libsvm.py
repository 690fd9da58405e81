"""This module reads libsvm and svmlight files with scikit-learn. An index is its column's name."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from srff_dask.errors import BadRowError, SrffError, import_extra, tell
from srff_dask.io.source import BLOCK_BYTES, Partition, ReadRequest
from srff_dask.io.stored_file import READ_AHEAD_BYTES, StoredFile

LABEL = "label"
# A higher index is refused, since every column up to it gets a name, even if no line uses it.
_HIGHEST_INDEX = 2_000_000
_FLOAT64 = np.dtype(np.float64)


def open_libsvm(file: StoredFile, request: ReadRequest) -> Partition:
    """Return the file's rows. Its columns are settled by `with_all_indices`."""
    spans, sizes, found = _scan(file)
    reader = _LibsvmReader(file, range(min([1, *found]), max([0, *found]) + 1), has_label=False)
    return Partition(reader, spans, sizes, len(reader.indices), _FLOAT64, is_sparse=True)


def with_all_indices(parts: Sequence[Partition], request: ReadRequest) -> list[Partition]:
    """Give each file the columns of all, and any that are asked for, since zeros are not written.

    The label is a column only if it is asked for.
    """
    readers: list[Any] = [part.read for part in parts]
    named = [int(n) for n in request.asked if n.isdecimal() and int(n) <= _HIGHEST_INDEX]
    lowest = min(*named, *(reader.indices.start for reader in readers), 1)
    indices = range(lowest, max(*named, *(reader.indices.stop - 1 for reader in readers), 0) + 1)
    has_label = LABEL in request.asked
    if not (has_label or named):
        tell(f"the first number of each line of {parts[0].source} is a label, and is left out")
    names = (*[LABEL] * has_label, *map(str, indices))
    return [
        replace(
            part, read=_LibsvmReader(r.file, indices, has_label), n_columns=len(names), names=names
        )
        for part, r in zip(parts, readers, strict=True)
    ]


def _scan(file: StoredFile) -> tuple[list[tuple[int, int, int]], list[int], list[int]]:
    """Parse the whole file once, and return three lists about its blocks.

    They hold each block's (offset, bytes, first line), each block's number of rows, and the lowest
    and highest column index of every block that has values.
    """
    spans, sizes, indices, start, line = [], [], [], 0, 1
    with file.unchanged(), file.open(read_ahead=READ_AHEAD_BYTES) as stream:
        while text := stream.read(BLOCK_BYTES) + stream.readline():
            matrix, _ = _parsed(text, str(file), line, needs_label=False)
            if matrix.shape[0]:
                spans.append((start, len(text), line))
                sizes.append(matrix.shape[0])
            if matrix.nnz:
                indices += [int(matrix.indices.min()), int(matrix.indices.max())]
            start, line = start + len(text), line + text.count(b"\n")
    if max(indices, default=0) > _HIGHEST_INDEX:
        raise SrffError(
            f"{file} has the index {max(indices):,}, above the limit of {_HIGHEST_INDEX:,}; "
            "save the matrix with scipy.sparse.save_npz"
        )
    return spans, sizes, indices


def _parsed(text: bytes, source: str, line: int, needs_label: bool) -> tuple[Any, Any]:
    """Return the matrix and the labels of these lines, or name the first line that is faulty."""
    load = import_extra("sklearn.datasets", "sklearn", "reading libsvm").load_svmlight_file
    text = text.removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    try:
        return load(io.BytesIO(text), zero_based=True, multilabel=not needs_label)
    except (ValueError, OverflowError, IndexError) as error:
        lines = text.removesuffix(b"\n").split(b"\n")
        # Bisect to find the line: the call for the half that has the fault raises.
        if len(lines) > 1:
            half = len(lines) // 2
            _parsed(b"\n".join(lines[:half]), source, line, needs_label)
            _parsed(b"\n".join(lines[half:]), source, line + half, needs_label)
        raise BadRowError(
            f"{source}, line {line} is not 'label index:value ...' with rising indices "
            f"({str(error)[:80]}); mend or remove it"
        ) from None


@dataclass(frozen=True)
class _LibsvmReader:
    """This reader returns a block as CSR, with a column for each index, after any label."""

    file: StoredFile
    indices: range
    has_label: bool

    def __call__(self, start: int, size: int, line: int) -> Any:
        with self.file.unchanged(), self.file.open() as stream:
            stream.seek(start)
            found, labels = _parsed(stream.read(size), str(self.file), line, self.has_label)
        arrays = found.data, found.indices - self.indices.start, found.indptr
        matrix = scipy.sparse.csr_array(arrays, shape=(found.shape[0], len(self.indices)))
        if not self.has_label:
            return matrix
        return scipy.sparse.hstack([scipy.sparse.csr_array(labels[:, None]), matrix], format="csr")
