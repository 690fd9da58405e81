"""Where a block comes from, so that a bad cell can be named by its place."""

from collections.abc import Callable
from dataclasses import dataclass

from srff_dask.errors import BadRowError


@dataclass(frozen=True)
class Origin:
    """`first_row` is the number in the whole input of the block that was read, if that is known.

    `locate` names a row of that block by its file and line. `skipped` rows were cut off its top.
    """

    first_row: int | None = 0
    block: int = 0
    locate: Callable[[int], str] | None = None
    skipped: int = 0

    def bad_row(self, row: int, fault: str) -> BadRowError:
        row += self.skipped
        number = None if self.first_row is None else self.first_row + row
        if self.locate is not None:
            place = self.locate(row)
        elif number is None:
            place = f"in block {self.block} of the input, row {row}"
        else:
            place = f"row {number}"
        error = BadRowError(f"{place}, {fault}")
        error.row = number
        return error


WHOLE_INPUT = Origin()
