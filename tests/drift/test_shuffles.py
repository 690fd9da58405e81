from itertools import pairwise

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from srff_dask.drift import sums
from srff_dask.drift.sums import Shuffles


def marks(shuffled, start, stop):
    return np.vstack([piece.copy() for piece in shuffled.marks(start, stop)])


@given(n_marked=st.integers(2, 2500), cuts=st.sets(st.integers(1, 4999), max_size=4))
def test_any_stretches_join_into_the_same_relabellings(n_marked, cuts):
    shuffled, edges = Shuffles(5000, n_marked, 7, 3), [0, *sorted(cuts), 5000]
    whole = marks(shuffled, 0, 5000)
    assert (whole.sum(axis=0) == n_marked).all()
    pieces = [marks(shuffled, *span) for span in pairwise(edges)]
    np.testing.assert_array_equal(np.vstack(pieces), whole)


@pytest.mark.parametrize("tile_rows", [1, 2, 3, 8])
def test_every_choice_of_rows_is_equally_likely(monkeypatch, tile_rows):
    monkeypatch.setattr(sums, "_FEWEST_TILE_ROWS", 1)
    monkeypatch.setattr(sums, "_MOST_TILE_ROWS", tile_rows)
    choices = 2 ** np.arange(8) @ marks(Shuffles(8, 3, 56_000, 0), 0, 8)
    counts = np.unique(choices, return_counts=True)[1]
    assert len(counts) == 56
    assert scipy.stats.chisquare(counts).pvalue > 1e-3


def test_the_end_of_the_longest_input_is_made_without_the_rest():
    n_rows = sums.MOST_ROWS
    last = marks(Shuffles(n_rows, n_rows // 4, 99, 0), n_rows - 2000, n_rows)
    assert last.mean() == pytest.approx(0.25, abs=0.005)
