"""A row near the top of a file, and which of its cells are numbers or names."""

import re
from dataclasses import dataclass
from functools import cached_property

from srff_dask.inputs.formats.csv.delimiter import is_number
from srff_dask.inputs.formats.csv.records import split_cells, unquoted

# What stands in a damaged row of data: a missing value, or a number with a slip or a unit sign.
NOT_A_NAME = re.compile(
    r"|[-+]?(nan|inf|infinity)|n/?a|null|none|#n/a|#\w+/?0?[!?]|[-?.]+|[\W_]*\d[\W\d_]*", re.I
)


@dataclass(frozen=True)
class Row:
    """A record near the top of the file, on the lines from `line` to before `next_line`."""

    text: str
    delimiter: str
    line: int
    next_line: int

    @cached_property
    def cells(self) -> list[str]:
        return [unquoted(cell) for cell in split_cells(self.text, self.delimiter)]

    @cached_property
    def numbers(self) -> frozenset[int]:
        return frozenset(i for i, cell in enumerate(self.cells) if is_number(cell))

    @property
    def is_comment(self) -> bool:
        if self.text.startswith(("# ", "## ")):
            return True
        # A row of data may start with #N/A, or with a label such as #12 or #ff0000.
        return self.text[0] == "#" and not (self.numbers or NOT_A_NAME.fullmatch(self.cells[0]))


def is_name(cell: str) -> bool:
    return not (is_number(cell) or NOT_A_NAME.fullmatch(cell))
