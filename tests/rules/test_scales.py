import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from scipy.spatial.distance import pdist

from srff_dask import SrffWarning, featurize, fit_rule, kernel_error, make_rule
from srff_dask.rules import scales
from tests.support import dense_kernel, dense_relative_error, normal_rows


def scaled(X, **options):
    return fit_rule(X, 8, method="rff", **options)


@pytest.mark.parametrize("offset", [0, 1e8])
def test_median_is_that_of_the_distances(offset):
    X = normal_rows(300, 4)
    assert scaled(X + offset).sigma == pytest.approx(np.median(pdist(X)), rel=1e-5)


def test_sorted_rows_do_not_fool_the_median():
    X = np.sort(normal_rows(100_000, 1), axis=0)
    assert scaled(X).sigma == pytest.approx(np.median(pdist(X[::50])), rel=0.08)


def test_repeats_do_not_make_the_median_zero():
    X = np.full((5000, 2), 0.1)
    X[77] += [3, 4]
    assert scaled(X).sigma == pytest.approx(5)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_gamma_scale_and_standardize_use_every_row(form, monkeypatch):
    monkeypatch.setattr(scales, "_PIECE_VALUES", 30_000)
    monkeypatch.setattr(scales, "_PIECE_SPARSE_ROWS", 7_000)
    X = np.maximum(normal_rows(40_000, 3), 0) * [1, 5, 0] + [0, 0, 0.1]
    X[25_000:, 0] += 10
    assert scaled(form(X), gamma="scale").gamma == pytest.approx(1 / (3 * X.var()), rel=1e-12)
    rule = scaled(form(X), gamma="scale", standardize=True)
    assert rule.scale == pytest.approx([*X[:, :2].std(axis=0), 1], rel=1e-12)
    assert rule.gamma == pytest.approx(1 / 2)


def test_moments_do_not_depend_on_the_chunks():
    X = normal_rows(30_000, 2) + 5
    assert scaled(da.from_array(X, (777, 1)), gamma="scale") == scaled(X, gamma="scale")


def test_length_scales_stay_in_the_rule_and_the_kernel_error_honours_them():
    units = np.array([1e-4, 1.0, 1e5])
    X = normal_rows(400, 3) * units
    rule = fit_rule(X, 64, 2.0, length_scale=units)
    assert np.array_equal(rule.scale, units)
    assert units.flags.writeable
    assert kernel_error(X, rule).relative == pytest.approx(dense_relative_error(X, rule))
    assert dense_relative_error(X, rule) < 3e-3


def test_gamma_keeps_its_factor_of_two():
    Z = fit_rule(normal_rows(100, 1), 32, gamma=0.5).transform([[0.0], [1.0]])
    assert Z[0] @ Z[1] == pytest.approx(np.exp(-0.5), abs=1e-4)


@pytest.mark.parametrize("standardize", [False, True])
def test_a_huge_constant_column_costs_no_accuracy(standardize):
    X = normal_rows(200, 3)
    loaded = np.column_stack([X, np.full(200, 1.7e18)])
    with pytest.warns(SrffWarning, match="column '3' is constant"):
        rule = fit_rule(loaded, 1024, standardize=standardize, method="sr-omc")
    Z, K = rule.transform(loaded), dense_kernel(X / rule.scale[:3], rule.sigma)
    assert np.linalg.norm(K - Z @ Z.T) < 0.02 * np.linalg.norm(K)


def test_a_rule_that_never_saw_a_huge_column_warns_of_it(tmp_path):
    X, rule = normal_rows(50, 2) + np.array([0, 1.7e18]), make_rule(2, 8)
    for use in rule.transform, lambda X: featurize(X, rule, tmp_path / "z"):
        with pytest.warns(SrffWarning, match="column '1' is so far from zero"):
            use(X)


def test_a_column_whose_offset_swamps_its_spread_is_warned_of():
    with pytest.warns(SrffWarning, match="column '1' is so far from zero"):
        scaled(normal_rows(200, 2) * [1, 1e3] + [0, 1.7e18], standardize=True)
