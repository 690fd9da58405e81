"""For the commands that fit something: their input with its target, and what was done to it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from srff_dask.columns.report import column_table
from srff_dask.errors import SrffError
from srff_dask.inputs.files import open_table, vector_beside
from srff_dask.inputs.options import InputOptions
from srff_dask.locations import Location
from srff_dask.tables.encoding import Encoding
from srff_dask.tables.labels import listed

if TYPE_CHECKING:
    from srff_dask.inputs.table import Table


def open_with_target(
    source: Location, reading: InputOptions, target: str | None, also: Sequence[str] = ()
) -> tuple["Table", Any]:
    """The table, to be read more than once, and y: the label of its column, or else its values."""
    table = open_table(source, reading, also=[*filter(None, [target]), *also], is_read_again=True)
    return table, None if target is None else target_in(table, source, reading, target)


def target_in(table: "Table", source: Location, reading: InputOptions, target: str) -> Any:
    try:
        position = table.find(target, "--target")
    except SrffError:
        if (values := vector_beside(source, reading, target)) is None:
            raise
        return values
    return table.names[position] if table.names else target


def describe_encoding(encoding: Encoding) -> list[str]:
    """The table of prepared columns, or one line if gaps were filled or categories encoded."""
    if encoding.preparation:
        return ["Input:", *column_table(encoding)]
    done = []
    if encoding.filled:
        done.append(f"filled the gaps in {listed([str(name) for name in encoding.filled])}")
    if encoding.categories:
        names = [encoding.columns[i] if encoding.columns else str(i) for i in encoding.categories]
        count = sum(map(len, encoding.categories.values()))
        done.append(f"encoded {listed(names)} as {count:,} columns, one for each value")
    return [f"Input: {'; '.join(done)}"] if done else []
