"""Which columns to read: those the user chose, matched by name to those a rule was fitted on."""

from collections.abc import Sequence
from dataclasses import dataclass

from srff_dask.errors import SrffError
from srff_dask.tables.labels import candidates, near_miss, only_candidates, positions_of
from srff_dask.tables.labels import listed as listed
from srff_dask.tables.labels import quoted as quoted

# A table costs time for each column in each block. Wider data belongs in an array format.
MOST_TABLE_COLUMNS = 100_000
# Fewer rows than this count upwards by chance.
FEWEST_COUNTED = 5


def check_table_width(width: int, source: str) -> None:
    if width > MOST_TABLE_COLUMNS:
        raise SrffError(
            f"{source} has more columns than the limit of {MOST_TABLE_COLUMNS:,} for a table; "
            "save it as .npy, zarr or HDF5"
        )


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
            drop = list(self.drop)
            if names is not None and self.match is not None:
                drop = [n for n, found in zip(drop, candidates(drop, names), strict=True) if found]
            dropped = set(_find(drop, names, width, source, "--drop"))
            chosen = [position for position in chosen if position not in dropped]
        if self.match and names:
            left = [names[position] for position in chosen]
            chosen = [chosen[i] for i in positions_of(self.match, left, source, self.matched_to)]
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


def names_at(
    names: Sequence[str] | None, positions: Sequence[int] | None
) -> tuple[str, ...] | None:
    if names is None:
        return None
    return tuple(names) if positions is None else tuple(names[i] for i in positions)
