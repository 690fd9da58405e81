"""This module turns column labels into names, and finds columns by name or by position."""

import difflib
import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from srff_dask.errors import SrffError, tell
from srff_dask.io.blocks import MOST_FAULTS
from srff_dask.io.cells import NUMBER, TEXT, UNKNOWN, VECTOR, Kind, labels_of

# A message lists this many column names.
_NAMES_SHOWN = 12
# A message quotes this many characters of a name or a cell.
_LONGEST_SHOWN = 60
# This is the default `why` of `Schema.match`, as in "it lacks 'a', which the rule was fitted on".
_OF_THE_RULE = "the rule was fitted on"
# Only this many names are searched for a near miss, since the search is slow.
_MOST_COMPARED = 1000
_NUMERAL = re.compile(r"[+-]?([0-9]{1,25}\.?[0-9]{0,25}|\.[0-9]{1,25})([eE][+-]?[0-9]{1,3})?")
# This matches a number, a date, or what polars calls a column that was given no name.
NO_NAME = re.compile(r"(?:[-+.]?[0-9][-+.:eE0-9 ]*|column_[0-9]+)$")
# pandas, R, polars and Spark give these names to row labels that were saved with a table.
_SAVED_INDEX = re.compile(
    r"Unnamed: 0(\.\d+)*|__index_level_\d+__|__null_dask_index__|index|level_0|row_nr"
    r"|\.\.\.1|row\.?names?|"
)

# A table costs time for each column in each block. Wider data belongs in an array format.
MOST_TABLE_COLUMNS = 100_000
# A column is taken for a row number only from this many rows on. Fewer count upwards by chance.
FEWEST_COUNTED = 5


def quoted(text: str) -> str:
    return repr(text if len(text) <= _LONGEST_SHOWN else text[:_LONGEST_SHOWN] + "...")


def listed(names: Sequence[str], most: int = _NAMES_SHOWN) -> str:
    """Return the first few names in quotes, for a message, and say how many more there are."""
    shown = ", ".join(map(quoted, names[:most]))
    more = len(names) - most
    return f"{shown} and {more:,} more" if more > 0 else shown


def name_of(label: Any) -> str:
    """Return a label as a file would spell it, so that 2019 in a frame finds "2019" in a CSV."""
    if isinstance(label, tuple):
        return name_of(label[0]) if len(label) == 1 else str(tuple(map(name_of, label)))
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def is_numbering(labels: Iterable[Any]) -> bool:
    """Return whether these are 0, 1, 2, …, which a frame has when it was given no labels."""
    return all(
        isinstance(label, int | np.integer) and not isinstance(label, bool) and label == position
        for position, label in enumerate(labels)
    )


def are_unrelated(ours: Sequence[str], theirs: Sequence[str]) -> bool:
    """Return whether one list has only real names, and the other only `NO_NAME` labels."""
    sides = [{bool(NO_NAME.match(name)) for name in names} for names in (ours, theirs)]
    return sides in ([{True}, {False}], [{False}, {True}])


def is_saved_index(name: str) -> bool:
    return bool(_SAVED_INDEX.fullmatch(name))


def numeral(text: str) -> str | None:
    """Return one spelling for "7", "07" and "7.0"; None if the text is no number."""
    return f"{Decimal(text).normalize():f}" if _NUMERAL.fullmatch(text) else None


def candidates(wanted: Iterable[str], names: Sequence[str]) -> list[list[int]]:
    """Return, for each wanted name, the positions in `names` that it could mean.

    Exact matches come first. Only a name without any is compared in its `_folded` form.
    """
    exact: dict[str, list[int]] = defaultdict(list)
    for position, name in enumerate(names):
        exact[name].append(position)
    wanted = list(wanted)
    if all(name in exact for name in wanted):
        return [exact[name] for name in wanted]
    # A column that is asked for by its own spelling cannot stand in for another.
    taken = set(wanted)
    loose: dict[str, list[int]] = defaultdict(list)
    for position, name in enumerate(names):
        if name not in taken:
            loose[_folded(name)].append(position)
    return [exact.get(name) or loose.get(_folded(name), []) for name in wanted]


def _folded(name: str) -> str:
    """Return the name in a form that ignores case, padding and the spelling of a number.

    A time of midnight is cut from a date, since pandas leaves it off.
    """
    name = name.strip().removesuffix(" 00:00:00")
    return numeral(name) or name.casefold()


def positions_of(wanted: Sequence[str], names: Sequence[str], source: str, why: str) -> list[int]:
    """Return where each wanted name is. `why` ends the sentence "it lacks 'a', which …"."""
    if tuple(wanted) == tuple(names):
        return list(range(len(names)))
    found = candidates(wanted, names)
    if missing := [name for name, places in zip(wanted, found, strict=True) if not places]:
        raise SrffError(
            f"{source} lacks {listed(missing)}, which {why}{near_miss(missing[0], names, wanted)}; "
            f"it offers {listed(names)}; add or rename the missing columns"
        )
    return only_candidates(wanted, found, names, source)


def only_candidates(
    wanted: Sequence[str], found: Sequence[Sequence[int]], names: Sequence[str], source: str
) -> list[int]:
    """Return the one position of each wanted name, given its `candidates` in `found`.

    Each name must have at least one. A name with several is refused, as are two names for one
    column.
    """
    name_at: dict[int, str] = {}
    for name, places in zip(wanted, found, strict=True):
        if len(places) > 1:
            spellings = list(dict.fromkeys(names[place] for place in places))
            raise SrffError(
                f"{source} has several columns named {listed(spellings)}, so {quoted(name)} "
                "cannot be matched by name; rename them"
            )
        if (other := name_at.setdefault(places[0], name)) != name:
            raise SrffError(
                f"column {quoted(names[places[0]])} of {source} could be {quoted(other)} or "
                f"{quoted(name)}; name each column once, as it is spelled"
            )
    return [places[0] for places in found]


def near_miss(name: str, names: Sequence[str], taken: Sequence[str] = ()) -> str:
    """Return " (did you mean …?)" with the closest name that is not `taken`, or "" if none is."""
    free = set(names[:_MOST_COMPARED]).difference(taken)
    close = difflib.get_close_matches(name, sorted(free), n=1)
    return f" (did you mean {quoted(close[0])}?)" if close else ""


def printable(text: str) -> str:
    """Return text for a line of a report, with control characters shown instead of obeyed."""
    return text if text.isprintable() and text.strip() else repr(text)


def told_apart(names: Sequence[str]) -> list[str]:
    """Return the names for a report, in which a repeated one gets a number, as in "x (2)"."""
    counts, seen, shown = Counter(names), Counter[str](), []
    for name in names:
        seen[name] += 1
        while f"{name} ({seen[name]})" in counts:
            seen[name] += 1
        shown.append(f"{name} ({seen[name]})" if counts[name] > 1 else name)
    return shown


def check_table_width(width: int, source: str) -> None:
    if width > MOST_TABLE_COLUMNS:
        raise SrffError(
            f"{source} has more columns than the limit of {MOST_TABLE_COLUMNS:,} for a table; "
            "save it as .npy, zarr or HDF5"
        )


@dataclass(frozen=True)
class Schema:
    """A `Schema` describes the columns of a table, and finds the position for a label.

    `names` is None for columns without names. They are then `is_numbered` if they have a frame's
    default labels 0, 1, 2, …. `file` names their file for messages, and is empty for an object.
    """

    width: int
    names: tuple[str, ...] | None = None
    is_numbered: bool = False
    file: str = ""
    # Columns without names keep here the position that each had before any was left out.
    places: tuple[int, ...] | None = None

    @staticmethod
    def of(block: Any) -> "Schema":
        return Schema.labelled(labels_of(block), block.shape[1])

    @staticmethod
    def labelled(labels: Sequence[Any] | None, width: int, file: str = "") -> "Schema":
        if labels is None or is_numbering(labels):
            return Schema(width, None, labels is not None, file)
        return Schema(width, tuple(map(name_of, labels)), file=file)

    @property
    def source(self) -> str:
        return self.file or "the input"

    def taking(self, positions: Sequence[int] | None) -> "Schema":
        """Return the schema of these columns, in this order. None stands for all."""
        if positions is None:
            return self
        labels: Any = self.names or self.places or range(self.width)
        taken = tuple(labels[position] for position in positions)
        if self.names or self.is_numbered:
            return Schema.labelled(taken, len(taken), self.file)
        return Schema(len(taken), file=self.file, places=taken)

    @property
    def labels(self) -> Sequence[str]:
        """Return what the user calls each column: its name, or else its place in the input."""
        return self.names or [str(place) for place in self.places or range(self.width)]

    def find(self, label: Any, what: str) -> int:
        """Return the position of the column that the argument `what` names."""
        return self.find_all([label], what)[0]

    def find_all(self, labels: Iterable[Any], what: str, with_namesakes: bool = False) -> list[int]:
        """Return the positions of the columns that the argument `what` names, such as "--drop".

        If the columns have no names, a label is a position in the original input. A name that
        several columns share is refused, unless `with_namesakes` asks for all of them.
        """
        wanted, names = list(map(name_of, labels)), self.names
        if names is None:
            places = self.places or range(self.width)
            for name in wanted:
                if not (name.isascii() and name.isdigit() and int(name) in places):
                    raise SrffError(
                        f"{self.source} has no column names, so {what} takes positions from 0 to "
                        f"{max(places)}{', of columns that are read' * bool(self.places)}; got "
                        f"{quoted(name)}{' (a CSV may need --header)' * bool(self.file)}"
                    )
            return [places.index(int(name)) for name in wanted]
        # An empty first heading is given this name, as in pandas.
        wanted = [name if name or name in names else "Unnamed: 0" for name in wanted]
        found = candidates(wanted, names)
        if with_namesakes and all(len({names[i] for i in places}) == 1 for places in found):
            return [position for places in found for position in places]
        return positions_of(wanted, names, self.source, f"{what} names")

    def lacking(self, labels: Iterable[Any]) -> list[str]:
        """Return those of the labels that no column has."""
        wanted = list(map(name_of, labels))
        found = candidates(wanted, self.labels) if wanted else []
        return [name for name, places in zip(wanted, found, strict=True) if not places]

    def select(self, keep: Sequence[str] | None, drop: Sequence[str] | None) -> list[int] | None:
        """Return the positions that --columns and --drop leave, or None for all in order."""
        if not (keep or drop):
            return None
        for flag, given in ("--columns", keep), ("--drop", drop):
            if self.names and (lacking := self.lacking(filter(None, given or ()))):
                raise SrffError(
                    f"{flag} names {listed(lacking)}, which {self.source} does not have"
                    f"{near_miss(lacking[0], self.names)}; its columns are {listed(self.names)}"
                )
        chosen = self.find_all(keep, "--columns") if keep else list(range(self.width))
        if len(set(chosen)) < len(chosen):
            raise SrffError("--columns names a column twice; name each one once")
        dropped = set(self.find_all(drop or (), "--drop", with_namesakes=True))
        if not (chosen := [position for position in chosen if position not in dropped]):
            raise SrffError(f"--drop leaves no column of {self.source}; keep at least one")
        return None if chosen == list(range(self.width)) else chosen

    def match(self, other: "Schema", why: str = _OF_THE_RULE) -> list[int] | None:
        """Return the position here of each of `other`'s columns, matched by name.

        None means that the columns are to be taken in their own order, because the names are equal
        or cannot be compared. `why` is for messages, as in `positions_of`.
        """
        wanted, offered = other.names, self.names
        if other.is_numbered and offered:
            numbering = tuple(map(str, range(other.width)))
            wanted = numbering if set(numbering) <= set(offered) else None
        elif self.is_numbered and wanted:
            numbering = tuple(map(str, range(self.width)))
            offered = numbering if set(wanted) <= set(numbering) else None
        if wanted is None or offered is None:
            return None
        if wanted == offered:
            return None
        if why == _OF_THE_RULE and len(wanted) == len(offered) and are_unrelated(wanted, offered):
            tell(
                f"{self.source} has the columns {listed(offered[:3])}, where {why} "
                f"{listed(wanted[:3])}; they are taken by position, unless you label them alike"
            )
            return None
        return positions_of(wanted, offered, self.source, why)

    def check_readable(
        self, kinds: Sequence[Kind], categorical: Any = (), with_missing: Sequence[int] = ()
    ) -> None:
        """Refuse, in one message, all columns that are neither numbers nor `categorical`.

        `categorical` and `with_missing` hold positions. The columns `with_missing` values cause no
        error themselves, and are only added to the message.
        """
        others = unreadable(kinds, categorical)
        if not others:
            return
        labels = self.labels
        kind, first = kinds[others[0]], labels[others[0]]
        it = "it" if len(others) == 1 else "them"
        if self.file:
            dropped = shlex.quote(",".join(labels[i] for i in others[:_NAMES_SHOWN]))
            remedy = f"leave {it} out with --drop {dropped}, or choose columns with --columns"
            prepare, encode = "--prepare", "--categorical auto"
        else:
            remedy = f"drop {it}, or convert {it} to a numeric dtype"
            prepare, encode = "prepare=True", 'categorical="auto"'
        if kind.what == TEXT:
            remedy = f"fit the rule with {encode} to make a column of each value, or {remedy}"
        remedy = f"fit the rule with {prepare} to take the table as it is, or {remedy}"
        if kind.what.startswith("complex"):
            remedy = "pass its real and imaginary parts as separate columns"
        faults = defaultdict(list)
        for i in others[1:]:
            faults[kinds[i].what].append(labels[i])
        faults |= {"missing values": [labels[i] for i in with_missing]} if with_missing else {}
        more = "".join(
            f"; {what} in {listed(names, MOST_FAULTS)}" for what, names in faults.items()
        )
        raise SrffError(
            f"{self.file + ', ' if self.file else ''}"
            f"column {quoted(first) if self.names else first} holds {kind.what}"
            f"{f' ({kind.detail})' if kind.detail else ''}, not numbers"
            f"{more.replace('; ', '; the table also has ', 1)}; {remedy}"
        )


def unreadable(kinds: Sequence[Kind], categorical: Any = ()) -> list[int]:
    """Return the positions of the columns that are neither numbers nor `categorical`."""
    readable = NUMBER, VECTOR, UNKNOWN
    return [i for i, kind in enumerate(kinds) if kind.what not in readable and i not in categorical]
