"""From the text of an option to its value."""

import json
import math
import re
from contextlib import suppress
from typing import Any

import click

_WORDS = {"true": True, "false": False, "none": None, "null": None}
_NUMBER = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?")
_ALWAYS_TEXT = re.compile(r"key|secret|token|pass|user|profile|name|account|project|_id$")
_HIDE, _SHOW = str.maketrans("\n\r", "\ufdd0\ufdd1"), str.maketrans("\ufdd0\ufdd1", "\n\r")


class Positive(click.ParamType):
    """A positive, finite number, or one word that stands for a number taken from the data."""

    def __init__(self, word: str | None = None) -> None:
        self.word = word
        self.name = f"number|{word}" if word else "number"

    def get_metavar(self, *_: Any, **__: Any) -> str:
        return self.name.replace("number", "NUMBER")

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if value == self.word:
            return value
        with suppress(ValueError):
            if 0 < float(value) < math.inf:
                return float(value)
        alternative = f" or {self.word!r}" if self.word else ""
        self.fail(f"give a positive number{alternative}, not {value!r}", param, ctx)


def name_list(ctx: Any, param: Any, values: tuple[str, ...]) -> tuple[str, ...] | None:
    import csv

    # A name may hold a line break, which the reader takes only in quotes or in disguise.
    rows = csv.reader((value.translate(_HIDE) for value in values), skipinitialspace=True)
    try:
        return tuple(name.translate(_SHOW) for row in rows for name in row) or None
    except csv.Error as error:
        raise click.BadParameter(str(error)) from None


def storage_settings(ctx: Any, param: Any, pairs: tuple[str, ...]) -> dict[str, Any]:
    settings = {}
    for name, equals, text in (pair.partition("=") for pair in pairs):
        if not equals:
            raise click.BadParameter("give it as NAME=VALUE")
        try:
            settings[name] = _setting(name, text)
        except ValueError:
            raise click.BadParameter(f"the value of {name} is not valid JSON") from None
    return settings


def _setting(name: str, text: str) -> Any:
    """The value as Python or JSON would write it. A password stays text though it be all digits."""
    if text.startswith("{"):
        return json.loads(text)
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    is_number = _NUMBER.fullmatch(text) and not _ALWAYS_TEXT.search(name)
    return json.loads(text) if is_number else text


def categories(ctx: Any, param: Any, values: tuple[str, ...]) -> str | list[str] | None:
    names = name_list(ctx, param, values)
    return "auto" if names == ("auto",) else list(names) if names else None
