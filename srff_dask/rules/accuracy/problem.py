"""What an error measure compares, checked and ready for tasks, and what it reports."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.sizeof import sizeof

from srff_dask.compute.distances import Points, as_points
from srff_dask.dataset.examples import check_paired
from srff_dask.dataset.rows import Rows, as_rows
from srff_dask.errors import BadRowError, SrffError
from srff_dask.execution.running import task_memory
from srff_dask.io.blocks import Block, check_finite, is_sparse
from srff_dask.rules.construction import bandwidth
from srff_dask.rules.lazy import rows_for
from srff_dask.rules.rule import LEARNED, Rule, check_rule, feature_map
from srff_dask.theory.kernels import Kernel, find_kernel

_FLOAT64 = np.dtype(np.float64)
# What a task may hold of rows and features. Temporaries and neighbours need several times that.
_WORKING_BYTES = 64 * 2**20
_WORKING_SHARE = 1 / 12
# The entries in a sparse row, where they cannot be counted without reading.
_ASSUMED_ENTRIES = 1000


@dataclass(frozen=True)
class KernelError:
    """How far K̂ lies from K, over all pairs of rows.

    Attributes:
        frobenius: ‖K − K̂‖_F.
        relative: ‖K − K̂‖_F / ‖K‖_F.
        max_abs: the largest |K − K̂| among the pairs that were evaluated.
        interval: a 95% interval for `relative`, or None if no `rtol` was given.
        n_rows: the rows of the input.
        n_pairs: the pairs that were evaluated; n(n + 1)/2 for all of them.
        converged: False if the interval is wider than `rtol` asked for.
    """

    frobenius: float
    relative: float
    max_abs: float
    interval: tuple[float, float] | None
    n_rows: int
    n_pairs: int
    converged: bool


@dataclass(frozen=True, eq=False)
class RowBatch:
    """Rows of the input, their numbers, and their features if those are given."""

    numbers: np.ndarray
    block: Block
    features: Block | None = None

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: slice | np.ndarray) -> "RowBatch":
        features = None if self.features is None else self.features[rows]
        return RowBatch(self.numbers[rows], self.block[rows], features)

    def __sizeof__(self) -> int:
        # Dask's workers decide by this what to move and what to spill.
        return int(sizeof([self.numbers, self.block, self.features]))


@dataclass(frozen=True, eq=False)
class KernelPair:
    """K, the kernel of (x − y) ∘ factors, against K̂ = Z · diag(signs) · Zᵀ.

    `rule` is None if Z is given, and `signs` is None if all are +1.
    """

    kernel: Kernel
    factors: np.ndarray
    n_features: int
    rule: Rule | None
    signs: np.ndarray | None
    columns: tuple[str, ...] | None

    def batch(self, numbers: range | np.ndarray, block: Block, features: Block = None) -> RowBatch:
        """The rows as a batch, once their values are checked."""
        numbers = np.asarray(numbers)
        check_finite(block, numbers, self.columns)
        if features is not None:
            with _about_features():
                check_finite(features, numbers)
        return RowBatch(numbers, block, features)

    def points(self, block: Block, centre: np.ndarray | None) -> Points:
        return as_points(block, self.factors, centre, self.kernel.power)

    def features(self, batch: RowBatch, out: np.ndarray | None = None) -> np.ndarray:
        """Z in float64, written to the top of `out` if there is one."""
        out = np.empty((len(batch), self.n_features)) if out is None else out[: len(batch)]
        given: Any = batch.features
        if self.rule is None:
            out[:] = given.toarray() if is_sparse(given) else given
            return out
        transform, top = feature_map(self.rule), 0
        try:
            for piece in transform.tiles(batch.block, _FLOAT64, 0, len(batch)):
                out[top : top + len(piece)] = piece
                top += len(piece)
        except BadRowError:
            # Sampled rows are not consecutive, so only the row alone is refused by its own number.
            row = int(abs(batch.block).argmax()) // batch.block.shape[1]
            transform(batch.block[row : row + 1], _FLOAT64, int(batch.numbers[row]))
            raise
        return out

    def signed(self, features: np.ndarray) -> np.ndarray:
        return features if self.signs is None else features * self.signs


@dataclass(frozen=True, eq=False)
class ErrorProblem:
    """A comparison, with the input and any given features."""

    comparison: KernelPair
    rows: Rows
    given: Rows | None

    @property
    def n_rows(self) -> int:
        return self.rows.n_rows

    @property
    def sources(self) -> list[Rows]:
        return [self.rows] if self.given is None else [self.rows, self.given]

    @property
    def arrays(self) -> list[da.Array]:
        return [source.array for source in self.sources]

    @property
    def bytes_read_per_row(self) -> float:
        return 8 * sum(map(values_per_row, self.sources))

    @property
    def bytes_held_per_row(self) -> float:
        """A scaled copy of the row, and its features, twice if they are signed."""
        copies = 1 if self.comparison.signs is None else 2
        return 8 * (values_per_row(self.rows) + copies * self.comparison.n_features)


def named_kernel(rule: Rule) -> Kernel:
    """The kernel that the rule stands for."""
    if rule.kernel == LEARNED:
        raise SrffError(
            "this rule was learned from a target, so it is its own kernel and there is nothing to "
            "compare it with; judge it by a model's score on rows held out"
        )
    return find_kernel(rule.kernel, rule.nu)


def make_problem(
    X: Any,
    rule: Rule | None,
    features: Any,
    sigma: Any,
    gamma: Any,
    kernel: Any = None,
    nu: Any = None,
) -> ErrorProblem:
    has_bandwidth = sigma is not None or gamma is not None
    if rule is not None:
        check_rule(rule)
        if has_bandwidth:
            raise SrffError("the rule already sets the bandwidth; give a rule, or sigma or gamma")
        if kernel is not None or nu is not None:
            raise SrffError("the rule already sets the kernel; give a rule, or kernel and nu")
        formula = named_kernel(rule)
    elif features is None:
        raise SrffError("there is nothing to measure; give a rule, or features with their sigma")
    elif not has_bandwidth:
        raise SrffError("the kernel that the features stand for is unknown; give sigma or gamma")
    else:
        formula = find_kernel("gaussian" if kernel is None else kernel, nu)

    rows = as_rows(X) if rule is None else rows_for(X, rule)
    given = None if features is None else _given_features(features, rows)
    if rule is None:
        assert given is not None
        factors = np.full(rows.n_columns, 1 / bandwidth(sigma, gamma, formula))
        n_features, signs = given.n_columns, None
    else:
        factors = 1 / (rule.sigma * rule.scale)
        n_features = rule.n_features if given is None else given.n_columns
        signs = rule.signs if n_features == rule.n_features and rule.signs.min() < 0 else None
    columns = rows.columns
    rows.check_values_in_memory(columns)
    maker = rule if given is None else None
    return ErrorProblem(
        KernelPair(formula, factors, n_features, maker, signs, columns), rows, given
    )


def values_per_row(rows: Rows) -> float:
    """The 8-byte values that a row takes, indices of sparse rows included."""
    if not rows.is_sparse:
        return rows.n_columns
    entries = getattr(rows.in_memory, "nnz", rows.n_rows * min(rows.n_columns, _ASSUMED_ENTRIES))
    return 1 + 1.5 * entries / rows.n_rows


def working_bytes() -> float:
    memory = task_memory()
    return _WORKING_BYTES if memory is None else min(_WORKING_BYTES, memory * _WORKING_SHARE)


def _given_features(features: Any, rows: Rows) -> Rows:
    with _about_features():
        given = as_rows(features)
        given.check_values_in_memory()
    if given.n_rows != rows.n_rows:
        raise SrffError(
            f"the features have {given.n_rows:,} rows, but the input has {rows.n_rows:,}; "
            "pass the rows that the features were made from"
        )
    frames = [source.table and source.table.frame for source in (rows, given)]
    check_paired(rows.array, given.array, "the features", frames)
    return given


@contextmanager
def _about_features() -> Iterator[None]:
    try:
        yield
    except SrffError as error:
        raise type(error)(f"in the features: {error}") from None
