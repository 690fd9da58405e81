"""Values of a target that are no observation: sentinels, and a total in the last row."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from srff_dask.columns.sentinels import find_sentinels
from srff_dask.errors import tell
from srff_dask.execution.reduction import reduce_blocks
from srff_dask.fitting.targets import Given, as_targets
from srff_dask.inputs.lazy_blocks import OBJECTS, Step
from srff_dask.tables.origin import Origin

# So many distinct values at either end reach past any sentinels.
_KEPT_AT_AN_END = 32
_FEWEST_SUMMED = 10


class Outline(NamedTuple):
    """Of one column's finite values. `last` is its last row's, and NaN if it has no rows."""

    ends: np.ndarray
    total: float
    n_values: int
    last: float

    @property
    def ends_in_total(self) -> bool:
        size, others = abs(self.last), self.ends[self.ends != self.last]
        is_far = self.n_values > _FEWEST_SUMMED and size > 3 * abs(others).max(initial=0)
        return bool(is_far and abs(self.total - 2 * self.last) <= 1e-3 * size)


def outlines_of(Y: np.ndarray) -> list[Outline]:
    found = []
    for column in Y.astype(np.float64).T:
        present, last = column[np.isfinite(column)], column[-1] if len(column) else np.nan
        found.append(Outline(_ends(present), present.sum(), len(present), last))
    return found


def outlines_of_all(target: Given) -> list[Outline]:
    """In one pass. A sample would miss the single row that can spoil a solve."""
    step = partial(_outlined, as_targets(target, None).step)
    return reduce_blocks(target.table.blocks().apply(step, 1, OBJECTS), _joined)


def stand_ins(outlines: Sequence[Outline], usual: Any = None) -> tuple[float, ...]:
    """`usual` has a row of ordinary values for each column, beside which a few rows are judged."""
    found: list[float] = []
    for i, outline in enumerate(outlines):
        ends = outline.ends
        sentinels = find_sentinels(ends if usual is None else np.append(ends, usual[i]))
        for value in sentinels:
            tell(
                f"the target holds {value:.15g}, far from the rest: it counts as none; "
                "if it is a real value, rescale the target"
            )
        if outline.ends_in_total:
            tell("the last row's target is the sum of the others: that row of totals is left out")
            found.append(float(outline.last))
        found += sentinels
    return tuple(found)


def _ends(values: np.ndarray) -> np.ndarray:
    distinct = np.unique(values)
    return np.union1d(distinct[:_KEPT_AT_AN_END], distinct[-_KEPT_AT_AN_END:])


def _outlined(read: Step, block: Any, origin: Origin) -> list[Outline]:
    return outlines_of(read(block, origin))


def _joined(*parts: list[Outline]) -> list[Outline]:
    """The parts are in the order of their rows."""
    return [
        Outline(
            _ends(np.concatenate([one.ends for one in own])),
            sum(one.total for one in own),
            sum(one.n_values for one in own),
            next((one.last for one in reversed(own) if one.n_values), np.nan),
        )
        for own in zip(*parts, strict=True)
    ]
