"""Columns of a file that number its rows."""

import shlex
from collections.abc import Collection
from dataclasses import replace

from srff_dask.inputs.columns import quoted
from srff_dask.inputs.parts import Part
from srff_dask.tables.kinds import NUMBER
from srff_dask.tables.labels import is_saved_index


def with_row_number_notes(part: Part, counters: Collection[str]) -> Part:
    """A note on each column that counts the rows, or is named as a saved index is.

    `counters` are called as --drop calls them.
    """
    if not part.sizes:
        return part
    kinds = list(part.kinds or ())
    for position, kind in enumerate(kinds):
        name = part.names[position] if part.names else str(position)
        if kind.what == NUMBER and (name in counters or is_saved_index(name)):
            note = (
                f"column {quoted(name)} of {part.source} looks like a row number, and would count "
                f"in every distance; unless it is a feature, leave it out with "
                f"--drop {shlex.quote(name)}"
            )
            kinds[position] = replace(kind, note=note)
    return replace(part, kinds=tuple(kinds))
