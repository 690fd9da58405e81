"""This module holds the options for reading an input. It imports little, to keep --help fast."""

from dataclasses import dataclass, fields

from srff_dask.errors import SrffError, one_of, truth_value, whole_number
from srff_dask.io.formats import FORMATS


@dataclass(frozen=True)
class InputOptions:
    """`InputOptions` holds the options that `open_input` describes, all as plain JSON."""

    array: str | None = None
    columns: tuple[str, ...] | None = None
    drop: tuple[str, ...] | None = None
    format: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        # JSON hands tuples back as lists, and a caller may give one name or one position.
        for field in ("columns", "drop"):
            given = getattr(self, field)
            is_one = given is not None and (
                isinstance(given, str) or not hasattr(given, "__iter__")
            )
            names = [given] if is_one else () if given is None else given
            object.__setattr__(self, field, tuple(map(str, names)) or None)
        for field in ("array", "delimiter", "encoding", "sheet"):
            if not isinstance(given := getattr(self, field), str | None):
                raise SrffError(f"{field} must be text; got {given!r}")
        if self.skip_rows is not None:
            object.__setattr__(self, "skip_rows", whole_number("--skip-rows", self.skip_rows, 0))
        if self.format is not None:
            one_of("--format", self.format, FORMATS)
        if self.decimal not in (None, ".", ","):
            raise SrffError(f"--decimal must be '.' or ','; got {self.decimal!r}")
        if self.header is not None:
            object.__setattr__(self, "header", truth_value("header", self.header))

    def check_apply_to(self, format: str, file: str) -> None:
        """Refuse an option that means nothing for this format, rather than ignore it."""
        for field in fields(self):
            takers = [name for name, known in FORMATS.items() if field.name in known.options]
            if takers and format not in takers and getattr(self, field.name) is not None:
                raise SrffError(
                    f"--{field.name.replace('_', '-')} is for {', '.join(takers)} input, and "
                    f"{file} is {format}; leave it out, or give --format"
                )
