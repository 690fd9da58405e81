"""Short ways to open and read an input."""

import dask

from srff_dask.io.blocks import is_sparse, stack
from srff_dask.io.files import open_input
from srff_dask.io.locations import Location
from srff_dask.io.options import InputOptions


def opened(place, *, storage_options=None, match=None, **options):
    location = Location.parse(place, storage_options)
    return open_input(location, InputOptions(**options), columns=match)


def values(rows):
    """Every row, read last block first, after checking that each block has its declared shape."""
    blocks = dask.compute(*rows.array.to_delayed().ravel()[::-1], scheduler="sync")[::-1]
    assert [block.shape for block in blocks] == [(n, rows.n_columns) for n in rows.array.chunks[0]]
    assert {block.dtype for block in blocks} == {rows.array.dtype}
    whole = stack(blocks)
    return whole.toarray() if is_sparse(whole) else whole


def read(place, **options):
    return values(opened(place, **options))
