"""How to read an input file. The command line's help imports this, so it imports little."""

from dataclasses import dataclass

FORMATS = (
    *("npy", "npz", "zarr", "hdf5", "netcdf"),
    *("parquet", "feather", "delta", "csv", "excel", "libsvm"),
)


@dataclass(frozen=True)
class InputOptions:
    """Every field is optional and plain JSON. What is left out is detected from the file.

    `array` names the array in a file that holds several, and `sheet` that of a workbook. `columns`
    keeps columns, in the order given, and `drop` leaves them out: by name, or by 0-based position
    where the input has no names. The fields from `delimiter` to `skip_rows` apply to CSV;
    `skip_rows` counts the lines above the header, or above the data if there is no header.

    `is_raw` is for a table that will be prepared. A CSV then keeps words such as NA and codes such
    as 007, passes on stray words among numbers, and loses its rows of units and totals.
    """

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
    is_raw: bool = False

    def __post_init__(self) -> None:
        # JSON hands tuples back as lists.
        for field in ("columns", "drop"):
            given = getattr(self, field)
            names = (given,) if isinstance(given, str) else tuple(map(str, given or ()))
            object.__setattr__(self, field, names or None)
