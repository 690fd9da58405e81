"""What a drift test finds, and how the kernel's test and the columns' are joined."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from srff_dask.inputs.door import is_lazy, rows_for
from srff_dask.jobs.lazy import lazy_features
from srff_dask.measuring.drift.marginals import Marginals
from srff_dask.measuring.drift.sums import Contrast
from srff_dask.rule import Rule

_FLOAT64 = np.dtype(np.float64)
# The shares of the level: of the kernel's test, the columns' own, and that of their relations.
_SHARES = 0.25, 0.6, 0.15
# A permutation that ties with the observed statistic counts against it. In float32 a tie is off by
# up to this share of the statistic and its bias, and equal rows' features by the root of this much.
_TIE_SHARE, _TIE_FLOOR = 1e-5, 1e-18


@dataclass(frozen=True, eq=False)
class Drift:
    """How two inputs differ.

    Attributes:
        mmd2: the squared maximum mean discrepancy. The unbiased one can be slightly negative.
        p_value: the chance of such differences if both came from one population, by all tests
            together. It is never below 1 / (1 + permutations), and None without permutations.
        size: the shift as a share of the typical distance between a row of X and a row of Y, in
            the kernel's space: from 0 to 1. Unlike the p-value, it does not change with the rows'
            number.
        n_rows: of X and of Y.
        rule: the rule that was given or fitted.
        columns: {name or position: score}, the most shifted first. A normal column whose mean
            moves by δ standard deviations scores about δ, up to δ = 1; spread and shape count too.
        permuted: the kernel's statistic where nothing has changed, once for each permutation.
        joint_p_value: of the kernel's test alone.
        p_values: {column: p}, corrected for the number of columns.
        changes: {column: what changed most in it, in a few words}.
    """

    mmd2: float
    p_value: float | None
    size: float
    n_rows: tuple[int, int]
    rule: Rule
    columns: dict[Any, float] = field(repr=False)
    permuted: np.ndarray = field(repr=False)
    _marginals: Marginals = field(repr=False)
    _witness: Rule = field(repr=False)
    joint_p_value: float | None = None
    p_values: dict[Any, float] = field(default_factory=dict, repr=False)
    changes: dict[Any, str] = field(default_factory=dict, repr=False)

    def witness(self, rows: Any) -> Any:
        """The mean kernel of each row with X, less that with Y: positive where X is denser.

        Shape (len(rows),), and lazy if the rows are on Dask or on disk.
        """
        if is_lazy(rows):
            read = rows_for(rows, self._witness, known_sizes=False)
            return lazy_features(read, self._witness, _FLOAT64)[:, 0]
        return self._witness.transform(rows, _FLOAT64)[:, 0]


def marginals_of(drift: Drift) -> Marginals:
    return drift._marginals


def drift_of(
    observed: Contrast,
    tested: Contrast,
    permuted: np.ndarray,
    biased: bool,
    rules: tuple[Rule, Rule],
    marginals: Marginals,
    joins_kernel: bool = True,
) -> Drift:
    """`tested` is the contrast of the rows that `permuted` is for. `rules` ends with the witness.

    A kernel that sees a column which was set aside would always differ, so it is not joined.
    """
    joint = overall = None
    if permuted.size:
        slack = _TIE_SHARE * (abs(tested.squared_gap) + abs(tested.bias)) + _TIE_FLOOR
        joint = (1 + int(np.sum(permuted >= tested.mmd2(biased) - slack))) / (1 + permuted.size)
        columns = min(marginals.p_values.values(), default=None)
        parts = joint if joins_kernel else None, columns, marginals.relations_p_value
        pairs = [(p, share) for p, share in zip(parts, _SHARES, strict=True) if p is not None]
        overall = min((p / share for p, share in pairs), default=1) * sum(s for _, s in pairs)
        overall = float(np.clip(overall, 1 / (1 + permuted.size), 1))
    # E ‖z(x) − z(y)‖² is MMD² and the two variances.
    shift, spread = float(observed.mmd2(biased=False)), max(0.0, float(sum(observed.variances)))
    return Drift(
        mmd2=float(observed.mmd2(biased)),
        p_value=overall,
        size=math.sqrt(shift / (shift + spread)) if shift > _TIE_FLOOR else 0.0,
        n_rows=observed.sizes,
        rule=rules[0],
        columns=marginals.scores,
        permuted=permuted,
        _marginals=marginals,
        _witness=rules[1],
        joint_p_value=joint,
        p_values=marginals.p_values,
        changes=marginals.changes(),
    )
