"""Short ways to open and read an input."""

import dask

from srff_dask import open_input
from srff_dask.dataset.rows import as_rows
from srff_dask.io.blocks import is_sparse, stack
from srff_dask.preprocessing.encoding import Encoding


def taking(*names):
    """The encoding of a rule that was fitted on these columns of plain numbers."""
    return Encoding(len(names), names)


def opened(place, *, match=None, **options):
    """No block is kept, so each is read from the file when it is computed."""
    return as_rows(open_input(place, **options).open(match), encoding=match and taking(*match))


def values(rows):
    """Every row, read last block first, after checking that each block has its declared shape."""
    blocks = dask.compute(*rows.array.to_delayed().ravel()[::-1], scheduler="sync")[::-1]
    assert [block.shape for block in blocks] == [(n, rows.n_columns) for n in rows.array.chunks[0]]
    assert {block.dtype for block in blocks} == {rows.array.dtype}
    whole = stack(blocks)
    return whole.toarray() if is_sparse(whole) else whole


def read(place, **options):
    return values(opened(place, **options))
