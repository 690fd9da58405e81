"""This module defines groups of options, each of which reaches a command as one argument."""

import functools
import json
import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import click

from srff_dask.cli.command import Cluster
from srff_dask.errors import (
    EFFORTS,
    FIT_METHODS,
    KERNEL_ALIASES,
    KERNELS,
    LEARNING,
    MOST_FEATURES,
    TASKS,
)
from srff_dask.io.locations import Location
from srff_dask.io.options import FORMATS, InputOptions

_LITERALS = {"true": True, "false": False, "none": None, "null": None}
_NUMBER = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?")
# A storage option with such a name stays text even if its value looks like a number.
_ALWAYS_TEXT = re.compile(r"key|secret|token|pass|user|profile|name|account|project|_id$")
# These swap line breaks for two code points that Unicode reserves for internal use, and back.
_HIDE_BREAKS = str.maketrans("\n\r", "\ufdd0\ufdd1")
_RESTORE_BREAKS = str.maketrans("\ufdd0\ufdd1", "\n\r")

# These options state what the columns hold.
STATED = "types", "na_values", "timezone"

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
COUNT = click.IntRange(min=1)


class Positive(click.ParamType):
    """This type takes a positive, finite number, or else `word`, such as "median" for --sigma."""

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
    """Return the comma-separated names of a repeated option, or None if there are none."""
    import csv

    # A name may hold a line break, which the CSV reader would accept only inside quotes.
    rows = csv.reader((value.translate(_HIDE_BREAKS) for value in values), skipinitialspace=True)
    try:
        return tuple(name.translate(_RESTORE_BREAKS) for row in rows for name in row) or None
    except csv.Error as error:
        raise click.BadParameter(str(error)) from None


def storage_settings(ctx: Any, param: Any, pairs: tuple[str, ...]) -> dict[str, Any]:
    """Return the NAME=VALUE pairs of --storage-option as a dictionary."""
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
    """Return a storage option's value as a dict, a bool, None or a number, or else as text."""
    if text.startswith("{"):
        return json.loads(text)
    if text.lower() in _LITERALS:
        return _LITERALS[text.lower()]
    is_number = _NUMBER.fullmatch(text) and not _ALWAYS_TEXT.search(name)
    return json.loads(text) if is_number else text


def categories(ctx: Any, param: Any, values: tuple[str, ...]) -> str | list[str] | None:
    """Return the value of --categorical: "auto", a list of columns, or None if it is not given."""
    names = name_list(ctx, param, values)
    return "auto" if names == ("auto",) else list(names) if names else None


def stated_types(ctx: Any, param: Any, pairs: tuple[str, ...]) -> dict[str, str] | None:
    """Return the types that are given as NAME=TYPE, by name."""
    if any("=" not in pair for pair in pairs):
        raise click.BadParameter("give it as NAME=TYPE, such as zip=category")
    return dict(pair.rsplit("=", 1) for pair in pairs) or None


def missing_values(ctx: Any, param: Any, texts: tuple[str, ...]) -> Any:
    """Return --na-values as a list if given as A,B, or as {column: list} if given as NAME=A,B."""
    if len({"=" in text for text in texts}) > 1:
        raise click.BadParameter("give values for all columns, or for named ones, but not both")
    found: dict[str | None, list[str]] = {}
    for name, equals, values in (text.rpartition("=") for text in texts):
        found.setdefault(name if equals else None, []).extend(
            name_list(ctx, param, (values,)) or ()
        )
    return found.get(None, found or None)


def _group(argument: str, build: Callable[..., Any], *options: click.Option) -> Decorator:
    """Return a decorator that adds the options to a command, and bundles their values.

    The command's function gets the one keyword `argument`, set to `build(**values)`.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def with_group(**values: Any) -> Any:
            members = {str(option.name): values.pop(str(option.name)) for option in options}
            return function(**values, **{argument: build(**members)})

        # click collects a function's options here, last first, as decorators apply bottom-up.
        later = getattr(function, "__click_params__", [])
        with_group.__click_params__ = [*later, *reversed(options)]  # type: ignore[attr-defined]
        return with_group

    return decorate


def _option(flags: str, explanation: str, type: Any = str, **more: Any) -> click.Option:
    """Return an option whose value is None unless it is given."""
    if type is bool:
        return click.Option(flags.split(), is_flag=True, default=None, help=explanation)
    return click.Option(flags.split(), type=type, help=explanation, **more)


def place_of(address: str, storage_options: Mapping[str, Any]) -> Location:
    """Return an address as a `Location`, with the storage options unless it is on the web.

    Those options are for object stores, and a web server's client would refuse them.
    """
    is_web = address.lower().startswith(("http://", "https://"))
    return Location.parse(address, None if is_web else storage_options)


def given_rule_options(**values: Any) -> dict[str, Any]:
    """Return the rule's options that were given, and refuse two that set the same thing."""
    given = {name: value for name, value in values.items() if value is not None}
    if "kernel" in given:
        given["kernel"] = KERNEL_ALIASES.get(given["kernel"], given["kernel"])
    clashes = [("sigma", "gamma"), ("n_features", "target_error")]
    for pair in [*clashes, *(("rule", name) for name in given if name not in ("rule", "types"))]:
        if all(name in given for name in pair):
            flags = " and ".join("--" + name.replace("_", "-") for name in pair)
            hint = ", or fit the rule again with the other" if pair[0] == "rule" else ""
            raise click.UsageError(f"{flags} set the same thing; give only one{hint}")
    return given


_FROM_0 = click.IntRange(min=0)
NAME_LIST: dict[str, Any] = {"multiple": True, "callback": name_list, "metavar": "A,B,..."}

input_options = _group(
    "reading",
    InputOptions,
    _option("--columns", "Use only these columns, by name, or by position from 0.", **NAME_LIST),
    _option("--drop", "Leave these columns out.", **NAME_LIST),
    _option("--array", "The array to read, in a file that holds several.", metavar="NAME"),
    _option("--sheet", "The sheet to read, in a workbook.", metavar="NAME"),
    _option(
        "--format",
        f"Where the file does not tell: {', '.join(FORMATS)}.",
        click.Choice(FORMATS),
        metavar="NAME",
    ),
    _option("--delimiter", "CSV: what parts the cells; also tab or space.", metavar="CHARACTER"),
    _option("--decimal", "CSV, Excel: the decimal mark.", metavar="CHARACTER"),
    _option("--encoding", "CSV: the text encoding, such as cp1252.", metavar="NAME"),
    _option("--header/--no-header", "CSV, Excel: whether a row names the columns.", bool),
    _option("--skip-rows", "CSV, Excel: the rows above the header.", _FROM_0, metavar="N"),
)

_RULE_OPTIONS = (
    _option(
        "--n-features",
        "The number of output columns. Default: 1024.",
        click.IntRange(1, MOST_FEATURES),
        metavar="N",
    ),
    _option("--target-error", "Pick the width that meets this relative error.", Positive()),
    _option("--sigma", "The kernel's bandwidth. Default: the median distance.", Positive("median")),
    _option("--gamma", "1 / (2 sigma^2), or 1 / sigma for laplacian.", Positive("scale")),
    _option(
        "--kernel",
        f"One of {', '.join(KERNELS)}. Default: gaussian.",
        click.Choice([*KERNELS, *KERNEL_ALIASES]),
        metavar="NAME",
    ),
    _option("--nu", "The shape of matern (default 1.5) or rational-quadratic (1).", Positive()),
    _option(
        "--target", "Learn the rule to predict this column, and leave it out.", metavar="COLUMN"
    ),
    _option("--task", "With --target. Default: classes unless it is numbers.", click.Choice(TASKS)),
    _option("--learn", "With --target: what to learn. Default: auto.", click.Choice(LEARNING)),
    _option("--prepare", "Take the table as it is: impute, scale and encode each column.", bool),
    _option("--missing", "Impute each column's mean.", click.Choice(["mean"])),
    _option(
        "--categorical",
        "Give each value of these columns a column of its own; auto takes those of text.",
        multiple=True,
        callback=categories,
        metavar="auto|A,B,...",
    ),
    _option(
        "--type types",
        "State a column's type: number, category, text, time, excel, or a format such as %d/%m/%Y.",
        multiple=True,
        callback=stated_types,
        metavar="NAME=TYPE",
    ),
    _option(
        "--na-values",
        "These values stand for a missing one, in every column or in the one named.",
        multiple=True,
        callback=missing_values,
        metavar="[NAME=]A,B,...",
    ),
    _option("--timezone", "The zone whose clock daily cycles follow.", metavar="AREA/CITY"),
    _option("--standardize", "Give every column unit variance, inside the rule.", bool),
    _option(
        "--method",
        f"One of {', '.join(FIT_METHODS)}. Default: auto, which tunes the rule to the data.",
        click.Choice(FIT_METHODS),
        metavar="NAME",
    ),
    _option("--radial-nodes", "The number of shells of an sr method.", COUNT, metavar="N"),
    _option("--effort", "How long to tune. Default: normal.", click.Choice(EFFORTS)),
    _option("--seed", "Default: 0.", _FROM_0, metavar="N"),
    _option("--rule", "Use the rule of this store or file, and fit none.", metavar="PATH"),
)
rule_options = _group("rule_request", given_rule_options, *_RULE_OPTIONS)


stated_options = _group("statements", dict, *(o for o in _RULE_OPTIONS if o.name in STATED))


def rule_options_of(*names: str) -> Decorator:
    """Return a decorator that adds the rule's options with these keywords of `fit_rule`."""
    by_name = {option.name: option for option in _RULE_OPTIONS}
    return _group("rule_request", given_rule_options, *(by_name[name] for name in names))


output_options = _group(
    "output",
    dict,
    _option(
        "--dtype",
        "Default: float64 for float64 input, else float32. int8 takes a quarter of the space.",
        click.Choice(["int8", "float16", "float32", "float64"]),
    ),
    _option("--keep", "Copy these columns into the store, such as an id or a label.", **NAME_LIST),
    _option("--chunk-rows", "Rows in a stored chunk. Default: about 8 MB.", COUNT, metavar="N"),
    _option("--compress", "Compress chunks: a tenth smaller, much slower.", bool),
    _option("--partitioned", "Give each input file a partition, and follow its changes.", bool),
    _option(
        "--removed",
        "What becomes of a partition whose file has gone. Default: the run is refused.",
        click.Choice(["drop", "keep"]),
    ),
    _option("--overwrite", "Replace an existing feature store.", bool),
    _option("--dry-run", "Print the plan and write nothing.", bool),
)

cluster_options = _group(
    "cluster",
    Cluster,
    _option("--workers", "Run on N local processes. Default: threads.", COUNT, metavar="N"),
    _option("--scheduler", "Run on this Dask scheduler.", metavar="ADDRESS"),
    _option("--scheduler-file", "Run on the scheduler named in this file.", metavar="FILE"),
    _option("--worker-timeout", "How long to wait with no workers. Default: 60s.", metavar="TIME"),
)

storage_option = click.option(
    "--storage-option",
    "storage_options",
    multiple=True,
    callback=storage_settings,
    metavar="NAME=VALUE",
    help="A setting for s3:// addresses, such as endpoint_url=URL or anon=true.",
)

progress_option = click.option(
    "--progress/--no-progress", default=True, help="Report progress on standard error."
)
