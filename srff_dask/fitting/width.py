"""The search for a narrow rule that meets a target error."""

import math
from collections.abc import Callable
from typing import TypeVar

from srff_dask.quadrature.methods import Method

Fit = TypeVar("Fit")

_FIRST_WIDTH = 64
# The error of a random rule falls as width^−½, and no rule's falls more slowly.
_SLOWEST_DECAY = 0.5
_LARGEST_STRIDE = 4.0
# The search ends when a width that fails is this close to one that passes.
_CLOSE_ENOUGH = 1.25
_WIDTH_UNIT = 8


def narrowest(
    fit: Callable[[int], tuple[Fit, float]], target: float, recipe: Method, dim: int, widest: int
) -> Fit:
    """The narrowest fit found whose error is within the target, or else the widest allowed.

    `fit` gives the result at a width, and its error.
    """
    errors: dict[int, float] = {}
    passed = None
    width = recipe.nearest_widths(dim, min(_FIRST_WIDTH, widest))[0]
    while width not in errors:
        result, errors[width] = fit(width)
        if errors[width] <= target:
            passed = result
        elif width == widest:
            return result
        guess = _next_width(errors, target)
        if guess is None:
            break
        unit = _WIDTH_UNIT if guess >= _FIRST_WIDTH else 2
        guess = widest if guess * _CLOSE_ENOUGH >= widest and not passed else guess
        guess = min(widest, unit * math.ceil(guess / unit))
        below, *above = recipe.nearest_widths(dim, guess)
        width = above[0] if below in errors and not passed else below
    assert passed is not None
    return passed


def _next_width(errors: dict[int, float], target: float) -> float | None:
    """Where a power law through the nearest results meets the target; None when close enough."""
    passing = min((width for width in errors if errors[width] <= target), default=None)
    failing = sorted(width for width in errors if errors[width] > target)
    if not failing:
        return max(2, min(errors) / _LARGEST_STRIDE)
    last = failing[-1]
    if passing is not None and passing <= _CLOSE_ENOUGH * last:
        return None
    other = passing or failing[max(len(failing) - 2, 0)]
    decay = _SLOWEST_DECAY
    if other != last and errors[other] > 0:
        decay = max(decay, math.log(errors[last] / errors[other]) / math.log(other / last))
    stride = math.exp(min(math.log(errors[last] / target) / decay, math.log(_LARGEST_STRIDE)))
    if passing is None:
        return last * max(stride * math.sqrt(_CLOSE_ENOUGH), _CLOSE_ENOUGH)
    margin = math.sqrt(_CLOSE_ENOUGH)
    return min(max(last * stride, last * margin), passing / margin)
