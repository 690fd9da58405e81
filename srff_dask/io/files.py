"""The earlier ways to open files, until the commands have moved to `Input`."""

from typing import Any

from srff_dask.io.input import Input
from srff_dask.io.locations import Location
from srff_dask.io.options import InputOptions
from srff_dask.io.source import Source


def open_table(location: Location, options: InputOptions, **more: Any) -> Source:
    return Input(location, options).open(**more)


def open_for(encoding: Any, location: Location, options: InputOptions, **more: Any) -> Source:
    return Input(location, options).open(encoding.columns, raw=encoding.is_prepared, **more)


def vector_beside(location: Location, options: InputOptions, name: str) -> Any:
    return Input(location, options).open(also=[name]).array_beside(name)
