"""This module holds a job's request, and the one policy by which a job continues a store.

A store keeps its rule, its dtype, its chunks and its kept columns. What a request leaves out is
taken from the store, and what contradicts the store is refused by name.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, field, fields, replace
from math import isclose
from typing import Any

import numpy as np

from srff_dask.dataset.rows import open_dataset
from srff_dask.errors import SrffError, one_of, truth_value, whole_number
from srff_dask.io.blocks import feature_dtype
from srff_dask.io.columns import listed
from srff_dask.io.input import Input
from srff_dask.io.listing import InputFile
from srff_dask.io.locations import Location
from srff_dask.preprocessing.stated import Stated
from srff_dask.rules.rule import Rule, encoding_of, to_record
from srff_dask.store.folder import Folder, open_folder, side_by_side
from srff_dask.store.layout import PARTITIONS
from srff_dask.store.lifecycle import check_destination
from srff_dask.store.metadata import Header, read_rule, root_attribute
from srff_dask.store.partitions import Manifest, root_in
from srff_dask.store.reading import load_rule

# The same call of make_rule gives nodes with this relative difference between BLAS builds and CPUs.
_ROUNDING = 1e-8
# A command refuses to give a new store a name that ends in one of these.
_FILE_SUFFIXES = ".csv", ".npy", ".npz", ".parquet", ".h5", ".hdf5"
# A kept column with one of these stated types is not parsed into numbers or times.
_KEPT_AS_TEXT = "text", "category"
_LEAVE_IT_OUT = "leave that option out to keep the stored rule"


@dataclass(eq=False)
class JobRequest:
    """A `JobRequest` holds the arguments of `featurize`, checked against any existing store.

    Attributes:
        kept_as_text: the kept columns of a text file that stay as they are spelled.
        folder: None if there is no store to write.
        header, manifest: those of the store that the job continues, if it does.
        replaced: the manifest of a partitioned store that is overwritten by another. That store
            stays whole until the new one takes its place.
        rule: the one to write with, once `take_rule` has settled it.
    """

    X: Any
    place: Location | None
    _: KW_ONLY
    keep: Any = None
    dtype: Any = None
    chunk_rows: int | None = None
    compress: bool | None = None
    overwrite: bool = False
    partitioned: bool | None = None
    removed: str | None = None
    progress: bool | None = None
    kept_as_text: Sequence[str] = field(default=(), init=False)
    folder: Folder | None = field(default=None, init=False)
    header: Header | None = field(default=None, init=False)
    manifest: Manifest | None = field(default=None, init=False)
    replaced: Manifest | None = field(default=None, init=False)
    rule: Rule = field(init=False)

    def __post_init__(self) -> None:
        if self.keep is not None:
            is_several = np.iterable(self.keep) and not isinstance(self.keep, str | bytes)
            self.keep = list(self.keep) if is_several else [self.keep]
        if self.chunk_rows is not None:
            whole_number("chunk_rows", self.chunk_rows)
        if self.partitioned is not None:
            truth_value("partitioned", self.partitioned)
        self.folder = open_folder(self.place) if self.place else None
        was_partitioned = self._read_root(self.folder) if self.folder else False
        if self.partitioned is None:
            is_continued = bool(self.manifest) and not self.overwrite
            self.partitioned = was_partitioned and (is_continued or isinstance(self.X, Input))
        if self.overwrite:
            self.replaced = self.manifest if self.partitioned else None
            self.header = self.manifest = None
        elif self.header and bool(self.partitioned) != bool(self.manifest):
            cause = "is partitioned" if self.manifest else "is not partitioned"
            raise self.refusal(cause, "leave partitioned (--partitioned) out")
        if (
            self.removed is not None
            and one_of("removed", self.removed, ("drop", "keep"))
            and not self.partitioned
        ):
            raise SrffError(
                "removed (--removed) is for a partitioned store; give partitioned=True "
                "(--partitioned) for a new one, or leave it out"
            )
        if self.overwrite and self.removed == "keep":
            raise SrffError(
                "overwrite=True (--overwrite) writes the store from today's input alone, so "
                "removed='keep' (--removed keep) could keep nothing; leave one of them out"
            )

    def _read_root(self, folder: Folder) -> bool:
        """Set `header` and `manifest`, and return whether the store is or was to be partitioned."""
        try:
            attribute = root_attribute(folder)
            self.header, self.manifest = root_in(folder, attribute)
        except SrffError:
            if not self.overwrite:
                raise
            # Overwriting mends a damaged root. Any other fault is met again before that.
            return PARTITIONS in folder.names()
        return PARTITIONS in (attribute or {})

    @property
    def kept_labels(self) -> list[Any]:
        """Return the columns to keep, as they were given or else as the store has them."""
        stored = self.header.kept if self.header else ()
        return [column.name for column in stored] if self.keep is None else self.keep

    def take_rule(self, rule: Rule | None) -> None:
        """Set `self.rule` to the existing store's rule, or for a new store to the given one.

        Raise if the given rule, the dtype, `chunk_rows` or `compress` contradicts the store.
        """
        if self.folder is None or (header := self.header) is None:
            if rule is None:
                raise SrffError("give a rule, or n_features and sigma to make one")
            self.rule = rule
            return
        self.rule = read_rule(self.folder, header)
        if rule is not None and not _is_same_rule(self.rule, rule):
            named = _differences(_summary(self.rule), _summary(rule)) or _other_difference(
                self.rule, rule
            )
            cause = f"was made with a different rule, which has {named}{misreading_note(header)}"
            raise self.refusal(cause, "pass the store's own rule, from load_rule (--rule)")
        asked = {
            "dtype": self.dtype and feature_dtype(np.dtype("f4"), self.dtype, is_stored=True).name,
            "chunk_rows": None if self.chunk_rows == header.full_chunk_rows else self.chunk_rows,
            "compress": self.compress,
        }
        if cause := _differences(asdict(header.layout), asked):
            raise self.refusal(f"has {cause}", "ask for what it has")

    def check_same_kept(self, names: Sequence[str]) -> None:
        stored = [column.name for column in self.header.kept] if self.header else names
        if _folded(names) != _folded(stored):
            cause = f"keeps {listed(stored) or 'no column'}, not {listed(names) or 'none'}"
            raise self.refusal(cause, "leave keep (--keep) out to keep the same")

    def refusal(self, cause: str, remedy: str) -> SrffError:
        return refusal(self.place, cause, remedy)


def noted_options(table: Input) -> dict[str, Any]:
    """Return the reading options that were given, as they come back from a store's JSON."""
    given = asdict(table.options)
    return json.loads(json.dumps({name: v for name, v in given.items() if v is not None}))


def input_places(table: Input) -> list[Location]:
    """Return the places that a store must keep clear of. It may lie beside a glob's files."""
    listing = table.list_files()
    return [file.location for file in listing.files] if listing.is_glob else [table.location]


def is_unchanged(files: Sequence[InputFile]) -> bool:
    """Return whether the files still have their listed versions. Folders are not checked."""
    try:
        side_by_side(InputFile.check_unchanged, [file for file in files if file.stamp])
    except SrffError:
        return False
    return True


def refusal(place: Location | None, cause: str, remedy: str) -> SrffError:
    return SrffError(
        f"{place} {cause}; {remedy}, or choose another store, "
        "or replace this one with overwrite=True (--overwrite)"
    )


def misreading_note(header: Header) -> str:
    """Return a note for a refusal if release 0.1.0, which misread some inputs, wrote the store."""
    if header.written_by != "0.1.0":
        return ""
    return (
        " (if nothing has changed, srff-dask 0.1.0 misread this input, as it did packed values, "
        "Delta tables and sparse AnnData, and the store is wrong)"
    )


def _differences(stored: Mapping[str, Any], asked: Mapping[str, Any]) -> str:
    """Return a phrase that names each value that is asked for and is not the stored one."""
    return " and ".join(
        f"{name} {stored.get(name)!r}, not {value!r}"
        for name, value in asked.items()
        if value is not None and value != stored.get(name)
    )


def _folded(names: Sequence[str]) -> set[str]:
    return {name.casefold() for name in names}


# Comparing a given rule with the stored one


def _is_same_rule(stored: Rule, asked: Rule) -> bool:
    """Return whether the rules give the same features, up to the rounding of another machine."""
    old, new = to_record(stored)[1], to_record(asked)[1]
    return bool(
        np.isclose(stored.sigma, asked.sigma, rtol=1e-14, atol=0)
        and (stored.kernel, stored.nu) == (asked.kernel, asked.nu)
        # The first release kept no names of some tables. The digests still guard their order.
        and stored.columns in (asked.columns, None)
        and _encoding_key(stored) == _encoding_key(asked)
        and old.keys() == new.keys()
        and all(_is_close(name, old[name], new[name]) for name in old)
    )


def _encoding_key(rule: Rule) -> tuple[Any, ...]:
    """Return all of a rule's encoding but its imputed values, which are among its arrays."""
    encoding = encoding_of(rule)
    prepared = encoding.is_prepared and encoding.identity
    return encoding.n_inputs, dict(encoding.categories), dict(encoding.vectors), prepared


def _is_close(name: str, old: np.ndarray, new: np.ndarray) -> bool:
    """Return whether two rules' arrays of this name agree to within `_ROUNDING`.

    The tolerance is relative to the largest magnitude in a node, in a column of the projection, or
    among all the weights. In any other array, it is relative to each value.
    """
    if old.shape != new.shape:
        return False
    old = old.astype(np.float64)
    size = abs(old)
    if name in ("nodes", "projection"):
        size = size.max(axis=1 if name == "nodes" else 0, keepdims=True)
        size = np.maximum(size, np.median(size))  # A node at the origin is all rounding.
    elif name == "weights":
        size = size.max()
    return bool((abs(old - new) <= _ROUNDING * size).all())


def _summary(rule: Rule) -> dict[str, Any]:
    names = "dim", "n_features", "sigma", "method", "columns", "kernel", "nu"
    return {**rule.settings, **{name: getattr(rule, name) for name in names}}


def _other_difference(stored: Rule, asked: Rule) -> str:
    """Return a phrase for how two rules differ, where `_summary` shows no difference."""
    if (stored.projection is None) != (asked.projection is None):
        return "no projection" if stored.projection is None else "a projection"
    old, new = (to_record(rule)[1].get("fills", ()) for rule in (stored, asked))
    if _encoding_key(stored) != _encoding_key(asked) or not np.array_equal(old, new):
        return "other categories, vectors or imputed values"
    if stored.dim == 1 and "radial_nodes" in stored.settings.keys() - asked.settings.keys():
        return (
            "the nodes of an earlier release, whose kernel for one column repeats from about "
            "16 sigma"
        )
    return "other nodes, weights or scales"


# Fitting a rule from a command's options, or comparing them with the stored rule


def request_with_rule(
    table: Input, place: Location, rule_options: Mapping[str, Any], *, dry_run: bool, **options: Any
) -> JobRequest:
    """Return a command's request, with the rule that it names, the store's, or a new fitted one.

    `rule_options` has the address of a `rule`, or keywords of `fit_rule` with a `target` column in
    place of `y`. The other `options` are those of `JobRequest`.
    """
    request, (stated, given) = JobRequest(table, place, **options), _split_stated(rule_options)
    folder, target = open_folder(place), given.get("target", "")
    if not request.header:
        check_destination(folder, (), request.overwrite)
        if place.address.lower().endswith(_FILE_SUFFIXES) and not folder.names():
            raise SrffError(
                f"{place} is named like a file, but a store is a zarr folder; use .zarr"
            )
    request.kept_as_text = [n for n in request.kept_labels if stated.type_of(n) in _KEPT_AS_TEXT]
    if "rule" in given or request.header:
        request.take_rule(load_rule(given["rule"]) if "rule" in given else None)
        _check_same_options(request, given, stated.without(request.kept_as_text))
    else:
        request.X = table = replace(table, listing=table.list_files())
        check_destination(folder, input_places(table), request.overwrite)
        request.take_rule(_fitted(request, given, stated, dry_run))
    if target.isdecimal():  # A rule without names cannot leave its target out by itself.
        drop = *(table.options.drop or ()), target
        request.X = replace(table, options=replace(table.options, drop=drop))
    return request


def _split_stated(options: Mapping[str, Any]) -> tuple[Stated, dict[str, Any]]:
    """Return what the options state about the columns, and the other options."""
    others = dict(options)
    return Stated(*(others.pop(member.name, None) for member in fields(Stated))), others


def _fitted(request: JobRequest, options: dict[str, Any], stated: Stated, is_dry_run: bool) -> Rule:
    """Return a rule that is fitted to the request's input, without its kept columns."""
    target, progress = options.pop("target", None), request.progress
    roles = {"keep": request.keep, "y": target, "optional": ["y"]}
    is_raw = bool(options.get("prepare") or target)
    data = open_dataset(
        request.X, raw=is_raw, as_text=stated.texts, na_values=stated.na_values, **roles
    )
    from srff_dask.rules.fit import fit_rule  # It is slow to import, and the input is being parsed.

    source = data.source.taking(sorted({*data.feature_positions, *data.roles.get("y", ())}))
    options |= stated.without(set(data.names("keep")) - set(source.schema.labels)).settings
    if target is not None:
        beside = None if "y" in data.roles else data.source.array_beside(target)
        options["y"] = target if beside is None else beside
    # Tuning changes nothing in a plan, unless it decides the width.
    if is_dry_run and "target_error" not in options:
        options, progress = options | {"effort": "none"}, False
        options.pop("learn", None)
    return fit_rule(source, progress=progress, **options)


def _check_same_options(request: JobRequest, options: Mapping[str, Any], stated: Stated) -> None:
    """Refuse the options of a command that would have given another rule than the one taken."""
    rule, table, before = request.rule, request.X, _split_stated(request.rule.settings)[0]
    if all(before.type_of(name) == own for name, own in stated.types.items()):
        stated = replace(stated, types={})
    if cause := _differences(before.settings, stated.settings):
        raise request.refusal(f"takes a rule that was made with {cause}", _LEAVE_IT_OUT)
    if "rule" in options:
        return
    names = "n_features", "sigma", "gamma", "method", "kernel", "nu"
    actual = {name: getattr(rule, name) for name in names}
    stored = actual | {name: value for name, value in rule.settings.items() if value is not None}
    # An option is accepted if it equals the rule's own value, or the setting that gave that value.
    asked = {name: value for name, value in options.items() if not _equal(value, actual.get(name))}
    target, columns, drop = asked.pop("target", None), table.options.columns, table.options.drop
    chosen = _folded([name for name in columns or () if name != target])
    offered = encoding_of(rule).labels or ()
    if chosen and rule.columns and chosen not in map(_folded, (rule.columns, offered)):
        stored["columns"], asked["columns"] = rule.columns, columns
    for flag, left_out in ("--drop", drop or ()), ("--target", [target] if target else []):
        if dropped := [name for name in left_out if name in (rule.columns or ())]:
            cause = f"was made with {listed(dropped)}, which {flag} leaves out"
            raise request.refusal(cause, "keep the same columns")
    if target is not None and "learn" not in rule.settings:
        raise request.refusal("was made without --target", "leave that option out")
    if target is not None and stored.get("target", target).casefold() != target.casefold():
        asked["target"] = target
    if cause := _differences(stored, asked):
        raise request.refusal(f"was made with {cause}", _LEAVE_IT_OUT)


def _equal(given: Any, actual: Any) -> bool:
    are_numbers = isinstance(given, float) and isinstance(actual, float)
    return isclose(given, actual, rel_tol=1e-12) if are_numbers else given == actual
