"""`mmd`: whether, how far and where two inputs differ."""

import operator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from srff_dask.compute.threads import one_blas_thread
from srff_dask.dataset.encoding import FILLS, is_preparable, learn_encoding, matched_to
from srff_dask.dataset.rows import Rows, as_rows, as_table
from srff_dask.drift.reference import Reference, against, job_of, sum_batch, tell_of_new_columns
from srff_dask.drift.result import Drift, Marginals, drift_of
from srff_dask.drift.sums import (
    Contrast,
    Deal,
    Shuffles,
    contrast,
    exact_mmd2,
    feature_sums,
    spectrum_of,
)
from srff_dask.drift.watch import (
    Summary,
    Watch,
    about,
    check_options,
    fitted_rule,
    pooled_sample,
    pooled_watch,
    read_sides,
    read_tables,
    rules_encoding,
    watch_numbers,
)
from srff_dask.errors import BadRowError, SrffError, one_of, truth_value, whole_number
from srff_dask.execution.progress import progress_meter
from srff_dask.execution.reduction import reduce_rows
from srff_dask.io.blocks import Block
from srff_dask.io.source import Source
from srff_dask.preprocessing.encoding import Encoding
from srff_dask.preprocessing.spellings import folded
from srff_dask.rules.accuracy.exact import named_kernel
from srff_dask.rules.rule import Rule, check_dim, feature_map, projected, with_encoding

# Permutations × columns: their sums take 8 bytes for each.
_MOST_SUMS = 2**26
_CENTRE_ROWS = 256
# Up to so many rows are relabelled one by one. More go into bins: at most so many a side, and at
# least so many.
_MOST_SINGLE_ROWS, _MOST_BINS, _FEWEST_BINS = 4096, 256, 16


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
    progress: bool | None = None,
    **options: Any,
) -> Drift:
    """MMD² = E κ(x, x′) + E κ(y, y′) − 2 E κ(x, y), and a permutation test of whether it is zero.

    Each column has a test of its own too, and `p_value` joins them all. Tables need no option.
    Equal rows and arguments give equal results, whatever the chunking or the scheduler.

    Args:
        X, Y: any inputs that `featurize` takes. Named columns are matched by name. X may be a
            `Reference`, which has settled all but the permutations, the seed and `biased`.
        rule: by default one is fitted to both inputs, pooled. The test is exact only if the rule
            never saw which input a row is in, so do not fit it to one of them alone.
        permutations: 0 skips the test.
        seed: for the permutations and the rule.
        biased: count each row's kernel with itself too, so that MMD² is never negative.
        exact: take `mmd2` from the true kernel, over all pairs of rows. The rest still comes
            from the features.
        missing, categorical: how the kernel reads gaps and text, as in `fit_rule`. Without them,
            a table that has any is prepared.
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
    if isinstance(X, Reference):
        settled = {"rule": rule, "exact": exact, "missing": missing, "categorical": categorical}
        if given := sorted([*options, *(name for name, value in settled.items() if value)]):
            raise SrffError(f"a saved reference has its rule and no rows; leave out {given[0]}")
        return _with_reference(X, Y, permutations, seed, biased, progress)
    check_options(rule, options)
    if missing is not None:
        one_of("missing", missing, FILLS)
    if exact and rule is not None:
        named_kernel(rule)
    tables, encoding = read_tables(X, Y), rules_encoding(rule, missing, categorical)
    tables = _with_same_columns(tables, encoding)
    watch = pooled_watch(tables, categorical, seed) if all(map(is_preparable, tables)) else None
    summaries = watch and _summaries(watch, read_sides(tables, watch.encoding))
    if encoding is None:
        is_free = rule is None and watch and summaries
        has_gaps = any(side.tally.counts[:, 0].any() for side in summaries or ())
        must_prepare = options.get("prepare") or (
            missing is None and has_gaps and _has_gaps(tables, watch)
        )
        encoding = _as_released(tables, missing, categorical, bool(is_free), bool(must_prepare))
        encoding = encoding or watch.kernel_encoding(tables[0].schema)  # type: ignore[union-attr]
        if rule is not None:
            check_dim(rule, encoding.dim)
    sides = read_sides(tables, encoding)
    sample = pooled_sample(sides, seed)
    rule = rule or fitted_rule(encoding, sample, seed, progress, options)
    if permutations * rule.n_features > _MOST_SUMS:
        raise SrffError(
            f"{permutations:,} permutations of {rule.n_features:,} columns do not fit in memory; "
            f"ask for at most {_MOST_SUMS // rule.n_features:,}, or for a smaller n_features"
        )
    watch = watch or watch_numbers(encoding, sample)
    marginals = Marginals(watch, summaries or _summaries(watch, sides))
    x, y, observed, tested, permuted = _kernel_test(
        sides, rule, sample, permutations, seed, biased, progress
    )
    direction = (x / sides[0].n_rows - y / sides[1].n_rows)[:-1] * rule.signs
    rules = rule, projected(with_encoding(rule, encoding), direction[:, None])
    found = drift_of(
        observed, tested, permuted, biased, rules, marginals, _is_fair(encoding, watch)
    )
    return replace(found, mmd2=exact_mmd2(sides, rule, biased, progress)) if exact else found


def _is_fair(encoding: Encoding, watch: Watch) -> bool:
    """Whether the kernel is blind to what was set aside, and to the spelling of categories."""
    if encoding.is_prepared:
        used = [(encoding.labels or ())[position] for position in encoding.used]
        return watch.set_aside.keys().isdisjoint(used)
    has_twins = any(
        len({*map(folded, found)}) < len(found) for found in encoding.categories.values()
    )
    return not (watch.set_aside or has_twins)


def _with_reference(
    reference: Reference, Y: Any, permutations: int, seed: int, biased: bool, progress: bool | None
) -> Drift:
    with about(1):
        job, table = job_of(reference), as_table(Y)
        rows = as_rows(table, encoding=job[0].encoding)
        tell_of_new_columns(reference, table)
        with progress_meter(progress, "Comparing", rows.n_rows, "rows") as advance:
            batch = reduce_rows(sum_batch, operator.add, job, [rows.array], None, advance)
    return against(reference, batch, permutations, seed, biased)


def _with_same_columns(tables: list[Source], encoding: Encoding | None) -> list[Source]:
    """In the same order: the rule's, or else the first input's."""
    if encoding is None:
        return [tables[0], matched_to(tables[1], Encoding.plain(tables[0].schema))]
    matched = []
    for side, table in enumerate(tables):
        with about(side):
            matched.append(table.taking(encoding.positions_in(table.schema)))
            as_rows(matched[-1], encoding=encoding, known_sizes=False)
    return matched


def _summaries(watch: Watch, sides: list[Rows]) -> tuple[Summary, Summary]:
    found = []
    for side, rows in enumerate(sides):
        with about(side):
            found.append(reduce_rows(_summary, operator.add, watch, [rows.array], None))
    return found[0], found[1]


def _summary(watch: Watch, first_row: int, _: Any, block: Block) -> Summary:
    return watch.summary(block, first_row)


def _has_gaps(tables: list[Source], watch: Watch | None) -> bool:
    """Sentinels count as gaps in a column's own test, but are numbers to a plain kernel."""
    columns = watch.encoding.fitted if watch and watch.encoding.is_prepared else ()
    if not any(getattr(column, "sentinels", ()) for column in columns):
        return True
    with suppress(SrffError):
        return any(da.isnan(as_rows(table).array).any().compute() for table in tables)
    return True


def _as_released(
    tables: list[Source], missing: Any, categorical: Any, may_prepare: bool, must_prepare: bool
) -> Encoding | None:
    """The columns in their own units, so that MMD² keeps its meaning. None to prepare them."""
    if may_prepare and must_prepare:
        return None
    try:
        return learn_encoding(*tables, missing=missing, categorical=categorical)
    except SrffError:
        if not may_prepare:
            raise
        return None


def _kernel_test(
    sides: list[Rows],
    rule: Rule,
    sample: Block,
    permutations: int,
    seed: int,
    biased: bool,
    progress: bool | None,
) -> tuple[np.ndarray, np.ndarray, Contrast, Contrast, np.ndarray]:
    """Each side's sums, the contrast of all rows and of those tested, and its null."""
    n, m = sizes = sides[0].n_rows, sides[1].n_rows
    size = 1 if n + m <= _MOST_SINGLE_ROWS else -(-max(sizes) // _MOST_BINS)
    is_dealt = permutations and (size == 1 or min(sizes) // size >= _FEWEST_BINS)
    centre, sums = np.zeros(rule.n_features), []
    with one_blas_thread(), suppress(BadRowError):  # the pass names such a row by its own number
        centre = feature_map(rule)(sample[:_CENTRE_ROWS], np.dtype(np.float64)).mean(axis=0)
    with progress_meter(progress, "Comparing", n + m, "rows") as advance:
        for side, rows in enumerate(sides):
            job = rule, centre, Deal(rows.n_rows, size, (seed, side)) if is_dealt else None
            with about(side):
                sums.append(reduce_rows(_sum_rows, np.add, job, [rows.array], None, advance))
    x, y = (side.sum(axis=0) for side in sums)
    observed = contrast(x, y, sizes, rule.signs)
    with one_blas_thread():
        if not is_dealt:
            null = (
                spectrum_of(rule, sample).null(observed, permutations, seed, biased)
                if permutations
                else np.zeros(0)
            )
            return x, y, observed, observed, null
        a, b = (side[:-1] for side in sums)
        tested = contrast(a.sum(axis=0), b.sum(axis=0), (len(a) * size, len(b) * size), rule.signs)
        # Marking the smaller side leaves the larger one, not the smaller, to a subtraction.
        bins, marked, top = np.vstack([a, b]), 0.0, 0
        for marks in Shuffles(len(bins), min(len(a), len(b)), permutations, seed).marks(
            0, len(bins)
        ):
            marked, top = (
                marked + marks.T.astype(float) @ bins[top : top + len(marks)],
                top + len(marks),
            )
        ordered = min(tested.sizes), max(tested.sizes)
        null = contrast(np.asarray(marked), bins.sum(axis=0) - marked, ordered, rule.signs).mmd2(
            biased
        )
    return x, y, observed, tested, null


def _sum_rows(
    job: tuple[Rule, np.ndarray, Deal | None], first_row: int, _: Any, block: Block
) -> np.ndarray:
    return feature_sums(job[0], job[1], block, first_row, job[2])
