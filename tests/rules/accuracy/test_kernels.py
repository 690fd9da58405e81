"""Every measure, against the rule's own kernel."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.spatial.distance import pdist

import srff_dask as srff
from srff_dask.rules.rule import LEARNED
from tests.support import dense_features, invoke, normal_rows
from tests.theory.kernels.peers import NEW_KERNELS, sklearn_kernel

EVERY = pytest.mark.parametrize(("name", "nu"), NEW_KERNELS)
X = np.maximum(normal_rows(600, 5), 0)
X[500:550], X[550:] = X[:50], X[:50] * (1 + 1e-8)


def rule_and_matrices(name, nu):
    rule = srff.make_rule(5, 64, 1.5, kernel=name, nu=nu)
    rule = replace(rule, scale=np.array([1, 2, 3, 0.5, 1]))
    Z = dense_features(X, rule)
    return rule, sklearn_kernel(name, nu, X / rule.scale, sigma=1.5), Z @ Z.T


@EVERY
def test_the_exact_error(name, nu):
    rule, K, approximation = rule_and_matrices(name, nu)
    for rows in (X, scipy.sparse.csr_array(X), da.from_array(X, chunks=(170, 2))):
        error = srff.kernel_error(rows, rule)
        assert error.frobenius == pytest.approx(np.linalg.norm(K - approximation), rel=1e-10)
        assert error.relative == pytest.approx(error.frobenius / np.linalg.norm(K), rel=1e-10)
        assert error.max_abs == pytest.approx(abs(K - approximation).max(), rel=1e-10)


@EVERY
def test_the_spectral_deviation(name, nu):
    rule, K, approximation = rule_and_matrices(name, nu)
    expected = abs(scipy.linalg.eigvalsh(approximation - K, K + 0.5 * np.eye(len(K)))).max()
    assert srff.spectral_deviation(X, rule, ridge=0.5).deviation == pytest.approx(expected)


@EVERY
def test_the_sampled_error(name, nu):
    rows, rule = normal_rows(4000, 5), srff.make_rule(5, 64, 3.0, kernel=name, nu=nu)
    sampled = srff.kernel_error(rows, rule, rtol=0.02)
    assert sampled.n_pairs < 4000**2 / 4
    assert sampled.relative == pytest.approx(srff.kernel_error(rows, rule).relative, rel=0.02)


@pytest.mark.parametrize("measure", [srff.kernel_error, srff.spectral_deviation])
def test_anyones_features_take_a_kernel_by_name(measure):
    values, vectors = np.linalg.eigh(sklearn_kernel("laplacian", None, X[:80], sigma=4))
    found = measure(X[:80], features=vectors * np.sqrt(abs(values)), gamma=0.25, kernel="laplacian")
    assert (found.relative if measure is srff.kernel_error else found.deviation) < 1e-10
    with pytest.raises(srff.SrffError, match="already sets the kernel"):
        measure(X, srff.make_rule(5, 8), kernel="matern")


def test_a_compact_rule_is_measured_through_its_projection():
    rule, K, _ = rule_and_matrices("matern", 2.5)
    projection = np.linalg.svd(dense_features(X, rule))[2][:9].T
    Z = dense_features(X, rule) @ projection
    error = srff.kernel_error(X, replace(rule, projection=projection))
    assert error.frobenius == pytest.approx(np.linalg.norm(K - Z @ Z.T), rel=1e-10)


def test_the_command_measures_against_the_stored_kernel(tmp_path):
    rule, K, approximation = rule_and_matrices("matern", 0.8)
    np.save(tmp_path / "x.npy", X)
    srff.featurize(X, rule, tmp_path / "z.zarr")
    status, values, _ = invoke("error", tmp_path / "x.npy", tmp_path / "z.zarr")
    assert (status, values["kernel"], values["nu"]) == (0, "matern", 0.8)
    assert values["frobenius"] == pytest.approx(np.linalg.norm(K - approximation))


def test_a_learned_rule_has_nothing_to_compare_with(tmp_path):
    rule, message = replace(srff.make_rule(5, 8), kernel=LEARNED), "is its own kernel"
    for measure in (srff.kernel_error, srff.spectral_deviation):
        with pytest.raises(srff.SrffError, match=message):
            measure(X, rule)
    np.save(tmp_path / "x.npy", X)
    srff.featurize(X, rule, tmp_path / "z.zarr")
    status, _, said = invoke("error", tmp_path / "x.npy", tmp_path / "z.zarr")
    assert status == 1 and message in said


@pytest.mark.parametrize(("name", "metric"), [("laplacian", "cityblock"), ("matern", "euclidean")])
def test_the_median_is_in_the_kernels_own_distance(name, metric):
    rule = srff.fit_rule(X[:400], 8, method="rff", kernel=name)
    distances = pdist(X[:400], metric)
    assert rule.sigma == pytest.approx(np.median(distances[distances > 0]), rel=1e-4)
    assert srff.fit_rule(X, 8, gamma=0.3, method="rff", kernel=name).gamma == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("name", "methods"),
    [("matern", ["tuned", "qmc", "orf", "rff"]), ("laplacian", ["tuned", "qmc", "rff"])],
)
def test_compare_takes_the_methods_that_the_kernel_has(name, methods, tmp_path):
    np.save(tmp_path / "x.npy", X[:300, :3])
    options = "--kernel", name, "--widths", 64, "--seeds", 1
    status, values, _ = invoke("compare", tmp_path / "x.npy", *options)
    errors = {error["method"]: error["mean"] for error in values["errors"]}
    assert (status, values["kernel"], list(errors)) == (0, name, methods)
    assert errors["tuned"] < errors["qmc"] < errors["rff"]
    with pytest.raises(srff.SrffError, match="ssr has no meaning"):
        srff.compare(X, methods="ssr", kernel=name)


def test_compare_and_error_read_gaps_and_text(tmp_path):
    path, options = tmp_path / "x.csv", ("--missing", "mean", "--categorical", "auto")
    lines = [f"{x:.4f},{'' if x > 1 else 2},{'ab'[int(y > 0)]}" for x, y in X[:90, :2]]
    path.write_text("\n".join(["u,v,site", *lines]))
    assert invoke("compare", path, "--methods", "rff", "--widths", 8, *options)[0] == 0
    assert invoke("featurize", path, tmp_path / "z.zarr", "--effort", "none", *options)[0] == 0
    status, values, _ = invoke("error", path, tmp_path / "z.zarr")
    assert status == 0 and values["relative"] < 0.05
