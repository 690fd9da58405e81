"""The two inputs, read alike, and a sample of them that forgets which row came from which."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from srff_dask.blocks import Block, check_finite, stack
from srff_dask.columns.preparation import Preparation
from srff_dask.errors import SrffError, SrffWarning, tell
from srff_dask.fitting.fit import sample_size
from srff_dask.fitting.preparing import chosen_categories
from srff_dask.fitting.sample import draw_sample, sample_cells
from srff_dask.inputs.door import as_rows, as_table
from srff_dask.inputs.rows import Rows
from srff_dask.inputs.table import Table
from srff_dask.measuring.drift.shuffles import MOST_ROWS
from srff_dask.measuring.drift.watch import Watch, watch_table
from srff_dask.rule import Rule, check_rule, encoding_of
from srff_dask.rule_fitting import fit_rule
from srff_dask.tables.cells import joined_cells
from srff_dask.tables.encoding import Encoding
from srff_dask.tables.kinds import NUMBER, UNKNOWN
from srff_dask.tables.labels import quoted

_NAMES = "the first input", "the second input"
# At the default width this brings MMD² within 1%, and takes about as long as 70,000 rows do.
_DEFAULT_EFFORT = "quick"
_WATCHED_ROWS = 8192


@contextmanager
def about(side: int) -> Iterator[None]:
    """Says of a fault which input it lies in."""
    try:
        yield
    except SrffError as error:
        raise type(error)(f"in {_NAMES[side]}: {error}") from None


def read_tables(X: Any, Y: Any) -> list[Table]:
    tables = []
    for side, values in enumerate((X, Y)):
        with about(side):
            tables.append(as_table(values))
    return tables


def rules_encoding(rule: Rule | None, missing: Any, categorical: Any) -> Encoding | None:
    """None unless a rule is given that says how to read."""
    if rule is None or not (rule.columns or not encoding_of(rule).is_plain):
        return None
    if missing is not None or categorical is not None:
        raise SrffError("the rule already says how to read; leave out missing and categorical")
    return encoding_of(rule)


def read_sides(tables: list[Table], encoding: Encoding) -> list[Rows]:
    sides = []
    for side, table in enumerate(tables):
        with about(side):
            rows = as_rows(table, encoding=encoding)
            if rows.n_rows < 2:
                raise SrffError(f"at least two rows are needed; got {rows.n_rows}")
        sides.append(rows)
    if sides[0].n_rows + sides[1].n_rows > MOST_ROWS:
        raise SrffError(f"the inputs hold more than {MOST_ROWS:,} rows; compare parts of them")
    return sides


def pooled_watch(tables: list[Table], categorical: Any, seed: int) -> Watch:
    """Of two tables with the same columns."""
    tables = [table.settled() for table in tables]
    sizes = [int(sum(table.blocks(known_sizes=True).sizes)) for table in tables]
    chosen, pieces = chosen_categories(tables[0], categorical), []
    size = min(_WATCHED_ROWS, max(1024, 2**22 // sum(kind.width for kind in tables[0].kinds)))
    for side, (table, n_rows) in enumerate(zip(tables, sizes, strict=True)):
        with about(side):
            if n_rows < 2:
                raise SrffError(f"at least two rows are needed; got {n_rows}")
            pieces.append(sample_cells(table, -(-size * n_rows // sum(sizes)), seed, chosen)[0])
    pairs = list(zip(tables[0].kinds, tables[1].kinds, strict=True))
    kinds = tuple(b if a.what in (NUMBER, UNKNOWN) and b.what != UNKNOWN else a for a, b in pairs)
    cells = [joined_cells(pair) for pair in zip(*pieces, strict=True)]
    first = replace(tables[0], kinds=kinds)
    watch = watch_table(first, cells, len(pieces[0][0]), sum(sizes), chosen)[0]
    preparation = watch.encoding.preparation
    assert isinstance(preparation, Preparation)
    for position in preparation.owners[list(watch.labels)].tolist():
        a, b = pairs[position]
        if a.what != b.what and UNKNOWN not in (a.what, b.what) and position not in chosen:
            tell(
                f"column {quoted(preparation.names[position])} holds {a.what} in the first input "
                f"and {b.what} in the second, so its values are compared as categories"
            )
    return watch


def check_options(rule: Rule | None, options: dict[str, Any]) -> None:
    known = inspect.signature(fit_rule).parameters.keys() - {"X", "y", "sample_weight"}
    if unknown := sorted(options.keys() - known):
        raise TypeError(f"got an unexpected keyword argument {unknown[0]!r}")
    if rule is not None:
        check_rule(rule)
        if options:
            raise SrffError(f"the rule is given, so nothing is fitted; leave out {min(options)}")


def fitted_rule(
    encoding: Encoding, sample: Block, seed: int, progress: bool | None, options: dict[str, Any]
) -> Rule:
    """For a sample of numbers that this encoding gave."""
    options = {"effort": _DEFAULT_EFFORT, **options, "prepare": False}
    rows = replace(as_rows(sample), columns=encoding.names, encoding=encoding)
    with warnings.catch_warnings():
        # A few far rows can decide the rule's error, but hardly move a mean of features. And the
        # columns' own tests see what a wide one hides from the kernel.
        warnings.filterwarnings("ignore", "the input has heavy tails|.* alone gives", SrffWarning)
        return fit_rule(rows, seed=seed, progress=progress, **options)


def pooled_sample(sides: list[Rows], seed: int) -> Block:
    """Equally likely under any relabelling, so that a rule fitted to it keeps the test exact."""
    rng, (n, m) = np.random.default_rng([seed, 1]), (rows.n_rows for rows in sides)
    size = min(n + m, *map(sample_size, sides))
    from_first = int(np.count_nonzero(rng.choice(n + m, size, replace=False) < n))
    blocks = []
    for side, (rows, count) in enumerate(zip(sides, (from_first, size - from_first), strict=True)):
        if count:
            with about(side):
                sample = draw_sample(rows, count, seed)
                check_finite(sample.block, sample.row_numbers, rows.columns)
            blocks.append(sample.block)
    return stack(blocks)[rng.permutation(size)]
