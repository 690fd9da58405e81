"""This module finds how a partitioned store must change, from its files' names and versions."""

import json
import os
import re
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from heapq import merge
from pathlib import PurePosixPath
from typing import Any

import xxhash

from srff_dask.errors import SrffError, SrffWarning, tell
from srff_dask.io.columns import listed, name_of, quoted
from srff_dask.io.formats import DELTA_LOG
from srff_dask.io.input import Input
from srff_dask.io.kept import KeptColumn, widened
from srff_dask.io.listing import (
    InputFile,
    KeyColumn,
    Listing,
    NoRowsError,
    is_glob,
    key_columns_of,
    natural_key,
    would_list,
)
from srff_dask.io.locations import Location
from srff_dask.io.options import InputOptions
from srff_dask.jobs.request import JobRequest, noted_options
from srff_dask.store.folder import open_folder
from srff_dask.store.layout import JOB
from srff_dask.store.partitions import (
    Manifest,
    StoredPartition,
    damaged_partitions,
    partitions_from_json,
    partitions_to_json,
    read_manifest,
)

# The version of a Delta table's file ends in this and the table's id. The id is kept for each
# partition, since a store may retain files of a table that it no longer follows.
_TABLE_MARK = " table "
# Spark, Dask and Arrow name the files of one export like this, and may leave some without rows.
_PART_FILE = re.compile(r"part[-.]\d")


@dataclass(frozen=True)
class Update:
    """An `Update` describes the way from one manifest to the next.

    Attributes:
        input: what the next manifest records of the input.
        names: the partitions that the store will have, in order.
        drafts: the name and version of each file that has to be read, and later its group.
        listing, sizes: those files as plain data, and their bytes, in the same order.
        retained: the files that have gone, and whose partitions stay.
        damaged: the partitions that must be written again, even if their rows are the same.
    """

    input: Mapping[str, Any]
    names: Sequence[str]
    drafts: Sequence[StoredPartition]
    listing: Mapping[str, Any]
    sizes: Sequence[int]
    retained: Sequence[str]
    damaged: Sequence[str]

    def to_bytes(self) -> bytes:
        return json.dumps(vars(self) | {"drafts": partitions_to_json(self.drafts)}).encode()

    @staticmethod
    def from_bytes(content: bytes) -> "Update":
        saved = json.loads(content)
        return Update(**saved | {"drafts": partitions_from_json(saved["drafts"])})

    def changes_nothing_in(self, manifest: Manifest) -> bool:
        names = [partition.name for partition in manifest.partitions]
        return not self.drafts and self.names == names and self.input == manifest.input

    def unread(self, manifest: Manifest) -> list[StoredPartition]:
        """Return the partitions that stay as they are."""
        names = set(self.names) - {draft.name for draft in self.drafts}
        return [partition for partition in manifest.partitions if partition.name in names]

    def reusable(self, manifest: Manifest) -> list[StoredPartition]:
        """Return the partitions whose groups can serve a new version with the same rows."""
        damaged = set(self.damaged)
        return [p for p in manifest.partitions if p.version and p.name not in damaged]

    def applied(self, manifest: Manifest, written: Sequence[StoredPartition]) -> Manifest:
        """Return the next manifest, given the finished entry of each draft."""
        entries = {partition.name: partition for partition in (*manifest.partitions, *written)}
        partitions = tuple(entries[name] for name in self.names)
        if not (n_rows := sum(partition.n_rows for partition in partitions)):
            raise SrffError(f"{self.input['address']} has no rows; it needs at least one")
        layout = replace(manifest.header.layout, n_rows=n_rows)
        kept = widest_kept([*self.unread(manifest), *written])
        header = replace(manifest.header, layout=layout, kept=kept, complete=True)
        return Manifest(header, self.input, partitions)

    def changes(self, manifest: Manifest, entries: Sequence[StoredPartition]) -> dict[str, Any]:
        """Return the names of the files that are added, replaced, dropped and retained.

        `entries` has an entry for each draft. One that keeps its old group does not count as
        replaced.
        """
        groups, names = {p.name: p.group for p in manifest.partitions}, set(self.names)
        return {
            "added": [p.name for p in entries if p.name not in groups],
            "replaced": [p.name for p in entries if groups.get(p.name, p.group) != p.group],
            "dropped": [name for name in groups if name not in names],
            "retained": list(self.retained),
        }


def widest_kept(partitions: Sequence[StoredPartition]) -> tuple[KeptColumn, ...]:
    """Return the type of each kept column that holds every partition's values without loss."""
    examples: dict[tuple[KeptColumn, ...], str] = {}
    for partition in partitions:
        if partition.n_rows:
            examples.setdefault(partition.kept, partition.name)
    try:
        return tuple(map(widened, zip(*examples, strict=True)))
    except SrffError as error:
        # The last file that brought a new type is at fault if the earlier ones agree. If they do
        # not, the recursive call raises first.
        *earlier, last = examples.values()
        widest_kept([partition for partition in partitions if partition.name in earlier])
        raise SrffError(f"{quoted(last)} does not agree with {listed(earlier)}: {error}") from None


def warn_of_empty_files(before: Manifest, after: Manifest) -> None:
    """Warn once of the files that have lost all their rows, and once of new ones that have none.

    A new file without rows is no sign of a broken export if a Delta log lists it, or if it is a
    part file and its folder has rows.
    """
    old_rows = {partition.name: partition.n_rows for partition in before.partitions}
    filled = {p.name.rpartition("/")[0] for p in after.partitions if p.n_rows}

    def is_usual(partition: StoredPartition) -> bool:
        folder, _, name = partition.name.rpartition("/")
        return _TABLE_MARK in partition.version or bool(_PART_FILE.match(name) and folder in filled)

    empty = [partition for partition in after.partitions if not partition.n_rows]
    if emptied := [p.name for p in empty if old_rows.get(p.name)]:
        has, it = _verb_and_pronoun(emptied)
        tell(
            f"{listed(emptied)} {has} no rows any more, so the store loses the "
            f"{sum(old_rows[name] for name in emptied):,} that it had from {it}; if an export "
            f"failed, write {it} again and rerun"
        )
    if new := [p.name for p in empty if p.name not in old_rows and not is_usual(p)]:
        has, it = _verb_and_pronoun(new)
        tell(f"{listed(new)} {has} no rows; if an export failed, write {it} again and rerun")


def _verb_and_pronoun(names: Sequence[str]) -> tuple[str, str]:
    """Return the words with which a message speaks of one file, or of several."""
    return ("have", "them") if len(names) > 1 else ("has", "it")


def find_update(request: JobRequest) -> tuple[Update, Input]:
    """List the input, and return what has to change, with the input as it is to be read.

    The reading options that the store has recorded hold unless others are given. A file that was
    read with other options counts as changed, as does one whose partition columns now have
    another type.
    """
    if not isinstance(request.X, Input):
        raise SrffError(
            f"a partitioned store has a partition for each input file, but the input is a "
            f"{type(request.X).__name__}; give the path of a file, a folder or a glob"
        )
    manifest = request.manifest
    old = {partition.name: partition for partition in manifest.partitions} if manifest else {}
    recorded = manifest.input if manifest else {}
    options = recorded.get("options", {}) | noted_options(request.X)
    as_text = sorted({*recorded.get("as_text", ()), *request.kept_as_text})
    how = json.dumps([options, as_text], sort_keys=True).encode()
    version_suffix = f" {xxhash.xxh3_64_hexdigest(how)}" if options or as_text else ""
    # A store without partitions is not yet tied to its recorded input. Any new input replaces that,
    # except a single file below it.
    is_below = recorded and _path_below(recorded["base"], request.X.location)
    follows_recorded = old or (is_below and open_folder(request.X.location).is_file())
    table, scope = _listed(
        request, InputOptions(**options), recorded if follows_recorded else {}, [*old]
    )
    if scope and request.folder and request.folder.read(JOB, 0, 1) is not None:
        raise SrffError(
            f"{request.place} has a job array under way, which this run would cancel; run its "
            "parts and finalize first, or pass the whole input"
        )
    listing = table.list_files()
    in_listing = {file.name for file in listing.files}
    gone = [name for name in old if name not in in_listing and name.startswith(scope)]
    out_of_scope = old.keys() - in_listing - set(gone)
    if out_of_scope and (options, as_text) != (recorded["options"], recorded["as_text"]):
        raise _needs_whole_input(request, "is given new reading options")
    damaged = damaged_partitions(request.folder, manifest) if request.folder and manifest else set()
    # A file that a Delta log has removed is dropped, whatever `request.removed` says.
    unexplained = [name for name in gone if not _is_removed_by_log(listing, old[name])]
    retained = _retained(request, unexplained, damaged)
    unlisted = out_of_scope.union(retained)
    listing = _with_keys_of(listing, [old[name] for name in sorted(unlisted)])
    used = _used_columns(request, options, as_text)
    keys = _reading_of(listing.files[0].key_columns if listing.files else {}, used)
    if out_of_scope and keys and keys != _reading_of(_stored_keys(old.values()), used):
        raise _needs_whole_input(request, "changes the type of a partition column")
    versions = {
        file.name: file.version + version_suffix + (_table_suffix(listing, file.name) or keys)
        for file in listing.files
    }
    known = {(name, partition.version) for name, partition in old.items() if name not in damaged}
    files = tuple(file for file in listing.files if (file.name, versions[file.name]) not in known)
    # Merging keeps the files of a Delta table in the order of its log.
    names = list(merge(versions, (name for name in old if name in unlisted), key=natural_key))
    is_delta = "" in listing.table_ids
    whole = {"address": str(table.location), "base": str(listing.base), "is_delta": is_delta}
    update = Update(
        input={**recorded, **({} if scope else whole), "options": options, "as_text": as_text},
        names=names,
        drafts=[StoredPartition(file.name, versions[file.name]) for file in files],
        listing=replace(listing, files=files).to_json(),
        sizes=list(map(size_of, files)),
        retained=retained,
        damaged=sorted(damaged),
    )
    return update, replace(table, listing=listing)


def as_stored(table: Input, place: Location) -> tuple[Input, list[str] | None]:
    """Return the input as a partitioned store read it, and the names of the files that both have.

    The store may keep the rows of files that have gone, and lack those of new ones. The names are
    None for a plain store, and where no file is shared.
    """
    if (manifest := read_manifest(open_folder(place))) is None:
        return table, None
    recorded = {"columns": manifest.input.get("features")} | manifest.input["options"]
    table = Input(table.location, InputOptions(**recorded | noted_options(table)))
    names = {partition.name for partition in manifest.partitions}
    files = [file for file in table.list_files().files if file.name in names]
    return (table.only(files), [file.name for file in files]) if files else (table, None)


def size_of(file: InputFile) -> int:
    """Return a file's bytes. A folder that is read as a whole counts as empty."""
    return file.size if file.stamp else 0


def _listed(
    request: JobRequest, options: InputOptions, recorded: Mapping[str, Any], names: Sequence[str]
) -> tuple[Input, str]:
    """Return the input with its listing, and the prefix of the partitions that it covers.

    A partition counts as gone only if its name has that prefix and is not listed. A file or folder
    below the recorded input covers only itself. Any other folder or glob is the whole input from
    now on, and has the empty prefix.

    `recorded` is the manifest's `input`, or empty, and `names` are those of its partitions.
    """
    location, base = request.X.location, None
    if below := recorded and _path_below(recorded["base"], location):
        base = Location.parse(recorded["base"], location.storage_options)
        location = Location(f"{base.address}/{below}") if base.is_local else location
    table = Input(location, options, None if recorded else request.X.listing)
    try:
        with warnings.catch_warnings():
            if recorded:  # The first run said how the files are ordered, and once is enough.
                warnings.filterwarnings("ignore", ".* read in (natural|the) order", SrffWarning)
            listing = table.list_files(base)
    except NoRowsError:  # A glob matches nothing, which is no fault once its files are stored.
        if base is None:
            raise
        listing = Listing(base, (), is_glob=True)
    table = replace(table, listing=listing)
    is_lone = len(listing.files) == 1 and str(listing.files[0].location) == str(location)
    if below and not listing.is_glob and not recorded["is_delta"]:
        _check_outside_tables(request, listing.base, below)
        _check_is_in_input(request, recorded, below, names)
        return table, f"{below}/"
    is_moved = not below and [file.name for file in listing.files] == names
    if is_lone and is_moved and recorded:  # Each day's folder may well hold a part-0.parquet.
        is_moved = not _is_elsewhere(f"{recorded['base']}/{names[0]}", location)
    if recorded and (below or is_lone) and not (is_moved or listing.is_glob):
        raise _outside(request, location, recorded)
    return table, ""


def _check_is_in_input(
    request: JobRequest, recorded: Mapping[str, Any], below: str, names: Sequence[str]
) -> None:
    """Refuse a path below the recorded input that a run on all of that input would pass over.

    A temporary file would otherwise be stored, and then stored again under its final name.
    """
    base, address = recorded["base"].rstrip("/"), recorded["address"]
    pattern = address[len(base) + 1 :]
    whole = address if is_glob(pattern) and pattern not in names else base
    if below not in names and not would_list(whole, f"{base}/{below}"):
        raise request.refusal(
            f"follows {whole}, which leaves out {quoted(below)}",
            "rename the file, or pass a whole input that has it",
        )


def _check_outside_tables(request: JobRequest, base: Location, below: str) -> None:
    """Refuse a file or folder inside a Delta table below `base`, since it may hold deleted rows."""
    for folder in PurePosixPath(below).parents[:-1]:
        if not base.is_web and open_folder(base).names(f"{folder}/{DELTA_LOG}"):
            raise SrffError(
                f"{request.X.location} lies in the Delta table {quoted(str(folder))}, whose log "
                "says which files count; pass the table, or the whole input"
            )


def _is_elsewhere(address: str, location: Location) -> bool:
    """Return whether a file may still lie at this address, which is not the location's."""
    may_exist = os.path.exists(address) or not Location.parse(address).is_local
    return may_exist and address != str(location)


def _path_below(folder: str, location: Location) -> str:
    """Return the location's path below the folder, which is empty if it does not lie there."""
    path = str(location)
    if location.is_local:  # The file itself may well be a link to another place.
        parent, name = os.path.split(path)
        real = os.path.realpath(folder), os.path.join(os.path.realpath(parent), name)
        pair = (folder, path) if path.startswith(folder + os.sep) else real
        folder, path = (address.replace(os.sep, "/") for address in pair)
    prefix = folder.rstrip("/") + "/"
    return path.removeprefix(prefix) if path.startswith(prefix) else ""


def _outside(request: JobRequest, location: Location, recorded: Mapping[str, Any]) -> SrffError:
    """Return the error for a path that cannot be taken as a part of the recorded input."""
    if recorded["is_delta"]:
        cause, remedy = "whose log says which files count", "pass the table"
    else:
        cause, remedy = f"and {location} is not below it", "move the file there"
    return request.refusal(f"follows {recorded['address']}, {cause}", remedy)


def _needs_whole_input(request: JobRequest, cause: str) -> SrffError:
    """Return the error for a part of the input that would change how the other files are read."""
    return SrffError(
        f"{request.X.location} {cause}, so the other files of {request.place} must be read again "
        "too; pass the whole input"
    )


def _stored_keys(partitions: Iterable[StoredPartition], *others: str) -> dict[str, KeyColumn]:
    """Return the partition columns of these partitions and other names, outside Delta tables."""
    return key_columns_of([*others, *(p.name for p in partitions if _TABLE_MARK not in p.version)])


def _with_keys_of(listing: Listing, unlisted: Sequence[StoredPartition]) -> Listing:
    """Return the listing with partition columns whose types also hold the unlisted values."""
    if not unlisted:
        return listing
    columns = _stored_keys(unlisted, *(f.name for f in listing.files if not f.table_schema))
    return replace(listing, files=tuple(replace(f, key_columns=columns) for f in listing.files))


def _used_columns(
    request: JobRequest, options: Mapping[str, Any], as_text: Sequence[str]
) -> set[str]:
    """Return the casefolded names of the columns that are asked for, and not stated to be text."""
    kept = [column.name for column in request.header.kept] if request.header else request.keep
    asked = *(kept or ()), *(request.rule.columns or ()), *options.get("columns", ())
    return {name_of(name).casefold() for name in asked} - {name.casefold() for name in as_text}


def _reading_of(columns: Mapping[str, KeyColumn], used: Collection[str]) -> str:
    """Return the part of a file's version that says how the used partition columns are read."""
    types = [(k, c.type, c.loses_spelling) for k, c in columns.items() if k.casefold() in used]
    return f" {xxhash.xxh3_64_hexdigest(json.dumps(sorted(types)).encode())}" if types else ""


def _table_suffix(listing: Listing, name: str) -> str:
    """Return the end of the version of a file in a listed Delta table, or else ""."""
    table_id = listing.table_id_of(name)
    return f"{_TABLE_MARK}{table_id}" if table_id else ""


def _is_removed_by_log(listing: Listing, gone: StoredPartition) -> bool:
    """Return whether a file that has gone came from the very table that is listed in its place."""
    suffix = _table_suffix(listing, gone.name)
    return bool(suffix) and gone.version.endswith(suffix)


def _retained(request: JobRequest, gone: Sequence[str], damaged: Collection[str]) -> list[str]:
    """Return the files that have gone and whose partitions stay, or refuse if that is unclear."""
    if gone and request.removed is None:
        has, it = _verb_and_pronoun(gone)
        raise SrffError(
            f"{listed(gone)} {has} gone from the input of {request.place}; restore {it}, or "
            f"say what becomes of the rows with removed='drop' or 'keep' (--removed drop or keep)"
        )
    retained = list(gone) if request.removed == "keep" else []
    if lost := [name for name in retained if name in damaged]:
        raise SrffError(
            f"{request.place} cannot keep {listed(lost)}: the stored rows are damaged, and the "
            "input no longer has them; restore the input, or give them up with removed='drop' "
            "(--removed drop), which drops all files that have gone"
        )
    return retained
