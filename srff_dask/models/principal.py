"""This module finds the kernel PCA of any number of rows, from the eigenvectors of centred ZᵀZ.

ZᵀZ and ZZᵀ share their eigenvalues, and centring Z centres the kernel. The rule's error E would
move an eigenvalue by about ‖E‖. So the true kernel is projected onto the leading eigenvectors, on
a sample, and diagonalised there (Rayleigh and Ritz), which leaves about ‖E‖² / λ.
"""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import dask.array as da
import numpy as np
import scipy.linalg

from srff_dask.compute.pairs import TILE_ROWS, slices
from srff_dask.compute.threads import one_blas_thread
from srff_dask.dataset.examples import Examples
from srff_dask.dataset.rows import Rows
from srff_dask.dataset.sample import draw_sample
from srff_dask.execution.reduction import reduce_rows
from srff_dask.io.blocks import Block
from srff_dask.models.passes import Passes
from srff_dask.rules.fit import sample_size
from srff_dask.rules.learning.linear import FLOAT64, Batch
from srff_dask.rules.rule import LEARNED, Rule, exact_kernel, feature_map, projected

# An eigenvalue is taken for rounding error below this share of the largest,
_ROUNDING_SHARE = 1e-12
# or below this much for each row.
_ROUNDING_PER_ROW = 1e-24
# `Passes` needs targets, so it gets zeros, in blocks of this many rows.
_TARGET_BLOCK_ROWS = 2**20
# The true kernel is evaluated on at most this many rows, which takes under a second.
_SAMPLE_ROWS = 4096
# At most this many leading directions are corrected. More would take in more of the sample's noise
# than they remove of the rule's error.
_CORRECTED = 256
# An eigenvalue below this share of ‖E‖_F is left as it is: scaling its direction up to fit the
# true kernel would give wild scores on new rows.
_FIRM_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Components:
    """A row's scores on the `Components` are its features under `rule`, less `offsets`."""

    rule: Rule
    offsets: np.ndarray
    eigenvalues: np.ndarray


def principal_components(rows: Rows, rule: Rule, count: int | None, seed: int) -> Components:
    """Return the leading `count`, or all that are not zero. The rule's signs must be +1."""
    no_targets = da.zeros((rows.n_rows, 1), chunks=(_TARGET_BLOCK_ROWS, 1))
    (moments,) = Passes(Examples(rows, no_targets)).moments(partial(_features_for_moments, rule))
    sample = draw_sample(rows, min(_SAMPLE_ROWS, sample_size(rows)), seed).block
    with one_blas_thread():
        values, directions = _leading(moments.zz, rows.n_rows, count)
        # The scores of `directions` have norm 1, so those of `matrix` have KernelPCA's norm.
        kernel = np.diag(values)
        if rule.kernel != LEARNED and values.size:
            correction = _correction(rule, sample, rows.n_rows, values, directions)
            kernel[: len(correction), : len(correction)] += correction
        values, turn = np.linalg.eigh(kernel)
        order = np.flatnonzero(values > 0)[::-1][:count]
        zeros = 0, min(count or max(1, len(order)), rows.n_rows) - len(order)
        matrix = np.pad(directions @ (turn[:, order] * np.sqrt(values[order])), ((0, 0), zeros))
        unsigned, offsets = projected(rule, matrix), moments.z_mean @ matrix
    # As in KernelPCA, the row that lies farthest along a component has a positive score.
    lowest, highest = reduce_rows(_extremes, _widest, unsigned, [rows.array], None)
    signs = np.where(highest - offsets < offsets - lowest, -1, 1)
    signed = replace(unsigned, projection=unsigned.projection * signs)
    return Components(signed, offsets * signs, np.pad(values[order], zeros))


def _leading(gram: np.ndarray, n_rows: int, count: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the leading eigenvalues λ of `gram`, largest first, and its eigenvectors over √λ.

    Centred features times these directions are the unit eigenvectors of centred ZZᵀ. If `count` is
    below `_CORRECTED`, that many are found instead. Those that are only rounding are left out.
    """
    width = len(gram)
    wanted = min(max(count or width, _CORRECTED), width, n_rows)
    values, vectors = scipy.linalg.eigh(gram, subset_by_index=(width - wanted, width - 1))
    rounding = max(_ROUNDING_SHARE * values[-1], _ROUNDING_PER_ROW * n_rows)
    kept = np.flatnonzero(values > rounding)[::-1]
    return values[kept], vectors[:, kept] / np.sqrt(values[kept])


def _correction(
    rule: Rule, sample: Block, n_rows: int, values: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """Return Uᵀ(K − K̂)U for the leading eigenvectors U, estimated from the pairs of a sample.

    K is the true kernel of all `n_rows` rows, and K̂ the rule's. The result covers only the
    eigenvalues that `_FIRM_SHARE` and `_CORRECTED` allow.
    """
    size, Z = sample.shape[0], feature_map(rule)(sample, FLOAT64, 0)
    U = (Z - Z.mean(axis=0)) @ directions[:, :_CORRECTED]
    total, squares = np.zeros((U.shape[1], U.shape[1])), 0.0
    for tile in slices(size, TILE_ROWS):
        errors = exact_kernel(rule, sample[tile], sample) - Z[tile] @ Z.T
        squares += np.vdot(errors, errors)
        # The sum is scaled up by the ratio of the numbers of pairs. The diagonal needs only the
        # ratio of the numbers of rows, so it is scaled down first.
        errors[:, tile][np.diag_indices(len(errors))] *= (size - 1) / (n_rows - 1)
        total += U[tile].T @ (errors @ U)
    firm = np.count_nonzero(values > _FIRM_SHARE * n_rows * np.sqrt(squares) / size)
    return total[:firm, :firm] * (n_rows * (n_rows - 1) / (size * (size - 1)))


def _features_for_moments(rule: Rule, rows: Batch, first_row: int) -> Any:
    """Return the rows' features, with their targets and weights, for `Passes.moments` to sum."""
    return feature_map(rule)(rows.X, FLOAT64, first_row), rows.Y, rows.weights


def _extremes(rule: Rule, first_row: int, _weights: np.ndarray, block: Block) -> np.ndarray:
    """Return the least and the greatest value of each feature in a block."""
    tiles = feature_map(rule).tiles(block, FLOAT64, first_row, block.shape[0])
    return reduce(_widest, (np.array([Z.min(axis=0), Z.max(axis=0)]) for Z in tiles))


def _widest(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the [least, greatest] values that cover two such pairs."""
    return np.array([np.minimum(a[0], b[0]), np.maximum(a[1], b[1])])
