"""The two inputs, read alike, and a sample of them that forgets which row came from which."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from srff_dask.blocks import Block, check_finite, stack
from srff_dask.errors import SrffError
from srff_dask.fitting.encoding import learn_encoding
from srff_dask.fitting.fit import sample_size
from srff_dask.fitting.sample import draw_sample
from srff_dask.inputs.door import as_rows, as_table
from srff_dask.inputs.rows import Rows
from srff_dask.measuring.drift.shuffles import MOST_ROWS
from srff_dask.rule import Rule, check_dim, encoding_of

_NAMES = "the first input", "the second input"


@contextmanager
def about(side: int) -> Iterator[None]:
    """Says of a fault which input it lies in."""
    try:
        yield
    except SrffError as error:
        raise type(error)(f"in {_NAMES[side]}: {error}") from None


def read_sides(X: Any, Y: Any, rule: Rule | None, missing: Any, categorical: Any) -> list[Rows]:
    tables = []
    for side, values in enumerate((X, Y)):
        with about(side):
            tables.append(as_table(values))
    if rule is not None and (rule.columns or not encoding_of(rule).is_plain):
        if missing is not None or categorical is not None:
            raise SrffError("the rule already says how to read; leave out missing and categorical")
        encoding = encoding_of(rule)
    else:
        # A rule that knows no names still needs the second input's columns in the first's order.
        encoding = learn_encoding(*tables, missing=missing, categorical=categorical)
        if rule is not None:
            check_dim(rule, encoding.dim)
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
