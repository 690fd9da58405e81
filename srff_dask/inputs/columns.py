"""Which columns to read: those that the user chose on the command line."""

from collections.abc import Sequence
from dataclasses import dataclass

from srff_dask.errors import SrffError
from srff_dask.tables.labels import candidates, near_miss, only_candidates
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
