import numpy as np
import pytest
import scipy.sparse

from srff_dask.drift.columns import bins_for, column_scores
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


def scores(x, y, sample=None):
    bins = bins_for(np.vstack([x, y]) if sample is None else sample)
    return column_scores(bins.tally(x)[0].counts, bins.tally(y)[0].counts)


@pytest.mark.parametrize("change", CHANGES)
def test_the_changed_column_leads_whatever_the_units(change):
    changed, units = Y.copy(), 10.0 ** np.arange(-11, 13, 2)
    changed[:, 5] = CHANGES[change]
    found = scores(X, changed)
    assert found[5] > 1.5 * np.delete(found, 5).max()
    np.testing.assert_allclose(scores(X * units, changed * units), found)
    # Edges lie between round numbers, which another transformation moves a little.
    assert scores(np.exp(X), np.exp(changed))[5] == pytest.approx(found[5], rel=0.1)


def test_a_score_is_the_shift_of_a_normal_mean():
    shifts = np.array([0.05, 0.2, 1.0])
    found = scores(normal_rows(200_000, 3, seed=1), normal_rows(200_000, 3, seed=2) + shifts)
    np.testing.assert_allclose(found, shifts, rtol=0.1, atol=0.005)


@pytest.mark.parametrize("stranger", [-1.0, 1.0])
def test_a_value_that_the_sample_missed_has_a_bin_of_its_own(stranger):
    zeros = np.zeros((1000, 1))
    changed = np.where(np.arange(1000)[:, None] < 50, stranger, zeros)
    assert scores(zeros, changed, zeros)[0] > 0.1


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_tally_is_the_histogram_of_dense_or_sparse_rows(form):
    rows = np.where(RNG.random(X.shape) < np.linspace(0, 1, 12), X + np.linspace(-3, 3, 12), 0)
    bins = bins_for(form(rows[:500]))
    tally, _ = bins.tally(form(rows))
    for edges, counts, sums, column in zip(
        bins.edges, tally.counts, tally.sums, rows.T, strict=True
    ):
        places = edges.searchsorted(column)
        assert counts.tolist() == np.bincount(places, minlength=len(counts)).tolist()
        np.testing.assert_allclose(sums, np.bincount(places, column, len(sums)), atol=1e-9)
