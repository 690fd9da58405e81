"""The immutable rule: all that it takes to turn rows into features."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from srff_dask.archive import write_archive
from srff_dask.blocks import Block, as_block, check_finite, feature_dtype
from srff_dask.columns.report import column_table
from srff_dask.errors import BadRowError, SrffError, positive_number
from srff_dask.kernels import GAUSSIAN, find_kernel
from srff_dask.locations import Location
from srff_dask.quadrature.hadamard import HadamardNodes
from srff_dask.rule.reach import warn_if_out_of_reach
from srff_dask.rule.record import digest_of, to_record
from srff_dask.tables.encoding import Encoding
from srff_dask.tables.numbers import read_whole

if TYPE_CHECKING:
    from srff_dask.compute.curves import Curves
    from srff_dask.compute.features import FeatureMap

# In place of a kernel's name: the nodes were fitted to a target, and approximate no formula.
LEARNED = "learned"
# A setting, and no field: format 1 has no place to say that the columns were a frame's 0, 1, 2, ….
NUMBERED = "numbered_columns"


class _Settings(dict):
    """A dictionary that refuses changes, yet pickles and prints like one."""

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise TypeError("a rule's settings cannot be changed")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return _Settings, (dict(self),)


@dataclass(frozen=True, eq=False, repr=False)
class Rule:
    """κ̂(x, y) = Σ_i weights_i · cos⟨nodes_i, (x − y) / (sigma · scale)⟩.

    Get one from `make_rule`, `fit_rule` or `load_rule`; the constructor is not public.

    Attributes:
        weights: shape (M,).
        sigma: the kernel's bandwidth.
        scale: shape (d,), the length scale of each column; ones unless it was fitted or given.
        method: the method that placed the nodes, or "tuned".
        settings: the options that the rule was made with.
        columns: the names of the columns that it was fitted on, or None.
        validation_error: its relative Frobenius error on sample rows that the tuning did not
            use, or None if it was not fitted.
        kernel, nu: the kernel's name and its shape, if it has one.
        projection: shape (2M, n_features) for a compact rule, whose features are the cosines
            and sines times this matrix; else None.
        encoding: the fills, categories and vectors by which it reads a table, or None.
        curves: for a rule learned by descent, what each column becomes before it meets the nodes.
    """

    _nodes: np.ndarray | HadamardNodes
    weights: np.ndarray
    sigma: float
    scale: np.ndarray
    method: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    columns: tuple[str, ...] | None = None
    validation_error: float | None = None
    # Pickles pass the fields by position, so a new one goes last.
    kernel: str = "gaussian"
    nu: float | None = None
    projection: np.ndarray | None = None
    encoding: Encoding | None = None
    curves: "Curves | None" = None

    def __post_init__(self) -> None:
        nodes = self._nodes
        if isinstance(nodes, HadamardNodes):
            sizes, flips = _frozen(nodes.frame_sizes, np.int64), _frozen(nodes.flips, np.int8)
            low_rank = (a if a is None else _frozen(a) for a in (nodes.axes, nodes.corrections))
            nodes = HadamardNodes(int(nodes.dim), sizes, flips, _frozen(nodes.radii), *low_rank)
        else:
            # The nodes for a very wide input come as float32, at half the memory.
            is_single = getattr(nodes, "dtype", None) == np.float32
            nodes = _frozen(nodes, np.float32 if is_single else np.float64)
        vars(self).update(
            _nodes=nodes,
            weights=_frozen(self.weights),
            sigma=positive_number("sigma", self.sigma),
            scale=_frozen(self.scale),
            settings=_Settings(self.settings),
            columns=None if self.columns is None else tuple(self.columns),
            projection=None if self.projection is None else _frozen(self.projection),
        )
        if (curves := self.curves) and not curves.fits(self.weights.size, self.scale.size):
            raise SrffError("the rule's curves do not fit its nodes and columns")
        if nodes.shape != (self.weights.size, curves.dim if curves else self.scale.size):
            raise SrffError("the rule's nodes, weights and scale do not fit together")
        values: Any = self.weights, self.scale, getattr(nodes, "radii", nodes)
        if not all(np.isfinite([a.min(), a.max()]).all() for a in values) or not self.scale.all():
            raise SrffError("the rule's nodes, weights and scale must be finite, the scale not 0")
        if (matrix := self.projection) is not None and not (
            matrix.ndim == 2 and len(matrix) == 2 * self.weights.size and np.isfinite(matrix).all()
        ):
            raise SrffError("the rule's projection must be finite, with two rows for each node")
        if self.encoding is not None and self.encoding.dim != self.dim:
            raise SrffError("the rule's encoding and its nodes do not fit together")
        if self.kernel != LEARNED:
            find_kernel(self.kernel, self.nu)

    @cached_property
    def nodes(self) -> np.ndarray:
        """Shape (M, d), for the kernel of bandwidth 1."""
        nodes = self._nodes
        return _frozen(nodes.dense() if isinstance(nodes, HadamardNodes) else nodes)

    @property
    def dim(self) -> int:
        return self.scale.size

    @property
    def n_features(self) -> int:
        return 2 * self.weights.size if self.projection is None else self.projection.shape[1]

    @property
    def gamma(self) -> float:
        kernel = GAUSSIAN if self.kernel == LEARNED else find_kernel(self.kernel, self.nu)
        return kernel.gamma(self.sigma)

    @cached_property
    def signs(self) -> np.ndarray:
        """The ±1 of each column in K̂ = Z · diag(signs) · Zᵀ."""
        if self.projection is not None:
            return _frozen(np.ones(self.n_features), np.int8)
        return _frozen(np.tile(np.where(self.weights < 0, -1, 1), 2), np.int8)

    def transform(self, X: Any, dtype: Any = None) -> np.ndarray:
        """The features of rows in memory: M cosines, then M sines, each times √|weight|.

        A compact rule gives these times its `projection`.
        """
        values, encoding = read_whole(X, self._encoding)
        block, dtype = as_block(values), feature_dtype(values.dtype, dtype)
        return named_features(self, encoding.names, dtype, block)

    def save(self, path: Any, storage_options: Mapping[str, Any] | None = None) -> None:
        """Write the rule to exactly this path or URL, as an .npz file for `load_rule`."""
        write_archive(Location.parse(path, storage_options), *to_record(self))

    @cached_property
    def _feature_map(self) -> "FeatureMap":
        from srff_dask.compute.features import FeatureMap  # numba is slow to import

        factors, names = 1 / (self.sigma * self.scale), self._encoding.names
        return FeatureMap(self._nodes, self.weights, factors, names, self.projection, self.curves)

    @cached_property
    def _encoding(self) -> Encoding:
        if self.encoding is not None:
            return self.encoding
        return Encoding(self.dim, self.columns, is_numbered=NUMBERED in self.settings)

    @cached_property
    def _fingerprint(self) -> str:
        return digest_of(self)

    def __dask_tokenize__(self) -> str:
        return self._fingerprint

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rule) and self._fingerprint == other._fingerprint

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor: the caches stay behind, and the arrays come back read-only.
        return Rule, tuple(getattr(self, member.name) for member in fields(self))

    def __repr__(self) -> str:
        parts = [f"{self.method!r}, dim={self.dim}, n_features={self.n_features}"]
        parts.append(f"sigma={self.sigma:.6g}")
        if self.kernel != "gaussian":
            parts.append(f"kernel={self.kernel!r}" + (f", nu={self.nu:g}" if self.nu else ""))
        if self.validation_error is not None:
            parts.append(f"validation_error={self.validation_error:.2g}")
        if negative := np.count_nonzero(self.weights < 0):
            parts.append(f"negative weights: {negative}")
        return "\n".join([f"Rule({', '.join(parts)})", *column_table(self._encoding)])


def _frozen(values: Any, dtype: type = np.float64) -> np.ndarray:
    array: np.ndarray = np.ascontiguousarray(values, dtype=dtype)
    array.flags.writeable = False
    return array


def warn_if_far(rule: Rule, block: Block, names: Sequence[str] | None) -> None:
    """Curves take values of any size."""
    if rule.curves is None:
        warn_if_out_of_reach(block, rule.sigma, rule.scale, names)


def named_features(
    rule: Rule, names: Sequence[str] | None, dtype: np.dtype, block: Block, first_row: int = 0
) -> np.ndarray:
    """The features of a block. A bad value is named by these columns, which the rule may lack."""
    warn_if_far(rule, block, names)
    try:
        return rule._feature_map(block, dtype, first_row)
    except BadRowError:
        check_finite(block, first_row, names)
        raise
