"""Which columns to read: those the user chose, matched by name to those a rule was fitted on."""

import difflib
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from srff_dask.errors import SrffError

# A table costs time for each column in each block. Wider data belongs in an array format.
MOST_TABLE_COLUMNS = 100_000
# Fewer rows than this count upwards by chance.
FEWEST_COUNTED = 5
_NAMES_SHOWN = 12
_LONGEST_SHOWN = 60


def string_names(labels: Iterable[Any]) -> tuple[str, ...] | None:
    """The labels as column names, which they are only if all of them are strings."""
    names = tuple(labels)
    return tuple(map(str, names)) if names and all(isinstance(n, str) for n in names) else None


def check_table_width(width: int, source: str) -> None:
    if width > MOST_TABLE_COLUMNS:
        raise SrffError(
            f"{source} has more columns than the limit of {MOST_TABLE_COLUMNS:,} for a table; "
            "save it as .npy, zarr or HDF5"
        )


def quoted(text: str) -> str:
    return repr(text if len(text) <= _LONGEST_SHOWN else text[:_LONGEST_SHOWN] + "...")


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(map(quoted, names[:_NAMES_SHOWN]))
    more = len(names) - _NAMES_SHOWN
    return f"{shown} and {more:,} more" if more > 0 else shown


@dataclass(frozen=True)
class Selection:
    """`keep` and `drop` are the user's choice; `match` names what is then wanted, in order."""

    keep: Sequence[str] | None = None
    drop: Sequence[str] | None = None
    match: Sequence[str] | None = None
    matched_to: str = "the rule was fitted on"

    def positions(self, names: Sequence[str] | None, width: int, source: str) -> list[int] | None:
        """The positions of the columns to read, or None for all of them as they lie."""
        if not (self.keep or self.drop or (self.match and names)):
            return None
        chosen = list(range(width))
        if self.keep:
            chosen = _find(self.keep, names, width, source, "--columns")
            if len(set(chosen)) < len(chosen):
                raise SrffError("--columns names a column twice; name each one once")
        if self.drop:
            # A table to predict on often lacks the label that was dropped for fitting.
            lenient = names is not None and self.match is not None
            drop = [name for name in self.drop if not lenient or name in (names or ())]
            dropped = set(_find(drop, names, width, source, "--drop"))
            chosen = [position for position in chosen if position not in dropped]
        if self.match and names:
            left = [names[position] for position in chosen]
            chosen = [chosen[i] for i in self._matched(list(self.match), left, source)]
        if not chosen:
            raise SrffError(f"--drop leaves no column of {source}; keep at least one")
        return None if chosen == list(range(width)) else chosen

    def _matched(self, wanted: list[str], names: list[str], source: str) -> list[int]:
        if wanted == names:
            return list(range(len(names)))
        present = set(names)
        if missing := [name for name in wanted if name not in present]:
            raise SrffError(
                f"{source} lacks {listed(missing)}, which {self.matched_to}; "
                f"it offers {listed(names)}; add or rename the missing columns"
            )
        return _positions_of(wanted, names, source)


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
    if missing := [name for name in wanted if name not in present]:
        close = difflib.get_close_matches(missing[0], names[:1000], n=1)
        hint = f" (did you mean {quoted(close[0])}?)" if close else ""
        raise SrffError(
            f"{flag} names {listed(missing)}, which {source} does not have{hint}; "
            f"its columns are {listed(names)}"
        )
    if flag == "--drop":
        unwanted = set(wanted)
        return [position for position, name in enumerate(names) if name in unwanted]
    return _positions_of(wanted, names, source)


def _positions_of(wanted: Sequence[str], names: Sequence[str], source: str) -> list[int]:
    counts = Counter(names)
    if repeated := [name for name in dict.fromkeys(wanted) if counts[name] > 1]:
        raise SrffError(
            f"{source} has several columns named {listed(repeated)}, so they cannot be "
            "matched by name; rename them"
        )
    position_of = {name: position for position, name in enumerate(names)}
    return [position_of[name] for name in wanted]


def names_at(
    names: Sequence[str] | None, positions: Sequence[int] | None
) -> tuple[str, ...] | None:
    if names is None:
        return None
    return tuple(names) if positions is None else tuple(names[i] for i in positions)
