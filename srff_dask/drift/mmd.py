"""This module provides `mmd`, which says whether, how far and where two inputs differ.

The rule and the bins are fitted to a sample of both inputs, pooled, which keeps the test exact.
"""

import operator
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from srff_dask.dataset.encoding import (
    FILLS,
    chosen_categories,
    is_preparable,
    learn_encoding,
    matched_to,
)
from srff_dask.dataset.rows import Rows, as_rows, as_table
from srff_dask.dataset.sample import draw_sample, sample_cells
from srff_dask.drift.binning import Binning, Summary, bin_numbers, bin_table, stated_of
from srff_dask.drift.kernel import SIDES, exact_mmd2, kernel_test
from srff_dask.drift.reference import (
    as_reference,
    check_options,
    compare_with,
    fitted_rule,
    open_later,
)
from srff_dask.drift.result import Drift, Marginals, drift_of
from srff_dask.errors import SrffError, one_of, prefixed, tell, truth_value, whole_number
from srff_dask.execution.reduction import reduce_rows
from srff_dask.io.blocks import Block, check_finite, stack
from srff_dask.io.cells import NUMBER, UNKNOWN, joined_cells
from srff_dask.io.columns import quoted
from srff_dask.io.source import Source
from srff_dask.preprocessing.encoding import Encoding
from srff_dask.preprocessing.spellings import folded
from srff_dask.preprocessing.stated import NOTHING_STATED, Stated
from srff_dask.rules.accuracy.exact import named_kernel
from srff_dask.rules.fit import sample_size
from srff_dask.rules.rule import Rule, check_dim, encoding_of, with_encoding

# Each permutation holds a sum of 8 bytes for each feature, and there are at most this many sums.
_MOST_SUMS = 2**26
# The bins are fitted to a sample of about this many cells.
_BINNED_CELLS = 2**22
# However narrow or wide the table, the size of that sample stays between these numbers of rows.
_MOST_BINNED_ROWS, _FEWEST_BINNED_ROWS = 8192, 1024


def mmd(
    X: Any,
    Y: Any,
    rule: Rule | None = None,
    *,
    permutations: int = 999,
    seed: int = 0,
    biased: bool = False,
    exact: bool = False,
    missing: str | None = None,
    categorical: Any = None,
    types: Mapping[Any, str] | None = None,
    na_values: Any = None,
    timezone: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Drift:
    """Return MMD² = E κ(x, x′) + E κ(y, y′) − 2 E κ(x, y), with a test of whether it is zero.

    Each column has a test of its own too, and `p_value` joins them all. Tables need no option.
    Equal rows and arguments give equal results, whatever the chunking or the scheduler.

    Args:
        X, Y: any inputs that `featurize` takes. Named columns are matched by name. X may be a
            `Reference` or its path, which settles all but the permutations, the seed and `biased`.
        rule: by default one is fitted to both inputs, pooled. The test is exact only if the rule
            never saw which input a row is in, so do not fit it to one of them alone.
        permutations: 0 skips the test.
        seed: for the permutations and the rule.
        biased: count each row's kernel with itself too, so that MMD² is never negative.
        exact: take `mmd2` from the true kernel, over all pairs of rows. The rest still comes
            from the features.
        missing, categorical: how the kernel reads missing values and text, as in `fit_rule`.
            Without them, a table that has any is prepared.
        types, na_values, timezone: as for `fit_rule`. With any of them, the tables are prepared.
        progress: show it on standard error; by default only on a terminal.
        options: `fit_rule`'s keywords, such as sigma, kernel and standardize. Here effort is
            "quick" by default.

    >>> import numpy as np
    >>> X, Y = np.random.default_rng(0).normal(size=(2, 300, 3))
    >>> result = mmd(X, Y * [1, 2, 1])
    >>> result.p_value, next(iter(result.columns))
    (0.001, 1)
    """
    permutations = whole_number("permutations", permutations, least=0)
    seed = whole_number("seed", seed, least=0)
    biased, exact = truth_value("biased", biased), truth_value("exact", exact)
    stated = Stated(types, na_values, timezone)
    test: dict[str, Any] = {"permutations": permutations, "seed": seed, "biased": biased}
    if reference := as_reference(X):
        settled = {"rule": rule, "exact": exact, "missing": missing, "categorical": categorical}
        if given := [*options, *stated.settings, *(name for name, on in settled.items() if on)]:
            raise SrffError(f"a saved reference has its rule and no rows; leave out {min(given)}")
        return compare_with(reference, Y, progress, test)[None]
    check_options(rule, options)
    if missing is not None:
        one_of("missing", missing, FILLS)
    if exact and rule is not None:
        named_kernel(rule)
    encoding = _rules_encoding(rule, missing, categorical)
    if rule is not None and not stated.settings:
        stated = Stated(**{name: rule.settings.get(name) for name in vars(NOTHING_STATED)})
    # With `missing`, `categorical` or a plain rule, the kernel reads a text file as plain numbers.
    is_raw = rule is None and missing is None and categorical is None
    tables = _opened(X, Y, encoding, raw=is_raw or bool(stated.settings), stated=stated)
    stated = stated_of(stated, tables[0].schema.labels) if rule else stated
    binning = summaries = None
    if all(map(is_preparable, tables)):
        binning = _pooled_binning(tables, categorical, stated, seed)
        summaries = _summaries(binning, _read(tables, binning.encoding))
    if encoding is None:
        # The binning's prepared columns can serve the kernel only if no rule was given.
        prepared = binning if rule is None else None
        has_missing = missing is None and _has_missing(tables, binning, summaries)
        if prepared and (options.get("prepare") or stated.settings or has_missing):
            encoding = prepared.kernel_encoding()
        else:
            encoding = _unprepared_encoding(tables, missing, categorical, prepared)
        if rule is not None:
            check_dim(rule, encoding.dim)
    sides = _read(tables, encoding)
    sample = _pooled_sample(sides, seed)
    rule = rule or fitted_rule(encoding, sample, seed, progress, options)
    if permutations * rule.n_features > _MOST_SUMS:
        raise SrffError(
            f"{permutations:,} permutations of {rule.n_features:,} columns do not fit in memory; "
            f"ask for at most {_MOST_SUMS // rule.n_features:,}, or for a smaller n_features"
        )
    binning = binning or bin_numbers(encoding, sample)
    found = drift_of(
        kernel_test(sides, rule, sample, progress=progress, **test),
        Marginals(binning, summaries or _summaries(binning, sides)),
        rule=rule,
        reading_rule=with_encoding(rule, encoding),
        biased=biased,
        joins_kernel=_may_join_kernel_test(encoding, binning),
    )
    return replace(found, mmd2=exact_mmd2(sides, rule, biased, progress)) if exact else found


def _rules_encoding(rule: Rule | None, missing: Any, categorical: Any) -> Encoding | None:
    """Return the rule's own encoding, or None if there is no rule or it takes any plain matrix."""
    if rule is None or not (rule.columns or not encoding_of(rule).is_plain):
        return None
    if missing is not None or categorical is not None:
        raise SrffError("the rule already says how to read; leave out missing and categorical")
    return encoding_of(rule)


def _opened(X: Any, Y: Any, encoding: Encoding | None, raw: bool, stated: Stated) -> list[Source]:
    """Return both tables with the same columns in the same order: the rule's, or the first's."""
    if encoding is None:
        with prefixed(SIDES[0]):
            first = as_table(X, raw=raw, as_text=stated.texts, na_values=stated.na_values)
        with prefixed(SIDES[1]):
            second, _ = open_later(Y, first.options.drop or (), [], stated.texts, raw)
        return [first, matched_to(second, Encoding.plain(first.schema))]
    tables = []
    for side, given in zip(SIDES, (X, Y), strict=True):
        with prefixed(side):
            table = as_table(given, encoding)
            tables.append(table.taking(encoding.positions_in(table.schema)))
            as_rows(tables[-1], encoding=encoding, known_sizes=False)
    return tables


def _read(tables: list[Source], encoding: Encoding) -> list[Rows]:
    """Return each table as lazy rows in this encoding, and refuse one with under two rows."""
    sides = []
    for side, table in zip(SIDES, tables, strict=True):
        with prefixed(side):
            sides.append(as_rows(table, encoding=encoding))
            _check_size(sides[-1].n_rows)
    return sides


def _check_size(n_rows: int) -> None:
    if n_rows < 2:
        raise SrffError(f"at least two rows are needed; got {n_rows}")


def _pooled_binning(tables: list[Source], categorical: Any, stated: Stated, seed: int) -> Binning:
    """Return the binning of two tables, from a sample that holds each in proportion."""
    tables = [table.settled() for table in tables]
    sizes = [int(sum(table.blocks(known_sizes=True).sizes)) for table in tables]
    chosen, pieces = chosen_categories(tables[0], categorical, stated), []
    size = _BINNED_CELLS // sum(kind.width for kind in tables[0].kinds)
    size = min(_MOST_BINNED_ROWS, max(_FEWEST_BINNED_ROWS, size))
    for side, table, n_rows in zip(SIDES, tables, sizes, strict=True):
        with prefixed(side):
            _check_size(n_rows)
            pieces.append(sample_cells(table, -(-size * n_rows // sum(sizes)), seed, chosen)[0])
    pairs = list(zip(tables[0].kinds, tables[1].kinds, strict=True))
    # Where the first table has numbers or an unknown kind, the second's kind holds if it is known.
    kinds = tuple(b if a.what in (NUMBER, UNKNOWN) and b.what != UNKNOWN else a for a, b in pairs)
    binning, _ = bin_table(
        replace(tables[0], kinds=kinds),
        [joined_cells(pair) for pair in zip(*pieces, strict=True)],
        n_first=len(pieces[0][0]),
        n_rows=sum(sizes),
        categorical=categorical,
        stated=stated,
        aside={},
    )
    for position in binning.encoding.owners[list(binning.labels)].tolist():
        a, b = pairs[position]
        if a.what != b.what and UNKNOWN not in (a.what, b.what) and position not in chosen:
            tell(
                f"column {quoted(tables[0].schema.labels[position])} holds {a.what} in the first "
                f"input and {b.what} in the second, so its values are compared as categories"
            )
    return binning


def _pooled_sample(sides: list[Rows], seed: int) -> Block:
    """Return a shuffled sample of both sides, in which a row of either side is equally likely."""
    rng, (n, m) = np.random.default_rng([seed, 1]), (rows.n_rows for rows in sides)
    size = min(n + m, *map(sample_size, sides))
    from_first = int(np.count_nonzero(rng.choice(n + m, size, replace=False) < n))
    blocks = []
    for side, rows, count in zip(SIDES, sides, (from_first, size - from_first), strict=True):
        if count:
            with prefixed(side):
                sample = draw_sample(rows, count, seed)
                check_finite(sample.block, sample.row_numbers, rows.columns)
            blocks.append(sample.block)
    return stack(blocks)[rng.permutation(size)]


def _summaries(binning: Binning, sides: list[Rows]) -> tuple[Summary, Summary]:
    """Return each side's summary, from one pass over its rows."""
    found = []
    for side, rows in zip(SIDES, sides, strict=True):
        with prefixed(side):
            found.append(reduce_rows(_block_summary, operator.add, binning, [rows.array], None))
    return found[0], found[1]


def _block_summary(binning: Binning, first_row: int, _: Any, block: Block) -> Summary:
    return binning.summary(block, first_row)


def _has_missing(tables: list[Source], binning: Binning | None, summaries: Any) -> bool:
    """Return whether a kernel on the unprepared tables would meet a missing value.

    The histograms tell, unless a column has a sentinel such as −999. They count that as missing,
    but such a kernel takes it as a number, so the tables are then searched for NaN.
    """
    if binning is None or not any(side.tally.counts[:, 0].any() for side in summaries):
        return False
    if any(getattr(column, "sentinels", ()) for column in binning.encoding.fitted):
        with suppress(SrffError):
            return any(da.isnan(as_rows(table).array).any().compute() for table in tables)
    return True


def _unprepared_encoding(
    tables: list[Source], missing: Any, categorical: Any, fallback: Binning | None
) -> Encoding:
    """Return the encoding that leaves numbers in their own units, as MMD² is usually defined.

    If the tables cannot be read that way, the prepared encoding of `fallback` is returned, if any.
    """
    try:
        return learn_encoding(*tables, missing=missing, categorical=categorical)
    except SrffError:
        if fallback is None:
            raise
        return fallback.kernel_encoding()


def _may_join_kernel_test(encoding: Encoding, binning: Binning) -> bool:
    """Return whether the p-value of the kernel's test may enter the overall p-value.

    It may not if the kernel's `encoding` reads a column that the binning set aside, such as a row
    counter, or takes two spellings of a category, such as "a" and "A", for two categories. The test
    could then reject for a difference that is no drift.
    """
    if encoding.is_prepared:
        return binning.set_aside.keys().isdisjoint(encoding.table()[i][0] for i in encoding.used)
    has_two_spellings = any(
        len({*map(folded, own)}) < len(own) for own in encoding.categories.values()
    )
    return not (binning.set_aside or has_two_spellings)
