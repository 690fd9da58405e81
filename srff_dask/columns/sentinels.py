"""Numbers such as -9999, which stand for "not recorded"."""

import re

import numpy as np

_NINES = re.compile(r"-?9{2,}(\.(0|9+))?")
# A sentinel lies this many times the range of the other values away from the nearest of them.
_FAR = 2.0
_FEWEST_OTHERS = 3


def is_all_nines(value: float) -> bool:
    return bool(_NINES.fullmatch(f"{value:.7g}" if abs(value) < 1e7 else f"{value:.1f}"))


def find_sentinels(values: np.ndarray) -> tuple[float, ...]:
    """Those of the lowest and highest of these finite values that are all nines and far out."""
    if not len(values) or not any(map(is_all_nines, (values.min(), values.max()))):
        return ()
    distinct = np.unique(values)
    ends = [float(end) for end in (distinct[0], distinct[-1]) if is_all_nines(end)]
    others = distinct[~np.isin(distinct, ends)]
    if len(others) < _FEWEST_OTHERS:
        return ()
    reach = _FAR * (others[-1] - others[0])
    return tuple(end for end in ends if not others[0] - reach < end < others[-1] + reach)
