"""This module defines the immutable `Rule`, which turns rows into features, and its saved form."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xxhash

from srff_dask.errors import BadRowError, SrffError, check_format_version, positive_number, tell
from srff_dask.io.archive import write_archive
from srff_dask.io.blocks import Block, as_block, check_finite, check_width, feature_dtype, is_sparse
from srff_dask.io.columns import listed
from srff_dask.io.locations import Location
from srff_dask.preprocessing.encoding import Encoding, column_table, describe_encoding, read_whole
from srff_dask.preprocessing.kinds.categories import HASH_LENGTH, Vocabulary
from srff_dask.theory.kernels import GAUSSIAN, find_kernel
from srff_dask.theory.quadrature.hadamard import HadamardNodes

if TYPE_CHECKING:
    from srff_dask.compute.categories import CategoryPhases
    from srff_dask.compute.curves import Curves
    from srff_dask.compute.features import FeatureMap

# Rounding moves a phase by about 1e-16 for each σ between its row and zero. Values more than this
# many σ from zero get a warning.
_FAR_VALUES = 1e12
# One far row is only an outlier. A column is far if it is so in all of a block's evenly spaced
# rows, of which at least this many are checked.
_CHECKED_ROWS = 16

# This is the newest format. A rule is saved in the oldest that holds it, for earlier releases.
RULE_FORMAT = 4
_FORMAT_2_FIELDS = "kernel", "nu"

# This replaces the kernel's name if the nodes were fitted to a target, and follow no formula.
LEARNED = "learned"
# This setting says that the columns were a frame's 0, 1, 2, …, for which format 1 has no field.
NUMBERED = "numbered_columns"


class _Settings(dict):
    """This dictionary refuses changes, yet pickles and prints like any other."""

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise TypeError("a rule's settings cannot be changed")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return _Settings, (dict(self),)


@dataclass(frozen=True, eq=False, repr=False)
class Rule:
    """A `Rule` gives κ̂(x, y) = Σ_i weights_i · cos⟨nodes_i, (x − y) / (sigma · scale)⟩.

    A prepared column of many categories adds a phase of each category's own to that product.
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
        encoding: how it turns the columns of a table into numbers, or None if they are numbers.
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
    # `novelty` checks new rows against this median, spread and missing share of each unprepared
    # number. It changes no feature, so it is no part of the fingerprint, and earlier releases
    # ignore it.
    _profile: Sequence[Sequence[float]] | None = None
    _categories: "CategoryPhases | None" = None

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
        if self._categories and not self._categories.fits(self.weights.size, self.dim):
            raise SrffError("the rule's phases of categories do not fit its nodes and columns")
        if self.encoding is not None and self.encoding.dim != self.dim:
            raise SrffError("the rule's encoding and its nodes do not fit together")
        if self.kernel != LEARNED:
            find_kernel(self.kernel, self.nu)

    @cached_property
    def nodes(self) -> np.ndarray:
        """Return the nodes for the kernel of bandwidth 1, with shape (M, d)."""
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
        """Return the ±1 of each column in K̂ = Z · diag(signs) · Zᵀ."""
        if self.projection is not None:
            return _frozen(np.ones(self.n_features), np.int8)
        return _frozen(np.tile(np.where(self.weights < 0, -1, 1), 2), np.int8)

    def transform(self, X: Any, dtype: Any = None) -> np.ndarray:
        """Return the features of rows in memory: M cosines, then M sines, each times √|weight|.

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
        from srff_dask.compute.features import FeatureMap  # numba is slow to import.

        factors, names = 1 / (self.sigma * self.scale), self._encoding.names
        parts = self.projection, self.curves, self._categories
        return FeatureMap(self._nodes, self.weights, factors, names, *parts)

    @cached_property
    def _encoding(self) -> Encoding:
        if self.encoding is not None:
            return self.encoding
        return Encoding(self.dim, self.columns, is_numbered=NUMBERED in self.settings)

    @cached_property
    def _fingerprint(self) -> str:
        metadata, arrays = to_record(self)
        newer = [metadata[name] for name in _FORMAT_2_FIELDS if name in metadata]
        digest = xxhash.xxh3_128(json.dumps([self.sigma, self.columns, *newer]).encode())
        digest.update(b"" if self.encoding is None else self.encoding.identity)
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
        # Unpickling calls the constructor, so the caches stay behind, and the arrays come back
        # read-only.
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
    """Warn of columns that are too far from zero. A rule with curves takes values of any size."""
    if rule.curves is None:
        warn_if_out_of_reach(block, rule.sigma * rule.scale, names)


def warn_if_out_of_reach(block: Block, lengths: np.ndarray, names: Sequence[str] | None) -> None:
    """Warn of columns whose values are so many `lengths` from zero that phases lose digits."""
    if not is_sparse(block) and len(block) >= _CHECKED_ROWS:
        nearest = abs(block[:: len(block) // _CHECKED_ROWS].astype(np.float64)).min(axis=0)
        if (far := np.flatnonzero(np.isfinite(nearest) & (nearest / _FAR_VALUES > lengths))).size:
            tell(
                f"column {named_columns(far, names)} is so far from zero, beside sigma, that "
                "rounding spoils the features; subtract a typical value from it, or leave it out"
            )


def named_columns(positions: np.ndarray, names: Sequence[str] | None) -> str:
    """Return these columns as a message lists them, by name or else by position."""
    return listed([names[i] if names else str(i) for i in positions.tolist()])


def named_features(
    rule: Rule, names: Sequence[str] | None, dtype: np.dtype, block: Block, first_row: int = 0
) -> np.ndarray:
    """Return the features of a block. An error calls the columns by these names."""
    warn_if_far(rule, block, names)
    try:
        return rule._feature_map(block, dtype, first_row)
    except BadRowError:
        check_finite(block, first_row, names)
        raise


def feature_map(rule: Rule) -> "FeatureMap":
    return rule._feature_map


def vocabularies_in(encoding: Encoding) -> dict[int, Vocabulary]:
    """Return the columns that have a vocabulary, by the position of each hash among the numbers."""
    if not encoding.is_prepared:
        return {}
    pairs: Any = zip(np.cumsum(encoding.widths).tolist(), encoding.fitted, strict=True)
    return {end - 2: column for end, column in pairs if column.has_vocabulary}


def mismatches_at(positions: Iterable[int], lengths: np.ndarray, power: int) -> dict[int, float]:
    """Return the separation of two different categories, by the position of each hash.

    A separation is Σ|δ / length|^power, of which the kernel is a function. Two categories count as
    one-hot rows times `HASH_LENGTH`, which differ in two places.
    """
    return {int(i): 2 * float(HASH_LENGTH / lengths[i]) ** power for i in positions}


def mismatches_of(rule: Rule) -> dict[int, float]:
    """Return what each hashed column adds to the separation in the rule's true kernel."""
    if rule._categories is None:
        return {}
    power = find_kernel(rule.kernel, rule.nu).power
    return mismatches_at(rule._categories.positions, rule.sigma * rule.scale, power)


def exact_kernel(rule: Rule, left: Block, right: Block) -> np.ndarray:
    """Return the kernel that the rule approximates, between two blocks of encoded rows."""
    from srff_dask.compute.pairs import as_points, centre_of, kernel_tile

    kernel, factors = find_kernel(rule.kernel, rule.nu), 1 / (rule.sigma * rule.scale)
    shared = factors, centre_of(right), kernel.power, mismatches_of(rule)
    return kernel_tile(kernel, as_points(left, *shared), as_points(right, *shared))


def fingerprint(rule: Rule) -> str:
    """Return a digest of all that decides the features."""
    return rule._fingerprint


def rule_values(rule: Rule) -> dict[str, Any]:
    """Return what every report says of its rule, as plain data."""
    keys = "name", "kind", "details"
    table = [dict(zip(keys, row, strict=True)) for row in encoding_of(rule).table()]
    names = "method", "sigma", "kernel", "nu", "validation_error"
    return {"prepared": table or None, **{name: getattr(rule, name) for name in names}}


def describe_rule(rule: Rule) -> str:
    """Return the lines that a command prints of its rule."""
    encoding = encoding_of(rule)
    n_inputs = encoding.n_inputs if encoding.is_prepared else rule.dim
    text = f"Rule: {rule.method}, for {n_inputs:,} input columns, sigma {rule.sigma:.6g}"
    if rule.kernel != "gaussian":
        text += f", {rule.kernel} kernel" + ("" if rule.nu is None else f" (nu {rule.nu:g})")
    if rule.validation_error is not None:
        text += f", relative kernel error {rule.validation_error:.2g} on held-out rows"
    return "\n".join([text, *describe_encoding(encoding)])


def check_rule(rule: Any) -> None:
    if not isinstance(rule, Rule):
        raise SrffError(
            f"rule must come from make_rule, fit_rule or load_rule; got a {type(rule).__name__}"
        )


def check_dim(rule: Rule, n_columns: int) -> None:
    check_width(n_columns, rule.dim)


def projected(rule: Rule, matrix: np.ndarray) -> Rule:
    """Return the rule whose features are this one's times the matrix."""
    return replace(rule, projection=matrix if rule.projection is None else rule.projection @ matrix)


def encoding_of(rule: Rule) -> Encoding:
    return rule._encoding


def with_encoding(rule: Rule, encoding: Encoding) -> Rule:
    """Return the rule, changed to read its input as this encoding does."""
    settings = {**rule.settings, **({NUMBERED: True} if encoding.is_numbered else {})}
    kept = None if encoding.is_plain else encoding
    columns = encoding.columns
    if encoding.is_prepared and columns and "learn" in settings:
        # One name for each entry of a model's importance, which has one for each column given.
        columns = encoding.labels
    return replace(rule, settings=settings, columns=columns, encoding=kept)


def to_record(rule: Rule) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the rule's JSON metadata and its arrays, in the oldest format that holds them."""
    metadata: dict[str, Any] = {
        "format_version": 1,
        "method": rule.method,
        "sigma": rule.sigma,
        "settings": dict(rule.settings),
        "columns": None if rule.columns is None else list(rule.columns),
        "validation_error": rule.validation_error,
    }
    arrays: dict[str, Any] = {"weights": rule.weights, "scale": rule.scale}
    nodes = rule._nodes
    if isinstance(nodes, HadamardNodes):
        arrays |= {"frame_sizes": nodes.frame_sizes, "flips": nodes.flips, "radii": nodes.radii}
        if nodes.axes is not None:
            arrays |= {"axes": nodes.axes, "corrections": nodes.corrections}
    else:
        arrays["nodes"] = rule.nodes
    if rule.projection is not None:
        arrays["projection"] = rule.projection
    if rule.encoding is not None:
        metadata["encoding"] = rule.encoding.to_json()
        if rule.encoding.fills is not None:
            arrays["fills"] = rule.encoding.fills
    if rule.kernel != "gaussian" or rule.projection is not None or rule.encoding is not None:
        metadata |= {"format_version": 2, "kernel": rule.kernel, "nu": rule.nu}
    if rule._profile is not None:
        metadata["profile"] = rule._profile
    if rule.curves is not None:
        arrays |= rule.curves.to_arrays()
    if rule._categories is not None:
        arrays |= rule._categories.to_arrays()
    if rule.curves or "axes" in arrays or (rule.encoding and rule.encoding.is_prepared):
        metadata |= {"format_version": 3, "kernel": rule.kernel, "nu": rule.nu}
    if rule.encoding is not None:
        metadata["format_version"] = max(metadata["format_version"], rule.encoding.format_version)
    return metadata, arrays


def from_record(metadata: Mapping[str, Any], arrays: Mapping[str, Any], place: Location) -> Rule:
    if "format_version" in metadata:
        check_format_version(f"the rule at {place}", metadata["format_version"], RULE_FORMAT)
    try:
        return Rule(**_fields_of(metadata, arrays))
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise SrffError(f"the rule at {place} is damaged ({error!r}); restore it") from None


def _fields_of(metadata: Mapping[str, Any], arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of `Rule` that a record from `to_record` holds."""
    nodes = arrays.get("nodes")
    if nodes is None:
        sizes, flips, radii = (np.asarray(arrays[n]) for n in ("frame_sizes", "flips", "radii"))
        low_rank = arrays.get("axes"), arrays.get("corrections")
        nodes = HadamardNodes(len(arrays["scale"]), sizes, flips, radii, *low_rank)
    names = "sigma", "method", "settings", "columns", "validation_error"
    found = {name: metadata[name] for name in names}
    found |= {name: metadata[name] for name in _FORMAT_2_FIELDS if name in metadata}
    found |= {"_nodes": nodes, "weights": arrays["weights"], "scale": arrays["scale"]}
    found["_profile"] = metadata.get("profile")
    is_compact = metadata["method"] == "pca" or "projection" in arrays
    found["projection"] = arrays["projection"] if is_compact else None
    if saved := metadata.get("encoding"):
        fills = arrays["fills"] if saved["has_fills"] else None
        found["encoding"] = Encoding.from_json(saved, metadata["columns"], fills)
    if "curve_tables" in arrays:
        from srff_dask.compute.curves import Curves  # numba is slow to import.

        found["curves"] = Curves.from_arrays(arrays)
    if "category_runs" in arrays:
        from srff_dask.compute.categories import CategoryPhases

        found["_categories"] = CategoryPhases.from_arrays(arrays)
    return found
