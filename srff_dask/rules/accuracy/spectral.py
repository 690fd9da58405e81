"""The spectral deviation of a rule's kernel, or of anyone's features."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from srff_dask.compute.distances import centre_of
from srff_dask.compute.pairs import TILE_ROWS, kernel_tile, slices
from srff_dask.dataset.sample import draw_sample
from srff_dask.errors import SrffError, positive_number, whole_number
from srff_dask.execution.reduction import gather_rows
from srff_dask.rules.accuracy.exact import check_no_overflow
from srff_dask.rules.accuracy.problem import KernelPair, RowBatch, make_problem
from srff_dask.rules.rule import Rule

# K's eigenvalues grow with the rows. A ridge that does too lets a sample stand for the whole.
_RIDGE_PER_ROW = 1e-3
# Up to here, all eigenvalues cost less than iterating for one.
_DIRECT_ROWS = 300
_LANCZOS_TOLERANCE = 1e-10
_LANCZOS_RESTARTS = 30


@dataclass(frozen=True)
class SpectralDeviation:
    """The least Δ with (1 − Δ)(K + λI) ⪯ K̂ + λI ⪯ (1 + Δ)(K + λI).

    Attributes:
        deviation: Δ.
        ridge: λ.
        n_rows: the rows that K was built from: all, or a sample.
    """

    deviation: float
    ridge: float
    n_rows: int


def spectral_deviation(
    X: Any,
    rule: Rule | None = None,
    *,
    ridge: float | None = None,
    features: Any = None,
    sigma: float | None = None,
    gamma: float | None = None,
    max_rows: int = 5000,
    seed: int = 0,
    kernel: str | None = None,
    nu: float | None = None,
) -> SpectralDeviation:
    """‖(K + λI)^{-1/2} (K̂ + λI) (K + λI)^{-1/2} − I‖₂.

    Args:
        X, rule, features, sigma, gamma, kernel, nu: as for `kernel_error`.
        ridge: λ; by default 0.001 times the number of rows used.
        max_rows: a larger input is sampled down to this. Memory is 16 bytes times its square.
        seed: chooses the sample.
    """
    max_rows, seed = whole_number("max_rows", max_rows), whole_number("seed", seed, least=0)
    ridge = None if ridge is None else positive_number("ridge", ridge)
    problem = make_problem(X, rule, features, sigma, gamma, kernel, nu)
    sample = draw_sample(problem.rows, max_rows, seed)
    numbers = sample.row_numbers
    given = None if problem.given is None else gather_rows(problem.given.array, numbers)
    batch = problem.comparison.batch(numbers, sample.block, given)
    ridge = ridge or _RIDGE_PER_ROW * len(batch)
    exact, difference = _kernel_and_difference(problem.comparison, batch)
    return SpectralDeviation(_whitened_norm(exact, difference, ridge), ridge, len(batch))


@np.errstate(over="ignore", invalid="ignore")
def _kernel_and_difference(
    comparison: KernelPair, batch: RowBatch
) -> tuple[np.ndarray, np.ndarray]:
    """K and K̂ − K."""
    points = comparison.points(batch.block, centre_of(batch.block))
    kernel = np.empty((len(batch), len(batch)))
    for rows in slices(len(batch), TILE_ROWS):
        kernel_tile(comparison.kernel, points[rows], points, out=kernel[rows])
    np.fill_diagonal(kernel, 1.0)
    features = comparison.features(batch)
    difference = comparison.signed(features) @ features.T
    difference -= kernel
    check_no_overflow(np.vdot(difference, difference))
    return kernel, difference


def _whitened_norm(kernel: np.ndarray, difference: np.ndarray, ridge: float) -> float:
    """‖L⁻¹ · difference · L⁻ᵀ‖₂ with L Lᵀ = kernel + ridge · I. Overwrites the kernel."""
    from scipy import linalg
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    size = len(kernel)
    kernel.flat[:: size + 1] += ridge
    try:
        # The transpose is the same matrix in LAPACK's order, which saves a copy.
        factor = linalg.cholesky(kernel.T, lower=True, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        raise SrffError(
            f"ridge={ridge:g} is lost in the rounding of K; use at least {1e-12 * size:.0e}"
        ) from None

    def solve(values: np.ndarray, trans: str = "N") -> np.ndarray:
        return linalg.solve_triangular(factor, values, trans, lower=True, check_finite=False)

    if size > _DIRECT_ROWS:
        whitened = LinearOperator(
            kernel.shape, lambda vector: solve(difference @ solve(vector, "T")), dtype=np.float64
        )
        start = np.random.default_rng(0).standard_normal(size)
        options = {"v0": start, "tol": _LANCZOS_TOLERANCE, "maxiter": _LANCZOS_RESTARTS}
        try:
            return float(abs(eigsh(whitened, k=1, return_eigenvectors=False, **options)[0]))
        except ArpackError:  # the largest eigenvalues crowd together, or all are zero
            pass
    return float(abs(linalg.eigvalsh(solve(solve(difference).T), overwrite_a=True)).max())
