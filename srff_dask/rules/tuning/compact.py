"""This module makes compact rules, which combine a wide rule's features into the best few.

The best k columns for a kernel are its top k eigenfunctions on the data. The wide features Z show
roughly where those lie, one product with the true kernel sharpens them, and a ridge regression on
Z gives the projection. So the wide rule need only span them, not match the kernel itself.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh, qr

from srff_dask.compute.pairs import slices
from srff_dask.compute.threads import map_shards
from srff_dask.io.blocks import Block, is_sparse, stack
from srff_dask.rules.tuning.probe import Probe, norms, phases_of, scaled_rows
from srff_dask.rules.tuning.starts import Candidate

# Each (factor, most) offers a wide rule of min(factor · kept columns, most). The widest is taken.
_WIDTH_FACTORS = (8, 2048), (4, 4096), (2, 8192)
_LEAST_WIDTH = 512
# The last directions found are the least accurate, so more are sought than are kept: this share
# more, plus this number.
_SPARE_SHARE, _SPARE_DIRECTIONS = 0.5, 32
# With fewer rows than this for each column of the wide rule, noisy copies of rows are added.
_ROWS_PER_COLUMN = 2
# A copy's noise is this multiple of the difference of two random rows.
_BLUR = 0.25
# The outermost _OUTER_SHARE of the rows always get copies, with a relative noise of _OUTER_BLUR.
# Together these weigh _OUTER_WEIGHT times as much as all other rows.
_OUTER_SHARE, _OUTER_BLUR, _OUTER_WEIGHT = 0.02, 0.4, 0.003
# The true kernel is computed between every row and at most this many anchor rows.
_ANCHOR_ROWS = 8192
# Ridges are these multiples of the wide rule's squared error, which is held within these limits:
# float32 features resolve no less, and more would hide the eigenfunctions.
_RIDGES, _ERROR_LIMITS = (0.3, 0.02, 0.001), (3e-5, 0.05)
# Eigenvalues below this share of the largest are rounding error.
_NOISE = 1e-13
_TILE_ROWS, _SHARD_ROWS, _BAND_COLUMNS = 2048, 128, 256

Features = Callable[[slice], np.ndarray]


def wide_width(n_columns: int) -> int:
    """Return the width of the wide rule from which a compact one of `n_columns` is made."""
    return max(_LEAST_WIDTH, *(min(factor * n_columns, most) for factor, most in _WIDTH_FACTORS))


def compacted(
    wide: Candidate,
    n_columns: int,
    points: Block,
    probe: Probe,
    rng: np.random.Generator,
) -> Candidate:
    """Return a compact rule of `n_columns`, whose columns fall in importance.

    Any number of its leading columns is therefore a compact rule too.
    """
    width = 2 * len(wide.weights)
    points, roots = _with_copies(points, _ROWS_PER_COLUMN * width, rng)

    def features(part: slice) -> np.ndarray:
        block = wide.features(points[part])
        block *= roots[part, None]
        return block

    gram = _gram(features, len(roots), width)
    sought = min(width, int((1 + _SPARE_SHARE) * n_columns) + _SPARE_DIRECTIONS)
    products = _eigenfunction_products(probe, features, points, roots, _leading(gram, sought, rng))
    held, rules = wide.features(probe.points), []
    unit = float(roots @ roots * np.clip(wide.found.error, *_ERROR_LIMITS) ** 2)
    for multiple in _RIDGES:
        projection = _regressed(gram, products, multiple * unit, n_columns)
        found = probe.measure_features(held @ projection)
        rules.append(replace(wide, method="pca", found=found, projection=projection))
    return min(rules, key=lambda rule: rule.found.risk)


def narrowed(rule: Candidate, target: float, probe: Probe) -> Candidate:
    """Return the fewest leading columns that meet the target, given that all together do."""
    assert rule.projection is not None
    held = rule.features(probe.points) @ rule.projection
    failing, passing, best = 0, held.shape[1], rule.found
    while passing - failing > 1:
        middle = (failing + passing) // 2
        found = probe.measure_features(held[:, :middle])
        if found.bound <= target:
            passing, best = middle, found
        else:
            failing = middle
    return replace(rule, found=best, projection=rule.projection[:, :passing])


def uncentred(rule: Candidate, centre: np.ndarray) -> np.ndarray | None:
    """Return the projection for raw rows, given that it was fitted to rows minus `centre`.

    The shift adds a constant to each node's phase, which rotates its cosine and sine.
    """
    if rule.projection is None:
        return None
    turns = phases_of(centre[None], rule.nodes).T
    of_cosines, of_sines = np.split(rule.projection, 2)
    turned = (of_cosines + 1j * of_sines) * np.exp(1j * turns)
    return np.vstack([turned.real, turned.imag])


def _with_copies(points: Block, count: int, rng: np.random.Generator) -> tuple[Block, np.ndarray]:
    """Return the rows followed by noisy copies, `count` or more in all, and each one's √weight.

    The kernel is known everywhere, so made-up rows need no labels. Copies near random rows fill up
    the count. Others, of little weight, surround the outermost rows, where a new row would have no
    neighbour in the sample.
    """
    n_real, centre = points.shape[0], 0.0 if is_sparse(points) else points.mean(axis=0)
    own, first, second = rng.integers(n_real, size=(3, max(0, count - n_real)))
    near = points[own] + _BLUR * (points[first] - points[second])
    outer = np.argsort(norms(points - centre), kind="stable")[-1 - int(_OUTER_SHARE * n_real) :]
    own, other = rng.choice(outer, (2, count // 2))
    noise = rng.normal(0, _OUTER_BLUR, (2, len(own)))
    far = scaled_rows(points[own], 1 + noise[0] / 2) + scaled_rows(points[other], noise[1])
    n_full = n_real + near.shape[0]
    far_weight = _OUTER_WEIGHT * n_full / len(own)
    return stack([points, near, far]), np.repeat([1, far_weight**0.5], [n_full, len(own)])


def _gram(features: Features, n_rows: int, width: int) -> np.ndarray:
    """Return ZᵀZ, summed a tile of rows at a time."""
    gram, bands = np.zeros((width, width)), slices(width, _BAND_COLUMNS)

    def add(block: np.ndarray, band: slice) -> None:
        gram[band, band.start :] += block[:, band].T @ block[:, band.start :]

    for tile in slices(n_rows, _TILE_ROWS):
        map_shards(partial(add, features(tile)), bands)
    for band in bands:
        gram[band.stop :, band] = gram[band, band.stop :].T
    return gram


def _leading(gram: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return at most `count` columns D, such that ZD is orthonormal and spans Z's top directions.

    `gram` is ZᵀZ. The span is approximate, from two steps of randomised subspace iteration.
    """
    basis = rng.standard_normal((len(gram), count))
    for _ in range(2):
        basis = qr(gram @ basis, mode="economic", check_finite=False)[0]
    return basis @ _whitening(basis.T @ gram @ basis)


def _eigenfunction_products(
    probe: Probe, features: Features, points: Block, roots: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """Return ZᵀF, where the columns of F span about the kernel's top eigenfunctions on the rows.

    FFᵀ = KQ(QᵀKQ)⁻¹QᵀK is a Nyström approximation of K, where Q is Z · directions on the anchor
    rows. The rows of Z and F are weighted by `roots`.
    """
    anchors = points[:_ANCHOR_ROWS]
    n_anchors, n_rows = anchors.shape[0], points.shape[0]

    def by_shards(work: Callable[[slice], np.ndarray], count: int) -> np.ndarray:
        return np.vstack(map_shards(work, slices(count, _SHARD_ROWS)))

    rough = by_shards(lambda part: features(part) @ directions, n_anchors)
    sharp = by_shards(lambda part: probe.kernel_matrix(points[part], anchors) @ rough, n_rows)
    whitening = _whitening(rough.T @ sharp[:n_anchors])
    sharp *= roots[:, None]
    products = map_shards(lambda tile: features(tile).T @ sharp[tile], slices(n_rows, _TILE_ROWS))
    return sum(products) @ whitening


def _whitening(matrix: np.ndarray) -> np.ndarray:
    """Return W with Wᵀ · matrix · W = I, without the directions that are lost in rounding."""
    values, vectors = eigh(matrix, driver="evd", check_finite=False)
    kept = values > _NOISE * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept])


def _regressed(gram: np.ndarray, products: np.ndarray, ridge: float, count: int) -> np.ndarray:
    """Return the projection, of shape (width, count), from a ridge regression of F on Z.

    `gram` is ZᵀZ and `products` is ZᵀF. The columns give the principal components of the fitted
    values, the largest first, and are zero where there are too few.
    """
    shifted = gram.copy()
    shifted.flat[:: len(gram) + 1] += ridge
    factor = cho_factor(shifted.T, overwrite_a=True, check_finite=False)
    fitted = cho_solve(factor, products, check_finite=False)
    vectors = eigh(fitted.T @ (products - ridge * fitted), driver="evd", check_finite=False)[1]
    leading = fitted @ vectors[:, ::-1][:, :count]
    return np.pad(leading, ((0, 0), (0, count - leading.shape[1])))
