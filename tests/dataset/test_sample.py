import dask.array as da
import numpy as np
import pytest

from srff_dask.dataset.rows import as_rows
from srff_dask.dataset.sample import draw_sample, hold_out


def numbered(n_rows, chunk):
    return da.arange(n_rows, chunks=chunk, dtype=np.float64)[:, None]


@pytest.mark.parametrize("n_rows", [1, 999, 1000, 1001, 50_000, 3_000_000])
def test_the_sample_is_spread_evenly_whatever_the_chunks(n_rows):
    first, second = (
        draw_sample(as_rows(numbered(n_rows, 1 + n_rows // blocks)), 1000, 3) for blocks in (1, 17)
    )
    numbers = first.row_numbers
    assert np.array_equal(numbers, second.row_numbers)
    assert np.array_equal(second.block[:, 0], numbers)
    assert len(numbers) == min(n_rows, 1000)
    assert (np.diff(numbers) > 0).all()
    counts = np.histogram(numbers, 4, (0, n_rows))[0]
    assert np.ptp(counts) <= 10


def test_a_period_in_the_rows_does_not_fool_it():
    numbers = draw_sample(as_rows(numbered(10_000, 10_000)), 1000, 0).row_numbers
    assert np.bincount(numbers % 10).min() > 60


def test_a_huge_input_is_not_read_whole():
    read = []

    def note(block):
        read.append(len(block))
        return block

    X = numbered(20_000_000, 10_000).map_blocks(note, meta=np.empty((0, 0)))
    draw_sample(as_rows(X), 8192, 0)
    assert 0 < sum(read) < 2_000_000


def test_a_run_is_held_out_whole():
    sample = draw_sample(as_rows(numbered(1_000_000, 100_000)), 4096, 0)
    kept, held = hold_out(sample, 512, np.random.default_rng(0))
    assert sorted([*kept, *held]) == list(range(4096))
    assert len(held) == 512
    assert not set(sample.runs[kept]) & set(sample.runs[held])
