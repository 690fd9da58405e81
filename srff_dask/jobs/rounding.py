"""Whether storing features as float16 costs more accuracy than the rule itself does."""

import numpy as np

from srff_dask.blocks import Block, check_finite, is_sparse
from srff_dask.compute.threads import one_blas_thread
from srff_dask.execution.gather import gather_rows
from srff_dask.inputs.rows import Rows
from srff_dask.rule import LEARNED, Rule, feature_map

# A few stretches of rows, since each may cost the reading of a block, and sorted rows are alike.
_STRETCHES = 4
_STRETCH_ROWS = 32
# A very wide rule gets fewer rows, so that a stretch has at most this many features.
_STRETCH_VALUES = 2**20


def rounding_warning(rows: Rows, rule: Rule) -> str | None:
    if rule.kernel == LEARNED:  # it approximates no formula, so it has no error to compare with
        return None
    length = min(_STRETCH_ROWS, rows.n_rows, max(2, _STRETCH_VALUES // rule.n_features))
    starts = np.linspace(0, rows.n_rows - length, _STRETCHES, dtype=np.int64)
    numbers = np.unique(starts[:, None] + np.arange(length))
    block = gather_rows(rows.array, numbers)
    check_finite(block, numbers, rows.columns)
    with one_blas_thread():
        of_rule, of_rounding = _relative_errors(block, rule)
    if of_rounding <= of_rule:
        return None
    return (
        f"rounding to float16 adds a relative kernel error of {of_rounding:.1e}, more than the "
        f"rule's own {of_rule:.1e}; store float32, or fewer features, which are then as good"
    )


def _relative_errors(block: Block, rule: Rule) -> tuple[float, float]:
    from srff_dask.compute.pairs import kernel_matrix
    from srff_dask.kernels import find_kernel

    factors = 1 / (rule.sigma * rule.scale)
    scaled = block.multiply(factors).tocsr() if is_sparse(block) else block * factors
    exact = kernel_matrix(find_kernel(rule.kernel, rule.nu), scaled)
    features = feature_map(rule)(block, np.dtype(np.float32))
    full, half = (
        (Z * rule.signs) @ Z.T
        for Z in (features.astype(np.float64), features.astype(np.float16).astype(np.float64))
    )
    size = np.linalg.norm(exact)
    return float(np.linalg.norm(exact - full) / size), float(np.linalg.norm(full - half) / size)
