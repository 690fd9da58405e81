"""Which reader opens which format. Each is imported on demand: most need an extra, or are slow."""

from collections.abc import Iterator
from dataclasses import replace

from srff_dask.errors import SrffError, import_extra
from srff_dask.io.listing import Listing
from srff_dask.io.options import InputOptions
from srff_dask.io.partitions import Partition
from srff_dask.io.stored_file import StoredFile

ARRAY_FORMATS = ("npy", "npz", "zarr", "hdf5", "netcdf")
_FORMATS_OF_OPTION = {
    "array": ARRAY_FORMATS[1:],
    "sheet": ("excel",),
    **dict.fromkeys(("delimiter", "encoding"), ("csv",)),
    **dict.fromkeys(("decimal", "header", "skip_rows"), ("csv", "excel")),
}
_READ_BY_ARROW = {
    **{"csv": "CSV", "excel": "Excel"},
    **{"parquet": "Parquet", "feather": "Feather", "delta": "a Delta table"},
}


def open_parts(
    listing: Listing, options: InputOptions, asked: frozenset[str]
) -> Iterator[Partition]:
    """A part for each file. `asked` are the names, in lower case, that the user gave in any way.

    Those bring in columns that are left out otherwise: an index, a partition key, a label.
    """
    format, files = listing.format, listing.files
    for name, formats in _FORMATS_OF_OPTION.items():
        if getattr(options, name) is not None and format not in formats:
            raise SrffError(
                f"--{name.replace('_', '-')} is for {', '.join(formats)} input, and "
                f"{files[0]} is {format}; leave it out, or give --format"
            )
    if format in _READ_BY_ARROW:
        import_extra("pyarrow", "tables", f"reading {_READ_BY_ARROW[format]}")
    if format == "libsvm":
        from srff_dask.io.formats.libsvm import open_libsvm

        yield from open_libsvm(files, asked)
    elif format == "delta":
        from srff_dask.io.formats.delta import open_delta

        yield from (part for folder in files for part in open_delta(folder))
    elif format in ("parquet", "feather"):
        yield from _arrow_parts(listing, asked)
    else:
        for file in files:
            is_array = format in ARRAY_FORMATS
            part = (
                _array_part(file, format, options, asked)
                if is_array
                else _text_part(file, format, options)
            )
            yield replace(part, source=part.source or str(file))


def _arrow_parts(listing: Listing, asked: frozenset[str]) -> Iterator[Partition]:
    import pyarrow as pa

    from srff_dask.io.formats.row_groups import Wanted

    if listing.format == "parquet":
        from srff_dask.io.formats.parquet import open_parquet as open_file
    else:
        from srff_dask.io.formats.feather import open_feather as open_file
    keys = {key: pa.array(v) for key, v in listing.partitions.items() if key.casefold() in asked}
    for i, file in enumerate(listing.files):
        yield open_file(
            file, Wanted(asked, {key: values.take([i]) for key, values in keys.items()})
        )


def _text_part(file: StoredFile, format: str, options: InputOptions) -> Partition:
    from srff_dask.io.formats.csv.reader import open_csv

    if format == "excel":
        from srff_dask.io.formats.excel import sheet_as_text

        file, options = sheet_as_text(file, options)
    return open_csv(file, options)


def _array_part(
    file: StoredFile, format: str, options: InputOptions, asked: frozenset[str]
) -> Partition:
    if format == "npy":
        from srff_dask.io.formats.numpy_files import open_npy

        return open_npy(file)
    if format == "npz":
        from srff_dask.io.formats.numpy_files import open_npz as open_file
    elif format == "zarr":
        from srff_dask.io.formats.zarr_arrays import open_zarr as open_file
    elif format == "hdf5":
        from srff_dask.io.formats.hdf5 import open_hdf5 as open_file
    else:
        from srff_dask.io.formats.netcdf import open_netcdf as open_file
    return open_file(file, options.array, asked)
