"""The immutable rule: all that it takes to turn rows into features."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xxhash

from srff_dask.archive import write_archive
from srff_dask.blocks import as_block, feature_dtype, frame_values
from srff_dask.errors import SrffError, check_format_version, positive_number
from srff_dask.locations import Location
from srff_dask.quadrature.hadamard import HadamardNodes

if TYPE_CHECKING:
    from srff_dask.compute.features import FeatureMap

# A rule that needs nothing newer is written as format 1, which every release reads.
RULE_FORMAT = 2
# In place of a kernel's name: the nodes were fitted to a target, and approximate no formula.
LEARNED = "learned"
_FORMAT_2_FIELDS = "kernel", "nu"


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

    def __post_init__(self) -> None:
        nodes = self._nodes
        if isinstance(nodes, HadamardNodes):
            sizes, flips = _frozen(nodes.frame_sizes, np.int64), _frozen(nodes.flips, np.int8)
            nodes = HadamardNodes(int(nodes.dim), sizes, flips, _frozen(nodes.radii))
        else:
            nodes = _frozen(nodes)
        vars(self).update(
            _nodes=nodes,
            weights=_frozen(self.weights),
            sigma=positive_number("sigma", self.sigma),
            scale=_frozen(self.scale),
            settings=_Settings(self.settings),
            columns=None if self.columns is None else tuple(self.columns),
            projection=None if self.projection is None else _frozen(self.projection),
        )
        if nodes.shape != (self.weights.size, self.scale.size):
            raise SrffError("the rule's nodes, weights and scale do not fit together")
        values: Any = self.weights, self.scale, getattr(nodes, "radii", nodes)
        if not all(np.isfinite(array).all() for array in values) or not self.scale.all():
            raise SrffError("the rule's nodes, weights and scale must be finite, the scale not 0")
        if (matrix := self.projection) is not None and not (
            matrix.ndim == 2 and len(matrix) == 2 * self.weights.size and np.isfinite(matrix).all()
        ):
            raise SrffError("the rule's projection must be finite, with two rows for each node")

    @cached_property
    def nodes(self) -> np.ndarray:
        """Shape (M, d), for the kernel of bandwidth 1."""
        nodes = self._nodes
        return _frozen(nodes.dense()) if isinstance(nodes, HadamardNodes) else nodes

    @property
    def dim(self) -> int:
        return self.scale.size

    @property
    def n_features(self) -> int:
        return 2 * self.weights.size if self.projection is None else self.projection.shape[1]

    @property
    def gamma(self) -> float:
        return 0.5 / self.sigma**2

    @cached_property
    def signs(self) -> np.ndarray:
        """The ±1 of each column in K̂ = Z · diag(signs) · Zᵀ."""
        if self.projection is not None:
            return _frozen(np.ones(self.n_features), np.int8)
        return _frozen(np.tile(np.where(self.weights < 0, -1, 1), 2), np.int8)

    def transform(self, X: Any, dtype: Any = None) -> np.ndarray:
        """The features of rows in memory: M cosines, then M sines, each times √|weight|."""
        if self.columns and hasattr(X, "columns") and all(isinstance(c, str) for c in X.columns):
            if missing := [name for name in self.columns if name not in X.columns]:
                raise SrffError(f"the input lacks the rule's columns {missing}; add them")
            X = X[list(self.columns)]
        X = frame_values(X)
        block = as_block(X)
        check_dim(self, block.shape[1])
        input_dtype = X.dtype if hasattr(X, "dtype") else np.asarray(X).dtype
        return feature_map(self)(block, feature_dtype(input_dtype, dtype))

    def save(self, path: Any, storage_options: Mapping[str, Any] | None = None) -> None:
        """Write the rule to exactly this path or URL, as an .npz file for `load_rule`."""
        write_archive(Location.parse(path, storage_options), *to_record(self))

    @cached_property
    def _feature_map(self) -> "FeatureMap":
        from srff_dask.compute.features import FeatureMap  # numba is slow to import

        return FeatureMap(self._nodes, self.weights, 1 / (self.sigma * self.scale), self.columns)

    @cached_property
    def _fingerprint(self) -> str:
        metadata, arrays = to_record(self)
        newer = [metadata[name] for name in _FORMAT_2_FIELDS if name in metadata]
        digest = xxhash.xxh3_128(json.dumps([self.sigma, self.columns, *newer]).encode())
        for array in arrays.values():
            digest.update(array.astype(array.dtype.newbyteorder("<"), copy=False).data)
        return digest.hexdigest()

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
        return f"Rule({', '.join(parts)})"


def _frozen(values: Any, dtype: type = np.float64) -> np.ndarray:
    array: np.ndarray = np.ascontiguousarray(values, dtype=dtype)
    array.flags.writeable = False
    return array


def feature_map(rule: Rule) -> "FeatureMap":
    return rule._feature_map


def fingerprint(rule: Rule) -> str:
    """A digest of all that decides the features."""
    return rule._fingerprint


def check_rule(rule: Any) -> None:
    if not isinstance(rule, Rule):
        raise SrffError(
            f"rule must come from make_rule, fit_rule or load_rule; got a {type(rule).__name__}"
        )


def check_dim(rule: Rule, n_columns: int) -> None:
    if n_columns != rule.dim:
        raise SrffError(
            f"the input has {n_columns} columns, but the rule is for {rule.dim}; "
            "pass the columns that the rule was made for, or make a rule for this input"
        )


def to_record(rule: Rule) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The rule as plain metadata and arrays, the form in which it is saved and stored."""
    metadata: dict[str, Any] = {
        "format_version": 1,
        "method": rule.method,
        "sigma": rule.sigma,
        "settings": dict(rule.settings),
        "columns": None if rule.columns is None else list(rule.columns),
        "validation_error": rule.validation_error,
    }
    arrays, nodes = {"weights": rule.weights, "scale": rule.scale}, rule._nodes
    if isinstance(nodes, HadamardNodes):
        arrays |= {"frame_sizes": nodes.frame_sizes, "flips": nodes.flips, "radii": nodes.radii}
    else:
        arrays["nodes"] = nodes
    if rule.projection is not None:
        arrays["projection"] = rule.projection
    if rule.kernel != "gaussian" or rule.projection is not None:
        metadata |= {"format_version": 2, "kernel": rule.kernel, "nu": rule.nu}
    return metadata, arrays


def from_record(metadata: Mapping[str, Any], arrays: Mapping[str, Any], place: Location) -> Rule:
    if "format_version" in metadata:
        check_format_version(f"the rule at {place}", metadata["format_version"], RULE_FORMAT)
    try:
        nodes = arrays.get("nodes")
        if nodes is None:
            frames = (np.asarray(arrays[name]) for name in ("frame_sizes", "flips", "radii"))
            nodes = HadamardNodes(len(arrays["scale"]), *frames)
        names = "sigma", "method", "settings", "columns", "validation_error"
        plain = {name: metadata[name] for name in names}
        plain |= {name: metadata[name] for name in _FORMAT_2_FIELDS if name in metadata}
        plain["projection"] = arrays.get("projection")
        return Rule(nodes, weights=arrays["weights"], scale=arrays["scale"], **plain)
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise SrffError(f"the rule at {place} is damaged ({error!r}); restore it") from None
