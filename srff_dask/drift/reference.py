"""A reference that is fitted and summed once, and then meets any number of batches.

The rule and the bins come from one part of the rows, and the sums from the rest, so that those are
as new to the rule as a batch is. The kernel's null comes from the spectrum of its features.
"""

import operator
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from srff_dask._version import __version__
from srff_dask.compute.threads import one_blas_thread
from srff_dask.dataset.encoding import chosen_categories, is_preparable
from srff_dask.dataset.rows import as_rows, as_table
from srff_dask.dataset.sample import chosen_rows, draw_sample, sample_cells
from srff_dask.drift.columns import Bins, Relations, Tally
from srff_dask.drift.result import Drift, Marginals, drift_of
from srff_dask.drift.sums import CovarianceSpectrum, contrast, feature_sums, spectrum_of
from srff_dask.drift.watch import (
    Summary,
    Watch,
    check_options,
    fitted_rule,
    watch_numbers,
    watch_record,
    watch_table,
)
from srff_dask.errors import SrffError, check_format_version, tell, whole_number
from srff_dask.execution.progress import progress_meter
from srff_dask.execution.reduction import reduce_rows
from srff_dask.io.archive import check_seal, has_note, read_archive, sealed, write_archive
from srff_dask.io.blocks import Block
from srff_dask.io.columns import listed
from srff_dask.io.locations import Location
from srff_dask.io.source import Source
from srff_dask.preprocessing.encoding import Encoding
from srff_dask.rules.rule import Rule, encoding_of, from_record, projected, to_record, with_encoding

REFERENCE_FORMAT = 3
_FEWEST_ROWS = 30
# The rule and the bins take this share of the rows, and at most this many.
_FITTED_SHARE, _FITTED_ROWS = 0.2, 4096
_REMEDY = "name a file from Reference.save or srff-dask reference"


@dataclass(frozen=True, eq=False)
class RowSums:
    """The sums of some rows: [Σ z, Σ ‖z‖²] of their features, and the summary of their columns."""

    total: np.ndarray
    summary: Summary

    def __add__(self, other: "RowSums") -> "RowSums":
        return RowSums(self.total + other.total, self.summary + other.summary)


@dataclass(frozen=True, eq=False)
class Reference:
    """What `mmd` and `monitor` compare later rows with. It holds no row.

    Get one from `fit_reference` or `load_reference`; the constructor is not public.

    Attributes:
        rule: of the kernel's test.
        n_rows: how many rows it was made from.
    """

    rule: Rule
    n_rows: int
    _watch: Watch = field(repr=False)
    _spectrum: CovarianceSpectrum = field(repr=False)
    _own: RowSums = field(repr=False)

    def save(self, path: Any, storage_options: Mapping[str, Any] | None = None) -> None:
        """Write it to exactly this path or URL, as one .npz file for `load_reference`."""
        (notes, arrays), (rule, of_rule) = (
            watch_record(self._watch, self._own.summary),
            to_record(self.rule),
        )
        notes |= {
            "format_version": REFERENCE_FORMAT,
            "version": __version__,
            "reference_rule": rule,
        }
        arrays |= {f"rule_{name}": array for name, array in of_rule.items()}
        arrays |= {"total": self._own.total, **vars(self._spectrum)}
        notes["n_rows"] = self.n_rows
        write_archive(Location.parse(path, storage_options), sealed(notes, arrays), arrays)


def fit_reference(
    X: Any, *, seed: int = 0, categorical: Any = None, progress: bool | None = None, **options: Any
) -> Reference:
    """A small summary of X, to test later batches against without reading X again.

    Args:
        X: any input that `featurize` takes, as it is.
        categorical: columns to take as categories whatever they hold.
        options: `fit_rule`'s keywords for the kernel, such as n_features and sigma.

    >>> from srff_dask import mmd
    >>> old, new = np.random.default_rng(0).normal(size=(2, 500, 3))
    >>> mmd(fit_reference(old, n_features=64), new + [0, 1, 0]).p_value
    0.001
    """
    check_options(None, options)
    return reference_of(
        as_table(X), whole_number("seed", seed, least=0), categorical, progress, options
    )


def reference_of(
    table: Source,
    seed: int,
    categorical: Any,
    progress: bool | None,
    options: dict[str, Any],
    aside: Mapping[int, str] | None = None,
) -> Reference:
    table = table.settled()
    n_rows = int(sum(table.blocks(known_sizes=True).sizes))
    if n_rows < _FEWEST_ROWS:
        raise SrffError(f"a reference needs at least {_FEWEST_ROWS} rows; got {n_rows}")
    size = int(min(max(_FITTED_SHARE * n_rows, _FEWEST_ROWS / 2), _FITTED_ROWS))
    if is_preparable(table):
        chosen = chosen_categories(table, categorical)
        cells, _ = sample_cells(table, size, seed, chosen, scattered=True)
        watch, sample = watch_table(table, cells, size, n_rows, chosen, aside)
    else:
        rows = as_rows(table)
        sample = draw_sample(rows, size, seed, scattered=True).block
        watch = watch_numbers(rows.encoding, sample)
    kernel = watch.kernel_encoding(table.schema)
    numbers = watch.kernel_numbers(kernel, sample)
    rule = with_encoding(fitted_rule(kernel, numbers, seed, progress, options), kernel)
    job = watch, rule, chosen_rows(n_rows, size, seed, scattered=True)[0]
    with progress_meter(progress, "Summing", n_rows, "rows") as advance:
        arrays = [as_rows(table, encoding=watch.encoding).array]
        own = reduce_rows(_sum_rest, operator.add, job, arrays, None, advance)
    # The sum of a bin with hardly a row would give that row's value away.
    counts, sums = own.summary.tally.counts, own.summary.tally.sums
    np.copyto(
        sums[:, 1:],
        counts[:, 1:] * np.roll(watch.bins.edges, -1, 1).clip(watch.bins.edges),
        where=counts[:, 1:] < 3,
    )
    with one_blas_thread():
        return Reference(rule, n_rows, watch, spectrum_of(rule, numbers), own)


def _sum_rest(job: Any, first_row: int, _: np.ndarray, block: Block) -> RowSums | None:
    watch, rule, fitted = job
    rest = np.flatnonzero(~np.isin(first_row + np.arange(block.shape[0]), fitted))
    return sum_batch((watch, rule), first_row, _, block[rest]) if rest.size else None


def sum_batch(job: tuple[Watch, Rule], first_row: int, _: Any, block: Block) -> RowSums:
    watch, rule = job
    summary = watch.summary(block, first_row)
    numbers = watch.kernel_numbers(encoding_of(rule), block)
    return RowSums(feature_sums(rule, np.zeros(rule.n_features), numbers, first_row)[0], summary)


def job_of(reference: Reference) -> tuple[Watch, Rule]:
    return reference._watch, reference.rule


def tell_of_new_columns(reference: Reference, table: Source, known: Collection[str] = ()) -> None:
    encoding = reference._watch.encoding
    seen = {
        name.casefold() for name in (*(encoding.columns or ()), *reference._watch.set_aside, *known)
    }
    if encoding.columns and (new := [n for n in table.names or () if n.casefold() not in seen]):
        tell(f"column {listed(new)} is not in the reference, and is not compared; fit a new one")


def against(
    reference: Reference,
    batch: RowSums,
    permutations: int,
    seed: int,
    biased: bool,
    skipped: Collection[int] = (),
) -> Drift:
    """`skipped` readings would differ in any case, as would the kernel if it sees one."""
    watch, own, rule = reference._watch, reference._own, reference.rule
    sizes = own.summary.n_rows, batch.summary.n_rows
    if sizes[1] < 2:
        raise SrffError(f"in the second input: at least two rows are needed; got {sizes[1]}")
    counts = batch.summary.tally.counts
    later = set(
        np.flatnonzero(watch.is_time & (counts[:, -1] > 0.9 * counts[:, 1:].sum(axis=1))).tolist()
    )
    if found := [(watch.encoding.names or ())[i] for i in sorted(later - set(skipped))]:
        tell(
            f"set aside {listed(found)} (a count of the rows or of time), which would always differ"
        )
    observed = contrast(own.total, batch.total, sizes, rule.signs)
    direction = (own.total / sizes[0] - batch.total / sizes[1])[:-1] * rule.signs
    marginals = Marginals(watch, (own.summary, batch.summary), later | set(skipped))
    permuted = reference._spectrum.null(observed, permutations, seed, biased)
    rules, joins_kernel = (
        (rule, projected(rule, direction[:, None])),
        watch.is_time[list(skipped)].all(),
    )
    result = drift_of(observed, observed, permuted, biased, rules, marginals, bool(joins_kernel))
    return replace(result, n_rows=(reference.n_rows, sizes[1]))


def is_reference(place: Location) -> bool:
    return has_note(place, "reference_rule")


def load_reference(path: Any, storage_options: Mapping[str, Any] | None = None) -> Reference:
    """The reference that `Reference.save` or `srff-dask reference` wrote to this path or URL."""
    place = Location.parse(path, storage_options)
    notes, arrays = read_archive(place, "reference", _REMEDY)
    if "reference_rule" not in notes:
        raise SrffError(f"{place} holds no reference; {_REMEDY}")
    check_format_version(f"the reference at {place}", notes.get("format_version"), REFERENCE_FORMAT)
    check_seal(f"the reference at {place}", notes, arrays)
    of_rule = {name[5:]: array for name, array in arrays.items() if name.startswith("rule_")}
    spellings = {int(i): texts for i, texts in notes["spellings"].items()}
    watch = Watch(
        Encoding.from_json(*notes["encoding"]),
        {i: arrays[f"labels_{i}"] for i in spellings},
        spellings,
        Bins(arrays["edges"]),
        Relations(arrays["related"], arrays["scores"], arrays["whitening"]),
    )
    strangers = {int(i): Counter(dict(found)) for i, found in notes["strangers"].items()}
    summary = Summary(Tally(arrays["counts"], arrays["sums"]), arrays["products"], strangers)
    rule, spectrum = (
        from_record(notes["reference_rule"], of_rule, place),
        CovarianceSpectrum(arrays["variances"]),
    )
    return Reference(rule, notes["n_rows"], watch, spectrum, RowSums(arrays["total"], summary))
