"""Compact rules, float16 and heavy tails, each through both ways into the feature map."""

import numpy as np
import pytest
import scipy.sparse

from srff_dask import make_rule
from srff_dask.compute.features import FeatureMap
from srff_dask.compute.phases import PhaseMap
from srff_dask.theory.quadrature.hadamard import HadamardNodes, hadamard_rule
from tests.support import normal_rows

SINGLE, HALF = np.dtype(np.float32), np.dtype(np.float16)
both_routes = pytest.mark.parametrize("route", ["dense", "hadamard"])


def gaussian_nodes(dim, count):
    return make_rule(dim, 2 * count, method="rff", seed=7).nodes


def heavy_nodes(route, dim, count):
    """The tail of Matérn ½, and three nodes far beyond it."""
    rng = np.random.default_rng(1)
    gains = 1 / abs(rng.normal(size=count))
    gains[[3, 50, 77]] = 1e3, 1e5, 1e6
    if route == "dense":
        return gaussian_nodes(dim, count) * gains[:, None]
    nodes, _ = hadamard_rule(rng, dim, count, 1)
    return HadamardNodes(dim, nodes.frame_sizes, nodes.flips, nodes.radii * gains)


def feature_map(nodes, projection=None):
    count, dim = nodes.shape
    return FeatureMap(nodes, np.full(count, 1 / count), np.full(dim, dim**-0.5), None, projection)


def definition(X, nodes):
    nodes = nodes.dense() if isinstance(nodes, HadamardNodes) else nodes
    phases = X.astype(np.float64) @ nodes.T / np.sqrt(X.shape[1])
    return np.hstack([np.cos(phases), np.sin(phases)]) / np.sqrt(len(nodes))


def tiled(transform, X, dtype, chunk_rows=700):
    return np.vstack([tile.copy() for tile in transform.tiles(X, np.dtype(dtype), 0, chunk_rows)])


@pytest.mark.parametrize(("dtype", "tolerance"), [("f2", 1e-4), ("f4", 1e-6), ("f8", 1e-11)])
@pytest.mark.parametrize("dim", [5, 130])
def test_a_projection_multiplies_the_cosines_and_sines(dtype, tolerance, dim):
    nodes, X = gaussian_nodes(dim, 600), normal_rows(650, dim, dtype=np.float32)
    X[9] += 1e4
    projection = normal_rows(1200, 33) / 35
    transform, expected = feature_map(nodes, projection), definition(X, nodes) @ projection
    for rows in (X, scipy.sparse.csr_array(X)):
        whole = tiled(transform, rows, dtype)
        for Z in (whole, transform(rows, np.dtype(dtype))):
            assert Z.dtype == dtype
            np.testing.assert_allclose(Z, expected, rtol=0, atol=tolerance)
        for n_rows in (1, 7, 257, 601):
            np.testing.assert_array_equal(tiled(transform, rows[:n_rows], dtype), whole[:n_rows])
    assert transform(X[:0], np.dtype(dtype)).shape == (0, 33)


@both_routes
@pytest.mark.parametrize("projection", [None, normal_rows(262, 7)], ids=["plain", "compact"])
def test_float16_features_are_the_float32_ones_rounded(route, projection):
    transform, X = feature_map(heavy_nodes(route, 6, 131), projection), normal_rows(90, 6)
    X[::20] += 1e4
    np.testing.assert_array_equal(transform(X, HALF), transform(X, SINGLE).astype(HALF))
    np.testing.assert_array_equal(tiled(transform, X, HALF), tiled(transform, X, "f4").astype(HALF))


@both_routes
@pytest.mark.parametrize("dim", [1, 16, 130])
@pytest.mark.parametrize("input_dtype", [np.float32, np.float64])
def test_heavy_tails_stay_accurate_in_float32_at_any_distance(route, dim, input_dtype):
    nodes = heavy_nodes(route, dim, 256)
    X = (normal_rows(300, dim) * np.geomspace(1e-3, 200, 300)[:, None]).astype(input_dtype)
    transform = feature_map(nodes)
    for rows in (X, scipy.sparse.csr_array(X)):
        whole = tiled(transform, rows, SINGLE)
        for Z in (whole, transform(rows, SINGLE)):
            np.testing.assert_allclose(Z, definition(X, nodes), rtol=0, atol=1e-5)
        np.testing.assert_array_equal(tiled(transform, rows[:101], SINGLE), whole[:101])


@both_routes
def test_heavy_tails_send_no_ordinary_row_down_a_slow_path(route):
    X = normal_rows(200, 16, dtype=np.float32)
    to_phases = PhaseMap(heavy_nodes(route, 16, 512), np.full(512, 0.044), np.full(16, 0.25), None)
    far, phases = to_phases.far_rows(X, SINGLE, 0), np.empty((200, 512), SINGLE)
    assert to_phases(X, far, phases) is phases
    assert abs(phases).max() < 2**10
