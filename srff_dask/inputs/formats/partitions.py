"""Columns that live in the names of folders, as in year=2024/part-0.parquet."""

import re
from collections.abc import Sequence
from typing import Any
from urllib.parse import unquote

from srff_dask.inputs.formats.stored_file import StoredFile

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
# Python also takes 1_12, 12E3, +44 and nan, which are codes. Longer numbers would be rounded.
_NUMBERS = (
    (int, re.compile(r"-?[0-9]{1,18}")),
    (
        float,
        re.compile(r"-?([0-9]{1,15}(\.[0-9]*)?|\.[0-9]+)([eE][-+][0-9]{1,2})?|-?\d\.\d+E\d\d?"),
    ),
)


def partition_keys(files: Sequence[StoredFile], base: str) -> dict[str, list[Any]]:
    """Each key below the base, and its value for each file: numbers where all of them are."""
    folders = [file.path[len(base) :].split("/")[:-1] for file in files]
    pairs = [dict(name.split("=", 1) for name in names if "=" in name[1:]) for names in folders]
    keys = dict.fromkeys(key for found in pairs for key in found)
    return {unquote(key): _typed([found.get(key, _NO_VALUE) for found in pairs]) for key in keys}


def _typed(texts: list[str]) -> list[Any]:
    values = [None if text == _NO_VALUE else unquote(text) for text in texts]
    for number, pattern in _NUMBERS:
        if all(pattern.fullmatch(value) for value in values if value is not None):
            typed = [None if value is None else number(value) for value in values]
            # Folders that differ, such as 01 and 1, must not become one value.
            if len(set(typed)) == len(set(values)):
                return typed
            break
    return values
