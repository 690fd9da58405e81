"""Numbers such as -9999, which stand for "not recorded"."""

import re
from itertools import takewhile

import numpy as np

_NINES = re.compile(r"-?9{2,}(\.(0|9+))?")
# A sentinel lies this many times the range of the other values away from the nearest of them.
_FAR = 2.0
_FEWEST_OTHERS = 3


def is_all_nines(value: float) -> bool:
    return bool(_NINES.fullmatch(f"{value:.7g}" if abs(value) < 1e7 else f"{value:.1f}"))


def find_sentinels(values: np.ndarray) -> tuple[float, ...]:
    """Those at either end of these finite values that are all nines and far out."""
    if not len(values) or not any(map(is_all_nines, (values.min(), values.max()))):
        return ()
    distinct = np.unique(values)
    ends = [float(v) for side in (distinct, distinct[::-1]) for v in takewhile(is_all_nines, side)]
    others = distinct[~np.isin(distinct, ends)]
    if len(others) < _FEWEST_OTHERS:
        return ()
    # Among prices such as 19.99 and 29.99, 99.99 is one more.
    if all(f"{value:.7g}".endswith("9") for value in others[-10:]):
        ends = [end for end in ends if end < 0]
    reach = _FAR * (others[-1] - others[0])
    return tuple(end for end in ends if not others[0] - reach < end < others[-1] + reach)
