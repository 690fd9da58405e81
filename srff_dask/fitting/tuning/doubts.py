"""What a fit must say, where its rule or its `validation_error` may mislead."""

import math

from srff_dask.fitting.tuning.selection import Selector
from srff_dask.fitting.tuning.starts import Candidate

# Under heavy tails, the error is in doubt if the extrapolated rows raise it by this factor, or if
# its standard error is this share of it. A target is a promise, so less doubt is enough there.
_TAIL_FACTOR, _TARGET_TAIL_FACTOR, _NOISE = 1.8, 1.3, 0.3
# Fewer rows held out are that noisy under any tails.
_FEWEST_STEADY_ROWS = 100
# Float32 features round off more than this.
_UNSEEN_ERROR = 1e-6
# A rule with more error than this has not covered a lone column. One column covers about this
# many σ, and a narrower rule than this would err as much on any range.
_UNCOVERED_ERROR, _SPAN_PER_COLUMN, _FEWEST_COVERING_COLUMNS = 0.1, 0.7, 32


def doubt_about(rule: Candidate, selector: Selector, width: int) -> str | None:
    """`width` is the number of columns that was asked for, or the most that was allowed."""
    found, request, span = rule.found, selector.request, selector.span or 0.0
    target = request.target_error
    if target is not None and found.bound > target:
        return (
            f"target_error {target:.2g} is not met: the widest rule allowed, of {width:,} "
            f"columns, reached {found.error:.2g} on rows held out, and may reach "
            f"{found.bound:.2g} on others; raise effort or max_features, or set n_features"
        )
    is_short = _FEWEST_COVERING_COLUMNS <= width < span / _SPAN_PER_COLUMN
    if is_short and target is None and found.error > _UNCOVERED_ERROR:
        return (
            f"the column spans {span:.3g} sigma, which {width:,} features cannot cover: the kernel "
            f"is off by {found.error:.2g}; raise sigma, or n_features to about "
            f"{2 * math.ceil(span / _SPAN_PER_COLUMN / 2):,}"
        )
    factor = _TAIL_FACTOR if target is None else _TARGET_TAIL_FACTOR
    is_noisy = found.noise > _NOISE and selector.unseen.count >= _FEWEST_STEADY_ROWS
    # A row beyond the rule's reach errs against every other like random features.
    lost_row = math.sqrt(rule.weights @ rule.weights / selector.unseen.count)
    is_shaky = is_noisy or found.error < lost_row / 2 or found.with_tail > factor * found.error
    if selector.unseen.has_heavy_tails and is_shaky and found.with_tail > _UNSEEN_ERROR:
        missed = "" if target is None else f", and miss target_error {target:.2g}"
        return (
            "the input has heavy tails, so a few far rows decide the kernel error: on other rows "
            f"it may be several times off validation_error {found.error:.2g}{missed}; measure it "
            "with kernel_error, or tame the tails, for example with logarithms"
        )
    return None
