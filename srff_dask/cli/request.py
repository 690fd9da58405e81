"""What several commands share."""

from collections.abc import Sequence
from typing import Any

from srff_dask.errors import SrffError
from srff_dask.io.columns import listed
from srff_dask.io.files import open_table, vector_beside
from srff_dask.io.locations import Location
from srff_dask.io.options import InputOptions
from srff_dask.io.source import Source
from srff_dask.jobs.writing import rule_values as rule_values
from srff_dask.preprocessing.encoding import Encoding, column_table
from srff_dask.rules.rule import Rule, encoding_of


def open_with_target(
    source: Location, reading: InputOptions, target: str | None, also: Sequence[str] = ()
) -> tuple["Source", Any]:
    """The table, to be read more than once, and y: the label of its column, or else its values."""
    table = open_table(source, reading, also=[*filter(None, [target]), *also], is_read_again=True)
    return table, None if target is None else target_in(table, source, reading, target)


def target_in(table: "Source", source: Location, reading: InputOptions, target: str) -> Any:
    try:
        position = table.find(target, "--target")
    except SrffError:
        if (values := vector_beside(source, reading, target)) is None:
            raise
        return values
    return table.names[position] if table.names else target


def describe_encoding(encoding: Encoding) -> list[str]:
    """The table of prepared columns, or one line if gaps were filled or categories encoded."""
    if encoding.is_prepared:
        return ["Input:", *column_table(encoding)]
    done = []
    if encoding.filled:
        done.append(f"filled the gaps in {listed([str(name) for name in encoding.filled])}")
    if encoding.categories:
        names = [encoding.columns[i] if encoding.columns else str(i) for i in encoding.categories]
        count = sum(map(len, encoding.categories.values()))
        done.append(f"encoded {listed(names)} as {count:,} columns, one for each value")
    return [f"Input: {'; '.join(done)}"] if done else []


def describe_rule(rule: Rule) -> str:
    encoding = encoding_of(rule)
    n_inputs = encoding.n_inputs if encoding.is_prepared else rule.dim
    text = f"Rule: {rule.method}, for {n_inputs:,} input columns, sigma {rule.sigma:.6g}"
    if rule.kernel != "gaussian":
        text += f", {rule.kernel} kernel" + ("" if rule.nu is None else f" (nu {rule.nu:g})")
    if rule.validation_error is not None:
        text += f", relative kernel error {rule.validation_error:.2g} on held-out rows"
    return "\n".join([text, *describe_encoding(encoding)])
