import pickle
from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
from sklearn.gaussian_process.kernels import RBF, Matern, RationalQuadratic
from sklearn.metrics.pairwise import laplacian_kernel

from srff_dask import SrffError, make_rule
from srff_dask.drift.kernel import permuted_labels
from srff_dask.drift.mmd import mmd
from tests.support import dense_features, normal_rows

X, Y = normal_rows(130, 3, seed=1), normal_rows(70, 3, seed=2) * [1, 1.3, 1] + 0.2
POOLED, IS_X = np.vstack([X, Y]), np.arange(200) < 130
RULE = make_rule(3, 64, 1.5)
RULES = {
    "plain": RULE,
    "signed": replace(RULE, weights=RULE.weights * np.where(np.arange(32) == 3, -1, 1)),
    "compact": replace(RULE, projection=normal_rows(64, 9) / 3),
    "wide kernel": make_rule(3, 64, 300.0),
}


def from_gram(K, is_x, biased=False):
    xx, yy, xy = K[is_x][:, is_x], K[~is_x][:, ~is_x], K[is_x][:, ~is_x]
    if not biased:
        xx, yy = (part[~np.eye(len(part), dtype=bool)] for part in (xx, yy))
    return xx.mean() + yy.mean() - 2 * xy.mean()


def approximate_gram(rule, rows):
    Z = dense_features(rows, rule)
    Z = Z if rule.projection is None else Z @ rule.projection
    return (Z * rule.signs) @ Z.T


@pytest.mark.parametrize("biased", [False, True])
@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
def test_the_statistic_its_permutations_and_the_witness_follow_from_the_gram_matrix(rule, biased):
    found, K = (
        mmd(X, Y, rule, permutations=49, seed=4, biased=biased),
        approximate_gram(rule, POOLED),
    )
    assert found.mmd2 == pytest.approx(from_gram(K, IS_X, biased), rel=1e-8)
    (marks,) = permuted_labels(200, 70, 49, 4)
    permuted = np.array([from_gram(K, marked == 1, biased) for marked in marks.T])
    np.testing.assert_allclose(found.permuted, permuted, atol=1e-4 * permuted.std())
    assert found.joint_p_value == (1 + np.sum(permuted >= found.mmd2)) / 50
    witness = K[:, IS_X].mean(axis=1) - K[:, ~IS_X].mean(axis=1)
    np.testing.assert_allclose(found.witness(POOLED), witness, atol=1e-13)
    assert found.rule is rule and found.n_rows == (130, 70)


KERNELS = [
    ({}, RBF(1.5)),
    ({"kernel": "matern", "nu": 0.8}, Matern(1.5, nu=0.8)),
    ({"kernel": "rational-quadratic", "nu": 2}, RationalQuadratic(1.5, alpha=2)),
    ({"kernel": "laplacian"}, lambda rows: laplacian_kernel(rows, gamma=1 / 1.5)),
]


@pytest.mark.parametrize(("options", "kernel"), KERNELS, ids=lambda case: str(case)[:20])
def test_every_kernel_exactly_and_by_a_fitted_rule(options, kernel):
    K = kernel(POOLED)
    found = mmd(X, Y, sigma=1.5, permutations=0, **options)
    assert found.p_value is None
    assert found.mmd2 == pytest.approx(from_gram(K, IS_X), rel=0.1)
    for biased, rows in ((False, X), (True, scipy.sparse.csr_array(X))):
        exact = mmd(rows, Y, found.rule, exact=True, biased=biased, permutations=0)
        assert exact.mmd2 == pytest.approx(from_gram(K, IS_X, biased), rel=1e-9)


def test_the_exact_value_over_many_bands_of_offset_and_scaled_rows():
    rows, scale = normal_rows(1900, 2) * [1, 50], np.array([1.0, 50.0])
    blocks = da.from_array(rows[:1300] + 1e5, chunks=(170, 1)), rows[1300:] + 1e5
    found = mmd(*blocks, replace(make_rule(2, 16), scale=scale), exact=True, permutations=0)
    assert found.mmd2 == pytest.approx(
        from_gram(RBF(scale)(rows), np.arange(1900) < 1300), rel=1e-8
    )


def test_the_level_is_right_on_unequal_samples_in_small_blocks():
    rng, p_values = np.random.default_rng(0), []
    with dask.config.set(scheduler="sync"):
        for seed in range(200):
            rows = (
                da.from_array(rng.lognormal(size=(23, 3)), chunks=(9, 3)),
                rng.lognormal(size=(6, 3)),
            )
            p_values.append(mmd(*rows, RULE, permutations=19, seed=seed).joint_p_value)
    counts = np.bincount((np.rint(np.array(p_values) * 20).astype(int) - 1) // 4)
    assert scipy.stats.chisquare(counts).pvalue > 0.01


def test_ties_count_against_the_observed_statistic():
    same = np.full((40, 3), 1e4)
    found = mmd(same, same[:9])
    assert (found.p_value, found.size, set(found.columns.values())) == (1, 0, {0})
    # Of the 6 ways to split four rows in two pairs, 2 part them as they were given.
    assert mmd(X[:2], X[:2] + 3, RULE).joint_p_value == pytest.approx(1 / 3, abs=0.05)
    # With two distinct rows this is Fisher's exact test.
    a, b = (np.repeat(np.eye(3)[:2], counts, axis=0) for counts in ([14, 6], [9, 11]))
    expected = scipy.stats.fisher_exact([[14, 6], [9, 11]]).pvalue
    assert mmd(a, b, RULE, permutations=9999).joint_p_value == pytest.approx(expected, abs=0.015)


def test_chunks_threads_and_workers_change_nothing(client):
    a, b = normal_rows(9000, 3, seed=1), normal_rows(5000, 3, seed=2)

    def outcome(*sides):
        found = mmd(*sides, n_features=32, effort="none", permutations=29, seed=5)
        return found.mmd2, found.permuted.tolist(), found.columns, found.size, found.rule

    on_workers = outcome(da.from_array(a, chunks=(700, 2)), da.from_array(b, chunks=(4999, 3)))
    for threads in (1, 5):
        with dask.config.set(scheduler="threads", num_workers=threads):
            assert outcome(a, b) == on_workers


@pytest.mark.filterwarnings("error")
def test_one_wild_row_neither_warns_nor_hides_the_shift():
    found = mmd(
        normal_rows(400, 3, seed=5), np.vstack([normal_rows(399, 3) * [1, 2, 1], [1e30] * 3])
    )
    assert (found.p_value, next(iter(found.columns))) == (0.001, 1)


def test_the_size_of_a_shift_under_a_wide_kernel_is_its_share_of_the_distance():
    a, b = normal_rows(4000, 3, seed=1), normal_rows(4000, 3, seed=2) + np.eye(3)[0]
    assert mmd(a, b, RULES["wide kernel"], permutations=0).size == pytest.approx(7**-0.5, rel=0.05)


def test_the_witness_finds_the_strangers_lazily_and_after_pickling():
    current = np.vstack([X[:100], X[100:110] / 10 + 5])
    found = pickle.loads(pickle.dumps(mmd(normal_rows(300, 3), current, sigma=1.0)))
    lazy = found.witness(da.from_array(current, chunks=(40, 3)))
    assert isinstance(lazy, da.Array)
    assert set(np.argsort(lazy.compute())[:10]) == set(range(100, 110))


@pytest.mark.parametrize("rule", [None, RULE], ids=["fitted", "nameless rule"])
def test_columns_are_matched_by_name(rule):
    a, b = (pd.DataFrame(rows, columns=["u", "v", "w"]) for rows in (X, Y))
    found, turned = (mmd(a, frame, rule, permutations=9) for frame in (b, b[["w", "u", "v"]]))
    assert (turned.mmd2, turned.columns) == (found.mmd2, found.columns)
    np.testing.assert_array_equal(found.witness(b[["w", "u", "v"]]), found.witness(b))
    with pytest.raises(SrffError, match="'w'"):
        mmd(a, b.rename(columns={"w": "z"}), rule)


def test_gaps_and_a_category_that_only_one_side_has():
    a = pd.DataFrame({"u": X[:, 0], "site": np.resize(["north", "south"], 130)})
    b = pd.DataFrame({"site": np.resize(["north", "south", "east"], 70), "u": X[:70, 1]})
    b.loc[3, "u"] = np.nan
    found = mmd(a, b, missing="mean", categorical="auto", standardize=True)
    assert list(found.columns) == ["site", "u"] and found.p_value < 0.01
    assert found.rule.scale[1:].tolist() == [1, 1, 1]
    assert found.witness(b)[2::3].max() < 0
    assert mmd(a, b, found.rule).mmd2 == found.mmd2


WITH_A_GAP = np.where(np.arange(70)[:, None] == 61, np.nan, Y)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((X[:1], Y), {}, "first input: at least two rows"),
        ((X, Y[:0]), {}, "second input: the input has no rows"),
        ((X, (lazy := da.from_array(Y))[lazy[:, 0] == Y[0, 0]]), {}, "second input: at least two"),
        ((X, Y[:, :2]), {}, "2 columns"),
        ((X, Y, make_rule(4, 8)), {}, "3 columns, but the rule is for 4"),
        ((X, WITH_A_GAP, RULE), {}, "second input: row 61, column 0"),
        ((X, np.nan_to_num(WITH_A_GAP, nan=1e308), RULE), {}, "second input: row 61 is too large"),
        ((X, Y, RULE), {"exact": "no"}, "True or False"),
        ((X, Y, "rule.npz"), {}, "rule must come from"),
        ((X, Y, RULE), {"sigma": 2}, "leave out sigma"),
        ((X, Y, RULE), {"permutations": -1}, "permutations must be"),
        ((X, Y, RULE), {"permutations": 10**9}, "at most 1,048,576"),
        ((X, Y, replace(RULE, kernel="learned")), {"exact": True}, "learned|target"),
    ],
)
def test_mistakes_are_named(arguments, options, message):
    with pytest.raises(SrffError, match=message):
        mmd(*arguments, **options)


def test_a_bad_row_outside_the_sample_is_named():
    rows = normal_rows(60_000, 3)
    rows[59_990, 2] = np.inf
    with pytest.raises(SrffError, match="second input: row 59990, column 2"):
        mmd(X, da.from_array(rows, chunks=(7000, 3)), RULE, permutations=0)
