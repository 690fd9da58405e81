"""The theory against arbitrary-precision arithmetic and against rules that were really built."""

import doctest
import subprocess
import sys
from functools import cache

import mpmath as mp
import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform
from scipy.special import betaincinv

from srff_dask import SrffError, make_rule, theory
from srff_dask.theory.quadrature.spherical_radial import radial_rule
from tests.support import normal_rows, paper_data
from tests.theory.kernels.peers import NEW_KERNELS, sklearn_kernel


@pytest.fixture(autouse=True)
def _many_digits():
    with mp.workdps(150):
        yield


def exact_shells(dim, count):
    """Gauss–Laguerre radii and weights, from the polynomial's roots."""
    alpha = mp.mpf(dim) / 2 - 1
    coefficients = [
        (-1) ** i * mp.binomial(count + alpha, count - i) / mp.factorial(i)
        for i in range(count, -1, -1)
    ]
    roots = mp.polyroots(coefficients, maxsteps=500, extraprec=600)
    weights = [x / mp.laguerre(count + 1, alpha, x) ** 2 for x in roots]
    return [(mp.sqrt(2 * x), w / sum(weights)) for x, w in zip(roots, weights, strict=True)]


@cache
def exact_coefficient(t, dim, degree):
    order = mp.mpf(dim) / 2 - 1
    bessel = mp.besselj(degree + order, t, maxprec=10**5, maxterms=10**6)
    return (-1) ** (degree // 2) * mp.gamma(order + 1) * (2 / mp.mpf(t)) ** order * bessel


def exact_bias(z, dim, shells):
    mean = sum(a * exact_coefficient(r * z, dim, 0) for r, a in shells)
    return mean - mp.exp(-(mp.mpf(z) ** 2) / 2)


def exact_error(z, dim, shells, n_directions, block):
    """The sum over harmonics, for directions that are orthogonal in blocks."""
    total, at_zero = 0, mp.mpf(1)
    for k in range(2, 160, 2):
        at_zero *= -mp.mpf(k - 1) / (k + dim - 3)
        harmonics = mp.mpf(2 * k + dim - 2) / k * mp.binomial(k + dim - 3, k - 1)
        amplitude = sum(a * exact_coefficient(r * z, dim, k) for r, a in shells)
        total += harmonics * amplitude**2 * (1 + (block - 1) * at_zero)
    return exact_bias(z, dim, shells) ** 2 + total / n_directions


def unit_vectors(count, dim, seed=0):
    rows = normal_rows(count, dim, seed)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def simulated_errors(z, dim, n_features, n_seeds, n_pairs, **options):
    """κ̂ − κ of real rules at pairs in random directions, shape (len(z), n_seeds, n_pairs)."""
    errors = np.empty((len(z), n_seeds, n_pairs))
    for seed in range(n_seeds):
        rule = make_rule(dim, n_features, seed=seed, **options)
        phases = unit_vectors(n_pairs, dim, seed + n_seeds) @ rule.nodes.T
        errors[:, seed] = np.cos(z[:, None, None] * phases) @ rule.weights
    return errors - np.exp(-(z**2) / 2)[:, None, None]


def assert_mean(samples, expected):
    """Within four standard errors, of which there must be few enough to see a 15% fault."""
    spread = samples.std(axis=-1, ddof=1) / np.sqrt(samples.shape[-1])
    assert np.all(4 * spread < 0.15 * abs(expected))
    assert np.all(abs(samples.mean(axis=-1) - expected) < 4 * spread)


@pytest.mark.parametrize("dim", [1, 2, 3, 16, 201, 202, 784, 10_000])
@pytest.mark.parametrize("degree", [0, 2, 8, 40])
def test_gegenbauer_coefficients_match_bessel_functions(dim, degree):
    t = np.append(np.sqrt(dim) * np.array([1e-3, 0.5, 1.4, 1.5, 4, 9.9, 20]), [0.3 * dim, 900])
    expected = [float(exact_coefficient(value, dim, degree)) for value in t]
    found = theory.gegenbauer_coefficient(t, dim, degree)
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-300)


@pytest.mark.parametrize("dim", [2, 5, 32, 784])
def test_gegenbauer_coefficients_are_means_over_the_sphere(dim):
    rng, t = np.random.default_rng(dim), 1.5 * np.sqrt(dim)
    u = rng.choice([-1, 1], 400_000) * np.sqrt(rng.beta(0.5, (dim - 1) / 2, 400_000))
    second = (dim * u**2 - 1) / (dim - 1)
    fourth = ((dim + 2) * ((dim + 4) * u**4 - 6 * u**2) + 3) / (dim**2 - 1)
    for degree, polynomial in [(0, 1), (2, second), (4, fourth)]:
        assert_mean(np.cos(t * u) * polynomial, theory.gegenbauer_coefficient(t, dim, degree))
    assert theory.gegenbauer_coefficient(t, dim, 3) == 0


@pytest.mark.parametrize("dim", [1, 2, 7, 64, 784, 10_000])
@pytest.mark.parametrize("count", [1, 2, 5])
def test_radial_bias_keeps_its_digits_for_wide_kernels(dim, count):
    shells = exact_shells(dim, count)
    near, far = [1e-4, 0.1, 1, 2], [2.001, 3, 8, 30]
    for z, atol in [(near, 0), (far, 1e-14)]:
        expected = [float(exact_bias(value, dim, shells)) for value in z]
        np.testing.assert_allclose(theory.radial_bias(z, dim, count), expected, 1e-10, atol)


@pytest.mark.parametrize(("dim", "count"), [(2, 2), (4, 1), (32, 1)])
def test_radial_bias_is_the_mean_error_of_real_rules(dim, count):
    z = np.array([1.0, 1.5])
    errors = simulated_errors(z, dim, 256 * count, 60, 1000, radial_nodes=count)
    assert_mean(errors.reshape(2, -1), theory.radial_bias(z, dim, count))


@pytest.mark.parametrize("dim", [2, 16, 256, 784])
def test_radial_bias_is_the_mean_error_over_stratified_directions(dim):
    # In high dimension the bias is too small to show through the noise of independent draws.
    cosines = np.sqrt(betaincinv(0.5, (dim - 1) / 2, (np.arange(20_000) + 0.5) / 20_000))
    radius = np.linalg.norm(make_rule(dim, 2, radial_nodes=1).nodes)
    z = np.array([1.0, 1.5, 3.0])
    errors = np.cos(radius * np.outer(z, cosines)).mean(axis=1) - np.exp(-(z**2) / 2)
    np.testing.assert_allclose(theory.radial_bias(z, dim, 1), errors, rtol=0.1)


@pytest.mark.parametrize("dim", [2, 3, 16, 784, 10_000])
@pytest.mark.parametrize("count", [1, 3])
def test_mean_squared_error_is_the_sum_over_harmonics(dim, count):
    shells, z = exact_shells(dim, count), [1e-6, 0.3, 2, 2.001, 5]
    for method, n_directions, block in [
        ("sr-mc", 7, 1),
        ("sr-omc", 3 * dim, dim),
        ("sr-omc", dim - 1, dim - 1),
    ]:
        expected = [float(exact_error(value, dim, shells, n_directions, block)) for value in z]
        width = 2 * count * n_directions
        found = theory.mean_squared_error(z, dim, width, method=method, radial_nodes=count)
        np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("method", "dim", "count", "n_directions"),
    [
        *[(method, dim, 2, 2 * dim) for method in ("sr-mc", "sr-omc") for dim in (2, 3, 8, 32)],
        *[(method, 784, 1, 784) for method in ("sr-mc", "sr-omc")],
        *[("sr-omc", dim, 1, n) for dim, n in [(16, 5), (16, 15), (784, 100)]],
        *[("sr-omc", dim, 2, n) for dim, n in [(2, 3), (3, 5), (4, 7), (6, 9), (9, 25), (64, 100)]],
        ("sr-somc", 4, 3, 16),
        ("rff", 2, None, 20),
        ("rff", 784, None, 20),
    ],
)
def test_mean_squared_error_matches_real_rules(method, dim, count, n_directions):
    z = np.array([0.05, 1.0, 2.5, 7.0, 300.0])
    width, options = 2 * (count or 1) * n_directions, {"method": method, "radial_nodes": count}
    n_seeds, n_pairs = (10, 600) if n_directions > 99 else (200, 100)
    if dim <= 3:
        n_seeds, n_pairs = 1500, 20  # in few dimensions, one rule's pairs all err alike
    squares = simulated_errors(z, dim, width, n_seeds, n_pairs, **options) ** 2
    assert_mean(squares.mean(axis=2), theory.mean_squared_error(z, dim, width, **options))


def test_on_a_line_the_bias_is_the_whole_error():
    z = np.array([0.8, 2.5, 40.0])
    errors = simulated_errors(z, 1, 12, 1, 1, radial_nodes=3).ravel()
    np.testing.assert_allclose(theory.mean_squared_error(z, 1, 12, radial_nodes=3), errors**2)


@pytest.mark.parametrize("dim", [2, 9, 300, 10_000])
@pytest.mark.parametrize("count", [1, 7, 64])
def test_error_runs_from_nothing_to_the_noise_of_random_phases(dim, count):
    n_directions = dim + dim // 2
    width, z = 2 * count * n_directions, [0, 1e-200, 1e5, 1e300]
    noise = (radial_rule(dim, count)[1] ** 2).sum() / (2 * n_directions)
    found = theory.mean_squared_error(z, dim, width, radial_nodes=count)
    np.testing.assert_allclose(found, [0, 0, noise, noise], rtol=0.02)


@pytest.mark.parametrize("method", ["sr-mc", "sr-omc"])
@pytest.mark.parametrize("dim", [2, 3, 4, 8, 32, 784])
@pytest.mark.parametrize("count", [1, 2, 7])
def test_spherical_bound_lies_above_the_variance(method, dim, count):
    z, options = np.geomspace(1e-3, 300, 200), {"method": method, "radial_nodes": count}
    error = theory.mean_squared_error(z, dim, 4 * count * dim, **options)
    variance = error - theory.radial_bias(z, dim, count) ** 2
    assert np.all(variance <= theory.spherical_bound(z, dim, 4 * count * dim, **options))


@pytest.mark.parametrize("method", ["sr-mc", "sr-omc"])
@pytest.mark.parametrize("dim", [2, 4, 32, 784])
def test_spherical_bound_lies_above_the_variance_of_real_rules(method, dim):
    # As z → 0 the bound for sr-mc meets the variance, so no simulation could tell them apart.
    z, options = np.array([0.5, 1.0, 2.5]), {"method": method, "radial_nodes": 1}
    errors = simulated_errors(z, dim, 4 * dim, 2 + 200 // dim, 300, **options)
    assert np.all(errors.var(axis=(1, 2)) < theory.spherical_bound(z, dim, 4 * dim, **options))


def test_spherical_bound_is_the_published_formula():
    # One shell in 5 dimensions has r² = 5, so at z = 2, x = 5·4/4.
    for method, expected in [("sr-mc", 5**2 / 2), ("sr-omc", 5**4 / 16)]:
        found = theory.spherical_bound(2, 5, 20, method=method, radial_nodes=1)
        assert found == pytest.approx(expected * np.exp(5) / 10)


def measured_error(X, n_seeds, n_features, sigma, **options):
    K = np.exp(-squareform(pdist(X, "sqeuclidean")) / (2 * sigma**2))
    squares = []
    for seed in range(n_seeds):
        Z = make_rule(X.shape[1], n_features, sigma, seed=seed, **options).transform(X)
        squares.append(((K - Z @ Z.T) ** 2).sum())
    return np.sqrt(np.mean(squares)) / np.linalg.norm(K)


@pytest.mark.parametrize(
    ("name", "sigma", "n_features", "method", "n_seeds"),
    [
        ("powerplant", 1.41, 128, "sr-omc", 100),
        ("powerplant", 1.41, 100, "sr-omc", 100),
        ("powerplant", 1.41, 102, "sr-omc", 100),
        ("powerplant", 0.28, 512, "sr-omc", 20),
        ("powerplant", 2.83, 96, "sr-mc", 100),
        ("letter", 1.0, 512, "sr-omc", 10),
        ("letter", 1.0, 128, "rff", 20),
        ("usps", 11.31, 200, "sr-omc", 10),
        ("usps", 11.31, 800, "sr-omc", 5),
        ("mnist5k", 10.58, 1568, "sr-omc", 3),
    ],
)
def test_prediction_holds_on_the_papers_data(name, sigma, n_features, method, n_seeds):
    rng = np.random.default_rng(0)
    X = rng.permutation(paper_data(name))[:500]
    sample = rng.choice(pdist(X), 5000)
    options = {"sigma": sigma, "method": method}
    predicted = theory.predict_error(sample, X.shape[1], n_features, n_rows=len(X), **options)
    assert predicted == pytest.approx(measured_error(X, n_seeds, n_features, **options), rel=0.15)


@pytest.mark.parametrize("sigma", [0.01, 0.7, 300.0])
def test_prediction_counts_the_diagonal(sigma):
    X = normal_rows(60, 12)
    predicted = theory.predict_error(pdist(X), 12, 96, sigma=sigma, radial_nodes=2, n_rows=60)
    assert predicted == pytest.approx(measured_error(X, 100, 96, sigma, radial_nodes=2), rel=0.03)


@pytest.mark.parametrize("dim", [2, 50])
@pytest.mark.parametrize("scale", [1e-3, 1, 10])
def test_pooling_distances_barely_moves_a_prediction(dim, scale):
    z = scale * np.append(pdist(normal_rows(100, 3)), 0)
    every = np.sqrt(theory.mean_squared_error(z, dim, 400).sum() / np.exp(-(z**2)).sum())
    assert theory.predict_error(z, dim, 400) == pytest.approx(every, rel=1e-3)


def test_results_have_the_shape_of_the_distances():
    for shape in [(), (0,), (2, 3)]:
        z = np.full(shape, 3.0)
        assert theory.radial_bias(z, 4, 2).shape == shape
        assert theory.gegenbauer_coefficient(z, 4, 2).shape == shape
        assert theory.spherical_bound(z, 4, 32).shape == shape
        assert theory.mean_squared_error(z, 4, 32).shape == shape


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.radial_bias([1, -2], 4, 2), "not negative; got -2"),
        (lambda: theory.radial_bias(np.nan, 4, 2), "finite"),
        (lambda: theory.radial_bias("far", 4, 2), "real number"),
        (lambda: theory.radial_bias(1, 4, 0), "radial_nodes"),
        (lambda: theory.gegenbauer_coefficient(1, 4, -2), "degree"),
        (lambda: theory.spherical_bound(1, 4, 36), "multiple of 16"),
        (lambda: theory.spherical_bound(1, 1, 36), "dim"),
        (lambda: theory.mean_squared_error(1, 4, 33), "use 32 or 34"),
        (lambda: theory.mean_squared_error(1, 4, 32, method="qmc"), "one of sr-mc"),
        (lambda: theory.predict_error([], 4, 32), "empty"),
        (lambda: theory.predict_error([1], 4, 32, sigma=0), "sigma"),
        (lambda: theory.predict_error([1], 4, 32, n_rows=0), "n_rows"),
        (lambda: theory.predict_error([100], 4, 32), "give n_rows"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(SrffError, match=message):
        call()


def test_docstring_examples_run():
    assert doctest.testmod(theory).failed == 0


def test_importing_the_theory_loads_nothing_slow():
    slow = "{'dask', 'numba', 'scipy.stats', 'zarr'}"
    script = f"import sys, srff_dask.theory; sys.exit(bool({slow} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", script], timeout=60).returncode == 0


@pytest.mark.parametrize(("name", "nu"), NEW_KERNELS)
def test_plain_draws_are_predicted_for_every_kernel(name, nu):
    named, z = {"kernel": name, "nu": nu}, np.array([0.1, 1, 3])
    nodes = make_rule(2, 200_000, method="rff", **named).nodes
    variances = np.cos(np.outer(z, nodes[:, 0])).var(axis=1)
    found = theory.mean_squared_error(z, 2, 64, method="rff", **named)
    np.testing.assert_allclose(found, variances / 32, rtol=0.1)
    squares = sklearn_kernel(name, nu, z[:, None], [[0]]) ** 2
    predicted = theory.predict_error(2 * z, 2, 64, sigma=2, method="rff", **named)
    assert predicted == pytest.approx(np.sqrt(found.mean() / squares.mean()))


@pytest.mark.parametrize(
    "function",
    [theory.radial_bias, theory.spherical_bound, theory.mean_squared_error, theory.predict_error],
)
def test_the_series_are_the_gaussians_alone(function):
    with pytest.raises(SrffError, match="no meaning for the matern kernel"):
        function(1.0, 4, 32, kernel="matern")


def test_the_default_rule_for_one_column_is_predicted():
    z, rule = np.array([10.0, 30, 100]), make_rule(1, 64)
    errors = np.cos(np.outer(z, rule.nodes)) @ rule.weights - np.exp(-(z**2) / 2)
    np.testing.assert_allclose(theory.mean_squared_error(z, 1, 64), errors**2, rtol=1e-6)
