"""One line for the user about a file that is read, but perhaps not as they expect."""

import re
import shlex
import warnings
from collections.abc import Collection
from dataclasses import replace

from srff_dask.errors import SrffWarning
from srff_dask.inputs.columns import quoted
from srff_dask.inputs.parts import Part
from srff_dask.tables.kinds import NUMBER

# What pandas, R, polars and Spark call the row labels of a table that was saved with them.
_SAVED_INDEX = re.compile(
    r"Unnamed: 0(\.\d+)*|__index_level_\d+__|__null_dask_index__|index|level_0|row_nr"
    r"|\.\.\.1|row\.?names?|"
)


def tell(note: str) -> None:
    warnings.warn(note, SrffWarning, stacklevel=2)


def with_row_number_notes(part: Part, counters: Collection[str]) -> Part:
    """A note on each column that counts the rows, or is named as a saved index is.

    `counters` are called as --drop calls them.
    """
    if not part.sizes:
        return part
    kinds = list(part.kinds or ())
    for position, kind in enumerate(kinds):
        name = part.names[position] if part.names else str(position)
        if kind.what == NUMBER and (name in counters or _SAVED_INDEX.fullmatch(name)):
            note = (
                f"column {quoted(name)} of {part.source} looks like a row number, and would count "
                f"in every distance; unless it is a feature, leave it out with "
                f"--drop {shlex.quote(name)}"
            )
            kinds[position] = replace(kind, note=note)
    return replace(part, kinds=tuple(kinds))
