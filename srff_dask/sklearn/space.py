"""The feature space of an estimator: a rule, and any number of columns made from it."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from sklearn.utils import check_random_state

from srff_dask.blocks import Block, as_block
from srff_dask.construction import bandwidth, make_rule
from srff_dask.errors import SrffError, one_of, positive_number, whole_number
from srff_dask.fitting.preparing import encoded_rows
from srff_dask.fitting.sample import survey
from srff_dask.inputs.door import as_rows, numbers_in_memory
from srff_dask.inputs.rows import Rows
from srff_dask.inputs.table import Table
from srff_dask.jobs.lazy import lazy_features, map_rows
from srff_dask.kernels import find_kernel
from srff_dask.names import EFFORTS, MOST_FEATURES
from srff_dask.rule import Rule, check_rule, encoding_of, named_features, with_encoding
from srff_dask.rule_fitting import fit_rule
from srff_dask.tables.encoding import Encoding

# Fewer columns cannot follow the kernel, so they are drawn at random, which is at least unbiased.
_FEWEST_FITTED_COLUMNS = 16
# Tuning holds 256 dense axes, which for a wider input would dwarf a quick fit's rule and data.
_WIDEST_QUICKLY_TUNED = 2**15
# Stands in for gamma = 0: every phase rounds to zero, and the kernel is 1 everywhere.
_WIDEST_SIGMA = 1e149
_FLOAT64 = np.dtype(np.float64)


@dataclass(frozen=True, eq=False)
class FeatureSpace:
    rule: Rule
    width: int
    phase: float
    # Of the input that was fitted, whose labels a ready rule may lack. Old pickles have none.
    encoding: Encoding | None = None

    def rows(self, table: Table) -> Rows | Block:
        """Rows if the table is lazy, else its numbers, in the dtype that they have."""
        encoding = self.encoding or encoding_of(self.rule)
        if table.is_in_memory:
            return numbers_in_memory(table, encoding)
        return as_rows(table, encoding=encoding, known_sizes=False)

    def columns(self, Z: np.ndarray) -> np.ndarray:
        """The rule's features, which come in pairs, as exactly `width` columns."""
        if self.width == Z.shape[1]:
            return Z
        if self.width == 1:  # √2·cos(ω·x + b), as in RBFSampler
            turn = math.sqrt(2) * np.array([[math.cos(self.phase)], [-math.sin(self.phase)]])
            return Z @ turn.astype(Z.dtype)
        # Two columns share the first cosine. A lone random cosine would add more error than it
        # took away, often many times the rule's own.
        Z = np.hstack([Z, Z[:, :1]])
        Z[:, [0, -1]] *= math.sqrt(0.5)
        return Z

    def features(self, block: Block, first_row: int = 0, dtype: np.dtype = _FLOAT64) -> np.ndarray:
        names = self.encoding.names if self.encoding else None
        return self.columns(named_features(self.rule, names, dtype, as_block(block), first_row))

    def transform(self, X: Rows | Block, dtype: np.dtype) -> Any:
        if not isinstance(X, Rows):
            return self.features(X, dtype=dtype)
        if self.width == self.rule.n_features:
            return lazy_features(X, self.rule, dtype)
        return map_rows(X, partial(self.features, dtype=dtype), self.width, dtype)


def fit_space(
    estimator: Any, X: Any, weights: da.Array | None, width: int | None = None
) -> FeatureSpace:
    """From the estimator's parameters. `width` stands in for its n_components."""
    if (rule := estimator.rule) is not None:
        check_rule(rule)
        _check_usable(rule, getattr(estimator, "feature_names_in_", None))
        rows = as_rows(X, encoding=encoding_of(rule), known_sizes=False)
        rows.check_values_in_memory()
        return FeatureSpace(rule, rule.n_features, 0.0, rows.encoding)
    rows = X if isinstance(X, Rows) else encoded_rows(X, prepare=estimator.prepare)
    width = width or whole_number("n_components", estimator.n_components, most=MOST_FEATURES)
    effort, gamma = one_of("effort", estimator.effort, EFFORTS), _checked_gamma(estimator.gamma)
    kernel = find_kernel(getattr(estimator, "kernel", "gaussian"), getattr(estimator, "nu", None))
    random = check_random_state(estimator.random_state)
    seed, phase = int(random.randint(2**31 - 1)), random.uniform(0, 2 * math.pi)
    shared: dict[str, Any] = {"seed": seed, "kernel": kernel.name, "nu": kernel.nu}
    dim, paired = rows.n_columns, max(2, width - width % 2)
    is_drawn = paired < _FEWEST_FITTED_COLUMNS or gamma == 0
    if gamma is None or not is_drawn:
        found = survey(rows, weights, seed)
    else:
        rows.check_values_in_memory()
    if gamma is None:
        gamma = found.moments.checked().scale_gamma()
    sigma = bandwidth(None, max(gamma, kernel.gamma(_WIDEST_SIGMA)), kernel)
    if is_drawn:
        rule = make_rule(dim, paired, sigma, "orf" if "orf" in kernel.methods else "rff", **shared)
    else:
        effort = "none" if effort == "quick" and dim > _WIDEST_QUICKLY_TUNED else effort
        # Tuning would magnify a variance's last digits, which depend on the order of the rows.
        rounded = float(f"{sigma:.6g}")
        rule = fit_rule(found.sample, paired, rounded, effort=effort, progress=False, **shared)
    rule = with_encoding(replace(rule, sigma=sigma), rows.encoding)
    return FeatureSpace(rule, width, phase, rows.encoding)


def _checked_gamma(gamma: Any) -> float | None:
    """The number, or None for "scale"."""
    if isinstance(gamma, str) and gamma == "scale":
        return None
    try:
        return 0.0 if np.isscalar(gamma) and gamma == 0 else positive_number("gamma", gamma)
    except SrffError:
        raise SrffError(f"gamma must be 'scale' or a number from 0 up; got {gamma!r}") from None


def _check_usable(rule: Rule, names: np.ndarray | None) -> None:
    if (rule.signs < 0).any():
        raise SrffError(
            "the rule has negative weights, so the products of its features are not its kernel; "
            "use another method, such as sr-omc"
        )
    is_matched = encoding_of(rule).preparation is not None  # it takes its columns by name
    if rule.columns and names is not None and tuple(names) != rule.columns and not is_matched:
        raise SrffError(f"the rule is for the columns {list(rule.columns)}; pass those, in order")
