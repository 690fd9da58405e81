"""Column labels as names, and the choice of columns by name or by position."""

import difflib
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from srff_dask.errors import SrffError

_NAMES_SHOWN = 12
_LONGEST_SHOWN = 60
# Looking for a near miss is slow, and a wider table is not typed by hand.
_MOST_COMPARED = 1000
_NUMERAL = re.compile(r"[+-]?([0-9]{1,25}\.?[0-9]{0,25}|\.[0-9]{1,25})([eE][+-]?[0-9]{1,3})?")
# A number, a date, or what polars calls a column that was given no name.
NO_NAME = re.compile(r"(?:[-+.]?[0-9][-+.:eE0-9 ]*|column_[0-9]+)$")
# What pandas, R, polars and Spark call the row labels of a table that was saved with them.
_SAVED_INDEX = re.compile(
    r"Unnamed: 0(\.\d+)*|__index_level_\d+__|__null_dask_index__|index|level_0|row_nr"
    r"|\.\.\.1|row\.?names?|"
)

# A table costs time for each column in each block. Wider data belongs in an array format.
MOST_TABLE_COLUMNS = 100_000
# Fewer rows than this count upwards by chance.
FEWEST_COUNTED = 5


def quoted(text: str) -> str:
    return repr(text if len(text) <= _LONGEST_SHOWN else text[:_LONGEST_SHOWN] + "...")


def listed(names: Sequence[str], most: int = _NAMES_SHOWN) -> str:
    shown = ", ".join(map(quoted, names[:most]))
    more = len(names) - most
    return f"{shown} and {more:,} more" if more > 0 else shown


def name_of(label: Any) -> str:
    """The label as a file would spell it, so that 2019 in a frame finds "2019" in a CSV."""
    if isinstance(label, tuple):
        return name_of(label[0]) if len(label) == 1 else str(tuple(map(name_of, label)))
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def is_numbering(labels: Iterable[Any]) -> bool:
    """Whether these are 0, 1, 2, …, which a frame has when it was given no labels."""
    return all(
        isinstance(label, int | np.integer) and not isinstance(label, bool) and label == position
        for position, label in enumerate(labels)
    )


def are_unrelated(ours: Sequence[str], theirs: Sequence[str]) -> bool:
    """Whether one side has only names, and the other only numbers or dates in their place."""
    sides = [{bool(NO_NAME.match(name)) for name in names} for names in (ours, theirs)]
    return sides in ([{True}, {False}], [{False}, {True}])


def is_saved_index(name: str) -> bool:
    return bool(_SAVED_INDEX.fullmatch(name))


def numeral(text: str) -> str | None:
    """One spelling for "7", "07" and "7.0"; None if the text is no number."""
    return f"{Decimal(text).normalize():f}" if _NUMERAL.fullmatch(text) else None


def candidates(wanted: Iterable[str], names: Sequence[str]) -> list[list[int]]:
    """The positions of each wanted name: as it is spelt, or failing that in another letter case."""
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
    """A CSV's headings lose their padding, and pandas writes midnight as the date alone."""
    name = name.strip().removesuffix(" 00:00:00")
    return numeral(name) or name.casefold()


def positions_of(wanted: Sequence[str], names: Sequence[str], source: str, why: str) -> list[int]:
    """Where each wanted name is. `why` ends the sentence "it lacks 'a', which …"."""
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
    owners: dict[int, str] = {}
    for name, places in zip(wanted, found, strict=True):
        if len(places) > 1:
            spellings = list(dict.fromkeys(names[place] for place in places))
            raise SrffError(
                f"{source} has several columns named {listed(spellings)}, so {quoted(name)} "
                "cannot be matched by name; rename them"
            )
        if (other := owners.setdefault(places[0], name)) != name:
            raise SrffError(
                f"column {quoted(names[places[0]])} of {source} could be {quoted(other)} or "
                f"{quoted(name)}; name each column once, as it is spelt"
            )
    return [places[0] for places in found]


def near_miss(name: str, names: Sequence[str], taken: Sequence[str] = ()) -> str:
    free = set(names[:_MOST_COMPARED]).difference(taken)
    close = difflib.get_close_matches(name, sorted(free), n=1)
    return f" (did you mean {quoted(close[0])}?)" if close else ""


def printable(text: str) -> str:
    """For a line of a report, in which control characters are shown and not obeyed."""
    return text if text.isprintable() and text.strip() else repr(text)


def told_apart(names: Sequence[str]) -> list[str]:
    """For a report: a heading that is repeated gets its number among its like."""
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
class Selection:
    """The columns that --columns keeps, in its order, less those that --drop names."""

    keep: Sequence[str] | None = None
    drop: Sequence[str] | None = None

    def positions(self, names: Sequence[str] | None, width: int, source: str) -> list[int] | None:
        """The positions of the columns to read, or None for all of them as they lie."""
        if not (self.keep or self.drop):
            return None
        chosen = list(range(width))
        if self.keep:
            chosen = _find(self.keep, names, width, source, "--columns")
            if len(set(chosen)) < len(chosen):
                raise SrffError("--columns names a column twice; name each one once")
        if self.drop:
            dropped = set(_find(self.drop, names, width, source, "--drop"))
            chosen = [position for position in chosen if position not in dropped]
        if not chosen:
            raise SrffError(f"--drop leaves no column of {source}; keep at least one")
        return None if chosen == list(range(width)) else chosen


def _find(
    wanted: Sequence[str], names: Sequence[str] | None, width: int, source: str, flag: str
) -> list[int]:
    if names is None:
        for name in wanted:
            if not (name.isascii() and name.isdigit() and int(name) < width):
                raise SrffError(
                    f"{source} has no column names, so {flag} takes positions "
                    f"from 0 to {width - 1}; got {quoted(name)} (a CSV may need --header)"
                )
        return [int(name) for name in wanted]
    present = set(names)
    # An empty first heading is given this name, as in pandas.
    wanted = [name if name or name in present else "Unnamed: 0" for name in wanted]
    found = candidates(wanted, names)
    if missing := [name for name, places in zip(wanted, found, strict=True) if not places]:
        raise SrffError(
            f"{flag} names {listed(missing)}, which {source} does not have"
            f"{near_miss(missing[0], names)}; its columns are {listed(names)}"
        )
    # Columns that share one spelling are dropped together.
    if flag == "--drop" and all(len({names[i] for i in places}) == 1 for places in found):
        return [position for places in found for position in places]
    return only_candidates(wanted, found, names, source)
