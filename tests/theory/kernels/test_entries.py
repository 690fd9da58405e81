"""Every entry takes a kernel, keeps it, and holds to the limit on the width."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import srff_dask as srff
from srff_dask.sklearn import SphericalRadialFeatures
from tests.support import dense_features, invoke, normal_rows, plain_features
from tests.theory.kernels.peers import NEW_KERNELS, sklearn_kernel

X = normal_rows(200, 3)


@pytest.mark.parametrize(("name", "nu"), NEW_KERNELS)
def test_float32_features_keep_the_kernel_of_heavy_tails(name, nu):
    rows, options = X.astype("f4"), {"sigma": 0.5, "n_features": 2048, "kernel": name, "nu": nu}
    Z = np.asarray(srff.featurize(rows, **options), dtype=np.float64)
    exact = dense_features(rows, srff.make_rule(3, **options))
    assert_allclose(Z @ Z.T, exact @ exact.T, rtol=0, atol=2e-5)


def test_a_job_array_and_a_rerun_keep_the_kernel(tmp_path):
    path, store = tmp_path / "x.npy", tmp_path / "z.zarr"
    np.save(path, X)
    options = "--kernel", "matern", "--nu", 0.8, "--n-features", 256, "--effort", "none"
    assert invoke("init", path, store, *options)[0] == 0
    assert invoke("work", store, "--part", 0, "--of", 1)[0] == invoke("finalize", store)[0] == 0
    Z, rule = plain_features(store), srff.load_rule(store)
    assert abs(Z @ Z.T - sklearn_kernel("matern", 0.8, X, sigma=rule.sigma)).mean() < 0.02
    assert invoke("featurize", path, store, *options)[0] == 0
    for other in (("--nu", 1.5), ("--kernel", "rbf")):
        status, _, said = invoke("featurize", path, store, *other)
        assert status == 1 and f"was made with {other[0][2:]}" in said


@pytest.mark.parametrize(("name", "sigma"), [("matern", 2**0.5), ("laplacian", 4)])
@pytest.mark.parametrize("width", [8, 200])
def test_the_transformer(name, sigma, width):
    features = SphericalRadialFeatures(gamma=0.25, n_components=width, kernel=name, random_state=0)
    Z = features.fit_transform(X)
    assert (features.rule_.kernel, features.rule_.sigma) == (name, pytest.approx(sigma))
    off = abs(Z @ Z.T - sklearn_kernel(name, 1.5, X, sigma=sigma)).mean()
    assert off < (0.4 if width == 8 else 0.015)


@pytest.mark.parametrize(
    "call",
    [
        lambda width: srff.fit_rule(X, width),
        lambda width: srff.featurize(X, n_features=width),
        lambda width: srff.compare(X, widths=width),
        lambda width: SphericalRadialFeatures(n_components=width).fit(X),
    ],
)
def test_a_width_beyond_the_limit_is_refused(call):
    with pytest.raises(srff.SrffError, match="to 1,048,576; got 10000000"):
        call(10**7)
