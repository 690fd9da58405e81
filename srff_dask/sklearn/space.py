"""This module fits an estimator's feature space, and returns features as arrays or frames."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from sklearn import get_config
from sklearn.utils import check_random_state

from srff_dask.dataset.encoding import encoded_rows
from srff_dask.dataset.rows import Rows, as_rows, numbers_in_memory
from srff_dask.dataset.sample import survey
from srff_dask.errors import (
    EFFORTS,
    MOST_FEATURES,
    SrffError,
    one_of,
    positive_number,
    tell,
    whole_number,
)
from srff_dask.execution.reduction import reduce_blocks
from srff_dask.io.blocks import Block, Origin, as_block, is_instance
from srff_dask.io.source import OBJECTS, Source
from srff_dask.preprocessing.encoding import Encoding, read_whole
from srff_dask.rules.construction import bandwidth, make_rule
from srff_dask.rules.fit import encoded_as, fit_rule
from srff_dask.rules.lazy import lazy_features, map_rows
from srff_dask.rules.rule import Rule, check_rule, encoding_of, named_features, with_encoding
from srff_dask.sklearn.validation import checked_input, stated_by
from srff_dask.theory.kernels import find_kernel

# Fewer columns cannot follow the kernel, so they are drawn at random, which is at least unbiased.
_FEWEST_FITTED_COLUMNS = 16
# Tuning holds 256 dense axes, which for a wider input would dwarf a quick fit's rule and data.
_WIDEST_QUICKLY_TUNED = 2**15
# This stands in for gamma = 0: every phase rounds to zero, and the kernel is 1 everywhere.
_WIDEST_SIGMA = 1e149
# Beyond this mean squared distance between rows, RBFSampler's default gamma of 1 makes the kernel
# nearly 0, which gets a warning.
_FARTHEST_ALIKE = 6.0
_FLOAT64 = np.dtype(np.float64)


@dataclass(frozen=True, eq=False)
class FeatureSpace:
    """A `FeatureSpace` holds a rule, and turns its features into exactly `width` columns."""

    rule: Rule
    width: int
    # This is the random offset b in cos(ω·x + b). Only a width of 1 uses it.
    phase: float
    # This reads the fitted input, whose labels a ready rule may lack. Old pickles have none.
    encoding: Encoding | None = None

    def rows(self, table: Source) -> Rows | Block:
        """Return lazy rows for a lazy table, or else its numbers in the dtype that they have."""
        encoding = self.encoding or encoding_of(self.rule)
        if table.is_in_memory:
            return numbers_in_memory(table, encoding)
        return as_rows(table, encoding=encoding, known_sizes=False)

    def columns(self, Z: np.ndarray) -> np.ndarray:
        """Return the rule's features, which come in pairs, as exactly `width` columns."""
        if self.width == Z.shape[1]:
            return Z
        if self.width == 1:  # √2·cos(ω·x + b), as in RBFSampler
            turn = math.sqrt(2) * np.array([[math.cos(self.phase)], [-math.sin(self.phase)]])
            return Z @ turn.astype(Z.dtype)
        # For an odd width, the first column appears twice, each times √½, so that products stay the
        # same. A lone random cosine would add more error than it took away, often many times the
        # rule's own.
        Z = np.hstack([Z, Z[:, :1]])
        Z[:, [0, -1]] *= math.sqrt(0.5)
        return Z

    def features(self, block: Block, first_row: int = 0, dtype: np.dtype = _FLOAT64) -> np.ndarray:
        """Return shape (rows, width) for an encoded block. `first_row` is for messages."""
        names = self.encoding.names if self.encoding else None
        return self.columns(named_features(self.rule, names, dtype, as_block(block), first_row))

    def transform(self, X: Rows | Block, dtype: np.dtype) -> Any:
        """Return the features of what `rows` gave: a Dask array for `Rows`, or else an array."""
        if not isinstance(X, Rows):
            return self.features(X, dtype=dtype)
        if self.width == self.rule.n_features:
            return lazy_features(X, self.rule, dtype)
        return map_rows(X, partial(self.features, dtype=dtype), self.width, dtype)


def fit_space(
    estimator: Any, X: Any, weights: da.Array | None, width: int | None = None
) -> FeatureSpace:
    """Return the feature space that the estimator's parameters ask for, fitted to X.

    `width` replaces its `n_components`. If the estimator has a ready `rule`, that decides all.
    """
    if (rule := estimator.rule) is not None:
        check_rule(rule)
        _check_usable(rule, getattr(estimator, "feature_names_in_", None))
        rows = as_rows(X, encoding=encoding_of(rule), known_sizes=False)
        rows.check_values_in_memory()
        return FeatureSpace(rule, rule.n_features, phase=0.0, encoding=rows.encoding)
    stated = stated_by(estimator)
    rows = X if isinstance(X, Rows) else encoded_rows(X, prepare=estimator.prepare, stated=stated)
    width = width or whole_number("n_components", estimator.n_components, most=MOST_FEATURES)
    effort, gamma = one_of("effort", estimator.effort, EFFORTS), _checked_gamma(estimator.gamma)
    kernel = find_kernel(getattr(estimator, "kernel", "gaussian"), getattr(estimator, "nu", None))
    random = check_random_state(estimator.random_state)
    seed, phase = int(random.randint(2**31 - 1)), random.uniform(0, 2 * math.pi)
    shared: dict[str, Any] = {"seed": seed, "kernel": kernel.name, "nu": kernel.nu}
    dim, even_width = rows.n_columns, max(2, width - width % 2)
    is_random = even_width < _FEWEST_FITTED_COLUMNS or gamma == 0
    may_be_too_narrow = rows.encoding.is_prepared and gamma == 1
    if gamma is None or may_be_too_narrow or not is_random:
        found = survey(rows, weights, seed)
    else:
        rows.check_values_in_memory()
    if gamma is None:
        gamma = found.moments.checked().scale_gamma()
    elif may_be_too_narrow and (squared := 2 * found.moments.variances.sum()) > _FARTHEST_ALIKE:
        # Twice the total variance is the mean squared distance between two rows.
        tell(
            f"at gamma=1, two prepared rows have a kernel of about exp(-{squared:.0f}), so the "
            f'features tell little of how alike they are; give gamma="scale", which is '
            f"{found.moments.scale_gamma():.2g} here"
        )
    sigma = bandwidth(None, max(gamma, kernel.gamma(_WIDEST_SIGMA)), kernel)
    if is_random:
        rule = make_rule(
            dim, even_width, sigma, "orf" if "orf" in kernel.methods else "rff", **shared
        )
    else:
        effort = "none" if effort == "quick" and dim > _WIDEST_QUICKLY_TUNED else effort
        # Tuning would magnify a variance's last digits, which depend on the order of the rows.
        rounded = float(f"{sigma:.6g}")
        sample = encoded_as(found.sample, rows)
        rule = fit_rule(sample, even_width, rounded, effort=effort, progress=False, **shared)
    rule = with_encoding(
        replace(rule, sigma=sigma, settings={**rule.settings, **stated.settings}), rows.encoding
    )
    return FeatureSpace(rule, width, phase, rows.encoding)


def _checked_gamma(gamma: Any) -> float | None:
    """Return the number, or None for "scale"."""
    if isinstance(gamma, str) and gamma == "scale":
        return None
    try:
        return 0.0 if np.isscalar(gamma) and gamma == 0 else positive_number("gamma", gamma)
    except SrffError:
        raise SrffError(f"gamma must be 'scale' or a number from 0 up; got {gamma!r}") from None


def _check_usable(rule: Rule, names: np.ndarray | None) -> None:
    """Refuse a ready rule with negative weights, or for other columns than the input's `names`."""
    if (rule.signs < 0).any():
        raise SrffError(
            "the rule has negative weights, so the products of its features are not its kernel; "
            "use another method, such as sr-omc"
        )
    is_matched = encoding_of(rule).is_prepared  # It takes its columns by name.
    if rule.columns and names is not None and tuple(names) != rule.columns and not is_matched:
        raise SrffError(f"the rule is for the columns {list(rule.columns)}; pass those, in order")


def transformed(estimator: Any, space: FeatureSpace, X: Any) -> Any:
    """Return the space's columns for X: float32 if X is, and otherwise float64."""
    table = checked_input(estimator, X, fitting=False)
    rows = space.rows(table)
    given = (rows.array if isinstance(rows, Rows) else rows).dtype
    # Nullable truth values are read as float32 too.
    is_single = given == np.float32 and any(kind.dtype.kind == "f" for kind in table.kinds)
    dtype = np.dtype(np.float32 if is_single else np.float64)
    output = _output_of(estimator)
    # set_output copies the index of a pandas frame, and would number any other's rows afresh.
    if output == "pandas" and table.frame is not None:
        partitions = table.blocks().apply(partial(_labelled, space, dtype), 1, OBJECTS)
        return reduce_blocks(partitions, _one_below_the_other)
    Z = space.transform(rows, dtype)
    if output == "pandas" and is_instance(X, "xarray", "DataArray"):
        import pandas as pd

        return pd.DataFrame(np.asarray(Z), index=X.get_index(X.dims[0]), copy=False)
    return Z if output == "default" else np.asarray(Z)


def _output_of(estimator: Any) -> str:
    """Return what `set_output` or the global configuration asks for, such as "pandas"."""
    own = getattr(estimator, "_sklearn_output_config", {})
    return own.get("transform", get_config()["transform_output"])


def _labelled(space: FeatureSpace, dtype: np.dtype, partition: Any, _: Origin) -> Any:
    """Return the features of one partition of a Dask frame, as a frame with the same index."""
    import pandas as pd

    numbers = read_whole(partition, space.encoding or encoding_of(space.rule))[0]
    Z = space.features(as_block(numbers), 0, dtype)
    return pd.DataFrame(Z, index=partition.index, copy=False)


def _one_below_the_other(upper: Any, lower: Any) -> Any:
    import pandas as pd

    return pd.concat([upper, lower])
