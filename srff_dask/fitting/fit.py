"""A rule for a kernel, fitted to a sample of the rows."""

from typing import Any

from srff_dask.blocks import check_finite
from srff_dask.compute.threads import one_blas_thread
from srff_dask.errors import SrffError
from srff_dask.fitting.request import FitRequest, checked_length_scale
from srff_dask.fitting.sample import draw_sample
from srff_dask.fitting.scales import fit_scales
from srff_dask.fitting.tuning.rules import choose_rule
from srff_dask.inputs.rows import Rows
from srff_dask.rule import Rule, with_encoding

# More rows add nothing measurable. A wide dense input gets fewer, to bound the memory.
_SAMPLE_ROWS = 16384
_SAMPLE_VALUES = 2**23
_FEWEST_SAMPLE_ROWS = 1024


class _Unset(str):
    """A default of "median" that can be told from one that the caller gave beside gamma."""


DEFAULT_SIGMA = _Unset("median")


def fit_rows(
    rows: Rows, request: FitRequest, length_scale: Any, progress: bool | None
) -> tuple[Rule, str | None]:
    """The rule, and a warning for whoever relies on its `validation_error`."""
    if not rows.n_rows:
        raise SrffError("the input has no rows to fit a rule to; use make_rule, which needs none")
    length_scale = checked_length_scale(length_scale, rows.n_columns, request.standardize)
    width = request.width(rows.n_columns)
    sample = draw_sample(rows, sample_size(rows), request.seed)
    check_finite(sample.block, sample.row_numbers, rows.columns)
    with one_blas_thread():
        sigma, scale = fit_scales(request, length_scale, rows, sample)
    best = choose_rule(request, sample, sigma * scale, rows.n_rows, width, progress)
    parts = best.nodes, best.weights, sigma, scale, best.method, request.settings
    rule = Rule(*parts, None, best.error, request.kernel, request.nu, best.projection)
    return with_encoding(rule, rows.encoding), best.doubt


def sample_size(rows: Rows) -> int:
    if rows.is_sparse:
        return _SAMPLE_ROWS // 2
    return max(_FEWEST_SAMPLE_ROWS, min(_SAMPLE_ROWS, _SAMPLE_VALUES // rows.n_columns))
