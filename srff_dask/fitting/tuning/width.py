"""The search for a narrow rule that meets a target error."""

import math
from bisect import bisect_left
from collections.abc import Callable
from typing import TypeVar

from srff_dask.quadrature.methods import Method

Fit = TypeVar("Fit")

_FIRST_WIDTH = 64
# The error of a random rule falls as width^−½, and no rule's falls more slowly.
_SLOWEST_DECAY = 0.5
_LARGEST_STRIDE = 4


def narrowest(
    fit: Callable[[int], tuple[Fit, float]], target: float, recipe: Method, dim: int, widest: int
) -> Fit:
    """A fit within the target where the next narrower is not, or else the widest.

    `fit` gives the result at a width, and its error.
    """
    widths = _ladder(recipe, dim, widest)
    failing: list[tuple[int, float]] = []
    passing: tuple[int, float] | None = None
    guess: float = _FIRST_WIDTH
    while widths:
        at = min(bisect_left(widths, guess), len(widths) - 1)
        result, error = fit(widths[at])
        if error <= target or passing is None:
            best = result
        if error <= target:
            passing, widths = (widths[at], error), widths[:at]
        else:
            failing, widths = [*failing, (widths[at], error)], widths[at + 1 :]
        guess = _next_width(failing, passing, target)
    return best


def _ladder(recipe: Method, dim: int, widest: int) -> list[int]:
    """Valid widths near the round numbers 4, 5, 6 and 7 times a power of two."""
    rounds = {factor << power for power in range(widest.bit_length()) for factor in range(2, 8)}
    widths = {recipe.nearest_widths(dim, width)[0] for width in rounds if width < widest}
    return sorted(widths | {widest})


def _next_width(
    failing: list[tuple[int, float]], passing: tuple[int, float] | None, target: float
) -> float:
    """Where a power law through the nearest two results meets the target."""
    if not failing:
        assert passing is not None
        return passing[0] / _LARGEST_STRIDE
    width, error = failing[-1]
    other_width, other_error = passing or failing[-2:][0]
    decay = _SLOWEST_DECAY
    if other_width != width and other_error > 0:
        decay = max(decay, math.log(error / other_error) / math.log(other_width / width))
    return width * math.exp(min(math.log(error / target) / decay, math.log(_LARGEST_STRIDE)))
