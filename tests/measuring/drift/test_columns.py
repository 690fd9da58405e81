import numpy as np
import pytest
import scipy.sparse

from srff_dask.measuring.drift.columns import bins_for, column_scores
from tests.support import normal_rows

RNG = np.random.default_rng(0)
X, Y = normal_rows(3000, 12, seed=1), normal_rows(2000, 12, seed=2)
CHANGES = {
    "mean": Y[:, 5] + 0.2,
    "spread": Y[:, 5] * 1.25,
    "flat": RNG.uniform(-(3**0.5), 3**0.5, 2000),
    "two humps": 0.9 * RNG.choice([-1, 1], 2000) + 0.19**0.5 * Y[:, 5],
    "skew": RNG.exponential(size=2000) - 1,
    "stuck at zero": np.where(RNG.random(2000) < 0.2, 0, Y[:, 5]),
}


def scores(x, y):
    bins = bins_for(np.vstack([x, y]))
    return column_scores(bins.tally(x), bins.tally(y))


@pytest.mark.parametrize("change", CHANGES)
def test_the_changed_column_leads_whatever_the_units(change):
    changed, units = Y.copy(), np.geomspace(1e-9, 1e9, 12)
    changed[:, 5] = CHANGES[change]
    found = scores(X, changed)
    assert found[5] > 1.5 * np.delete(found, 5).max()
    np.testing.assert_allclose(scores(np.exp(X) * units, np.exp(changed) * units), found)


def test_a_score_is_the_shift_of_a_normal_mean():
    shifts = np.array([0.05, 0.2, 1.0])
    found = scores(normal_rows(200_000, 3, seed=1), normal_rows(200_000, 3, seed=2) + shifts)
    np.testing.assert_allclose(found, shifts, rtol=0.1, atol=0.005)


@pytest.mark.parametrize("stranger", [-1.0, 1.0])
def test_a_value_that_the_sample_missed_has_a_bin_of_its_own(stranger):
    zeros = np.zeros((1000, 1))
    bins, changed = bins_for(zeros), np.where(np.arange(1000)[:, None] < 50, stranger, zeros)
    assert column_scores(bins.tally(zeros), bins.tally(changed))[0] > 0.1


def test_a_tally_is_the_histogram_and_the_moments_of_dense_or_sparse_rows():
    rows = np.where(RNG.random(X.shape) < np.linspace(0, 1, 12), X + np.linspace(-3, 3, 12), 0)
    for form in (np.asarray, scipy.sparse.csr_array):
        bins = bins_for(form(rows[:500]))
        np.testing.assert_array_equal(bins.edges, bins_for(rows[:500]).edges)
        tally = bins.tally(form(rows))
        for edges, counts, column in zip(bins.edges, tally.counts, rows.T, strict=True):
            assert counts.tolist() == np.bincount(edges.searchsorted(column), minlength=33).tolist()
        np.testing.assert_allclose(bins.mean_and_std(tally), [rows.mean(axis=0), rows.std(axis=0)])
