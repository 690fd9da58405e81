import numpy as np
import pytest
import scipy.stats

from srff_dask.drift import kernel
from srff_dask.drift.kernel import RandomGroups, permuted_labels


@pytest.mark.parametrize("n_marked", [2, 1111, 2048])
def test_each_permutation_labels_the_same_number_of_rows(n_marked):
    labels = np.vstack([*permuted_labels(4096, n_marked, 7, 3)])
    assert labels.shape == (4096, 7) and (labels.sum(axis=0) == n_marked).all()


@pytest.mark.parametrize("tile_rows", [1, 2, 3, 8])
def test_every_choice_of_rows_is_equally_likely(monkeypatch, tile_rows):
    monkeypatch.setattr(kernel, "_FEWEST_TILE_ROWS", 1)
    monkeypatch.setattr(kernel, "_MOST_TILE_ROWS", tile_rows)
    choices = 2 ** np.arange(8) @ np.vstack([*permuted_labels(8, 3, 56_000, 0)])
    counts = np.unique(choices, return_counts=True)[1]
    assert len(counts) == 56
    assert scipy.stats.chisquare(counts).pvalue > 1e-3


def test_groups_are_dealt_evenly_and_at_random_from_any_row_on():
    groups = RandomGroups(10_007, 100, (0, 1))
    owners = groups.of_rows(0, 10_007)
    assert np.bincount(owners).tolist() == [100] * 100 + [7]
    np.testing.assert_array_equal(groups.of_rows(5000, 6000), owners[5000:6000])
    means = np.bincount(owners, np.arange(10_007))[:-1] / 100
    assert means.std() == pytest.approx(10_007 / 12**0.5 / 10, rel=0.2)
