"""Made-up rows that stand for those beyond the edge of a sample.

Under heavy tails, one unseen row can hold most of an accurate rule's error. A rule that is tuned
and chosen on the sample alone would trade that row away for a small gain on the others.
"""

import math
from dataclasses import dataclass

import numpy as np

from srff_dask.blocks import Block, is_sparse
from srff_dask.fitting.geometry import norms, scaled_rows

# The tail is followed until its rows are this many times rarer than one in the sample.
_REACH = 8
# Tails heavier than Cauchy's are a gap between the bulk and some outliers, not a power law.
_HEAVIEST = 1.0
# Normal rows seem at most this heavy, plus a margin over the squared count of outer rows.
_LIGHT, _LIGHT_MARGIN = 0.16, 5.0
# So few rows can hide a heavy tail. Less heaviness will do if the squared norms vary this many
# times as much as a normal law's.
_PEAKED_LIGHT, _PEAKED = 0.12, 2.5
_PAIRED_ROWS = 256


@dataclass(frozen=True, eq=False)
class Tail:
    """Rows, and the share of the input that each stands for."""

    points: Block
    shares: np.ndarray
    is_heavy: bool = False


def extrapolated_tail(points: Block, size: int, rng: np.random.Generator) -> Tail:
    """A Pareto tail, fitted by Hill's estimator to the norms of the outermost centred rows."""
    count, radii = points.shape[0], norms(points)
    n_outer = min(math.isqrt(count // 4) + 1, int(np.count_nonzero(radii)))
    if n_outer < 2:
        return Tail(points[:0], np.zeros(0))
    outer = np.argsort(radii, kind="stable")[-n_outer:]
    edge = radii[outer[0]]
    heaviness = min(_HEAVIEST, np.log(radii[outer[1:]] / edge).mean())
    levels = np.geomspace(1, 1 / (_REACH * n_outer), size + 1)
    # Blends of two outer rows point in new directions, yet ones that the data makes likely.
    first, second = (
        scaled_rows(points[chosen], blend / radii[chosen])
        for chosen, blend in zip(
            rng.choice(outer, (2, size)), (1, rng.uniform(-0.9, 0.9, size)), strict=True
        )
    )
    directions = first + second
    lengths = edge * levels[1:] ** -heaviness
    shares = -np.diff(levels) * n_outer / count
    is_heavy = bool(heaviness > _LIGHT + _LIGHT_MARGIN / n_outer**2) or (
        heaviness > _PEAKED_LIGHT and _is_peaked(points, radii)
    )
    return Tail(scaled_rows(directions, lengths / norms(directions)), shares, is_heavy)


def _is_peaked(points: Block, radii: np.ndarray) -> bool:
    """Under a normal law, Var ‖x‖² = 2 E⟨x, y⟩². Sparse rows are not centred, and cannot tell."""
    if is_sparse(points):
        return False
    some = points[:: 1 + len(points) // _PAIRED_ROWS] / radii.max()
    products = (some @ some.T)[np.triu_indices(len(some), 1)]
    return bool(np.var((radii / radii.max()) ** 2) > _PEAKED * 2 * np.mean(products**2))
