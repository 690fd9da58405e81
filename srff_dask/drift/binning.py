"""This module reads each column, cuts it into bins, and sums rows into histograms.

A side is one of the two inputs that are compared. The bins' edges are chosen without regard to the
side of the rows that are summed, so the tests that use them stay valid.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from srff_dask._compat import renamed_fields
from srff_dask.dataset.encoding import fit_columns
from srff_dask.drift.columns import Bins, Relations, Tally, bins_for, relations_for
from srff_dask.errors import muted, tell
from srff_dask.io.blocks import MISSING_READING, Block, check_finite
from srff_dask.io.cells import Columns
from srff_dask.io.columns import candidates, listed
from srff_dask.io.source import Source
from srff_dask.preprocessing.column import LABEL, Column, Sampled
from srff_dask.preprocessing.encoding import READINGS, SCALED, Encoding
from srff_dask.preprocessing.kinds import fit_column
from srff_dask.preprocessing.kinds.categories import ManyCategories
from srff_dask.preprocessing.kinds.left_out import LeftOut
from srff_dask.preprocessing.spellings import spellings
from srff_dask.preprocessing.stated import Stated

# This many of the commonest categories have a code, and so a bin, each. The sample's other
# categories share the code MOST_LISTED, and those that it did not hold share MOST_LISTED + 1.
MOST_LISTED = 62
# At most this many unseen categories of a column are counted one by one, for the report.
_MOST_UNSEEN = 1000
# A column needs this many values to be taken for a clock or a counter: fewer may be sorted by luck.
_FEWEST_ORDERED = 10
# A time is left out if over this share of the second side lies at or after the first side's end.
LATER_SHARE = 0.9
# A clock's interquartile range must exceed this share of its range. The share is 0.5 for evenly
# spread values, and about 0.3 for a bell curve.
_LEAST_EVENNESS = 0.35
# These warnings of `fit_columns` are about features, and would mislead in a drift test.
ABOUT_FEATURES = "left out |.* had one value in |.* daily cycle"
RUNS_ON = "a count of the rows or of time"
# Unix times from 2001 to 2039 lie between 10⁹ and this many times that, in seconds. The other
# powers of ten are for milliseconds, microseconds and nanoseconds.
_UNIX_SPAN, _UNIX_POWERS = 2.2, (9, 12, 15, 18)
_NO_RELATIONS = relations_for(np.zeros((0, 0), np.uint8), [])


@dataclass(frozen=True, eq=False)
class Summary:
    """A `Summary` holds what the columns' tests need of some rows. Summaries can be added.

    Attributes:
        tally: the histogram of each reading.
        products: what `Relations.sums` gives for the rows.
        unseen: by reading, the number of rows of each unseen category, by the category's hash.
    """

    tally: Tally
    products: np.ndarray
    unseen: Mapping[int, Counter[float]]

    __setstate__ = renamed_fields(strangers="unseen")

    def __add__(self, other: "Summary") -> "Summary":
        ours, theirs = self.unseen, other.unseen
        both = {i: ours.get(i, Counter()) + theirs.get(i, Counter()) for i in {*ours, *theirs}}
        kept = {i: Counter(dict(sorted(own.items())[:_MOST_UNSEEN])) for i, own in both.items()}
        return Summary(self.tally + other.tally, self.products + other.products, kept)

    @property
    def n_rows(self) -> int:
        return int(self.tally.counts[0].sum())


@dataclass(frozen=True, eq=False)
class Binning:
    """A `Binning` says which columns are compared, and holds their bins and their relations.

    Attributes:
        encoding: gives the readings, or the numbers of an input that is too wide to prepare.
        labels: by reading, two rows: the sorted hashes of the known categories, and their codes.
        spellings: by reading, the names of the categories that have their own code, in code order.
    """

    encoding: Encoding
    labels: Mapping[int, np.ndarray]
    spellings: Mapping[int, Sequence[str]]
    bins: Bins
    relations: Relations

    @cached_property
    def set_aside(self) -> dict[str, str]:
        """Return the reason why each column that is not compared was left out, by its name."""
        rows = zip(self.encoding.table(), self.encoding.offered, strict=False)
        return {name: reason for (name, _, reason), column in rows if not column.is_used}

    @cached_property
    def is_time(self) -> np.ndarray:
        """Return a mask of the readings that are times."""
        if not self.encoding.is_prepared:
            return np.zeros(self.encoding.dim, bool)
        return np.array([self.encoding.offered[i].is_time for i in self.encoding.owners])

    @cached_property
    def is_label(self) -> np.ndarray:
        """Return a mask of the readings that are categories."""
        return np.isin(np.arange(self.encoding.dim), list(self.labels))

    def places(self, block: Block) -> np.ndarray:
        """Return the bin of each value of a dense block, in the block's shape."""
        return self.bins.tally(_coded(block, self.labels), with_places=True)[1]

    def summary(self, block: Block, first_row: int = 0) -> Summary:
        """Return the summary of a block of readings. Errors count the rows from `first_row`."""
        check_finite(block, first_row, self.encoding.names)
        coded, unseen = _coded(block, self.labels), {}
        for i in self.labels:
            values, counts = np.unique(block[coded[:, i] == MOST_LISTED + 1, i], return_counts=True)
            pairs = zip(values[:_MOST_UNSEEN].tolist(), counts.tolist(), strict=False)
            unseen[i] = Counter(dict(pairs))
        tally, places = self.bins.tally(coded, with_places=len(self.relations.whitening) > 0)
        return Summary(tally, self.relations.sums(places), unseen)

    def kernel_encoding(self) -> Encoding:
        """Return the encoding of the same columns as scaled numbers, for the kernel's test.

        Times would always differ, so they are left out, unless there is no other column.
        """
        if not self.encoding.is_prepared:
            return self.encoding
        times = () if self.is_time.all() else self.encoding.owners[self.is_time].tolist()
        return self.encoding.with_columns(dict.fromkeys(times, LeftOut("a time"))).in_form(SCALED)

    def kernel_numbers(self, kernel: Encoding, block: Block) -> Block:
        """Return what the kernel's encoding makes of a block of readings."""
        if not kernel.is_prepared:
            return block
        return kernel.numbers(block if self.is_time.all() else block[:, ~self.is_time])


def _coded(block: Block, labels: Mapping[int, np.ndarray]) -> Block:
    """Return the block with each category's hash replaced by its code."""
    block = block.copy() if labels else block
    for i, (hashes, codes) in labels.items():
        column = block[:, i]
        nearest = np.searchsorted(hashes, column).clip(max=len(hashes) - 1)
        code = np.where(hashes[nearest] == column, codes[nearest], MOST_LISTED + 1)
        block[:, i] = np.where(column == MISSING_READING, MISSING_READING, code)
    return block


def stated_of(stated: Stated, names: Collection[str]) -> Stated:
    """Return the stated types and missing values, without those of columns not in `names`."""
    by_name = [*stated.types, *(stated.na_values if isinstance(stated.na_values, dict) else ())]
    places = candidates(by_name, list(names))
    return stated.without(name for name, at in zip(by_name, places, strict=True) if not at)


def bin_numbers(encoding: Encoding, sample: Block) -> Binning:
    """Return the binning of sparse or very wide numbers, whose relations are not tested."""
    bins = bins_for(sample)
    return Binning(encoding, labels={}, spellings={}, bins=bins, relations=_NO_RELATIONS)


def bin_table(
    table: Source,
    cells: Sequence[np.ndarray],
    *,
    n_first: int,
    n_rows: int,
    categorical: Any,
    stated: Stated,
    aside: Mapping[int, str],
) -> tuple[Binning, np.ndarray]:
    """Return the binning that a sample of cells gives, and the sample's readings.

    `cells` has an array for each column, sampled from `n_rows` rows. The first `n_first` of each
    are the first side's, in the order of its rows. `aside` has the reason for not comparing a
    column, by its position.
    """
    options: dict[str, Any] = {"categorical": categorical, "left_out": aside, "stated": stated}
    with muted(ABOUT_FEATURES):
        fit = partial(_compared_column, n_first=n_first)
        encoding = fit_columns(table, cells, n_rows, fit=fit, **options).in_form(READINGS)
    X = encoding.encode(Columns([cells[i] for i in encoding.used]), np.dtype(float))
    labels, spelt = {}, {}
    for i in np.flatnonzero(np.array(encoding.shapes) == LABEL).tolist():
        # A category's code is its rank by frequency. One missing value is appended and ranked
        # last, so that it is always there, and `order[:-1]` has just the categories.
        hashes, firsts, counts = np.unique(
            np.append(X[:, i], MISSING_READING), return_index=True, return_counts=True
        )
        order = np.argsort(-np.where(hashes == MISSING_READING, 0, counts), kind="stable")
        labels[i] = np.array([hashes, np.minimum(np.argsort(order), MOST_LISTED)])
        texts, owners = spellings(cells[encoding.owners[i]][firsts[order[:-1][:MOST_LISTED]]])
        spelt[i] = [(texts[owner] or "").strip() for owner in owners]
    bins = bins_for(_coded(X, labels), dict.fromkeys(labels, MOST_LISTED + 2))
    binning = Binning(encoding, labels=labels, spellings=spelt, bins=bins, relations=_NO_RELATIONS)
    relations = relations_for(binning.places(X), np.flatnonzero(~binning.is_time))
    found_unusable = {*range(table.width)}.difference(encoding.used, aside)
    if rows := [row for position, row in enumerate(encoding.table()) if position in found_unusable]:
        tell(
            f"set aside {listed([name for name, _, _ in rows])} "
            f"({', '.join(sorted({reason for _, _, reason in rows}))}), which would always differ; "
            "to compare such a column all the same, state its type with types= (--type)"
        )
    return replace(binning, relations=relations), X


def _compared_column(sample: Sampled, n_first: int) -> Column:
    """Return the column as a drift test reads it, but leave out a clock or a row counter."""
    column = fit_column(sample)
    if column.is_label or column == LeftOut("empty"):
        # Read as hashes, unseen categories stay apart, and a change of case or padding is no drift.
        return ManyCategories(len(sample.counts))
    if not (column.is_time or column.is_number) or sample.stated_type == "number":
        return column
    values = column.read(sample.cells, sample.place)[:, 0]
    first, second = (part[~np.isnan(part)] for part in np.split(values, [n_first]))
    if len(first) >= _FEWEST_ORDERED and _is_clock_or_counter(
        first, second, column.is_time, sample.n_rows
    ):
        return LeftOut(RUNS_ON)
    return column.without_cycles()


def _is_clock_or_counter(first: np.ndarray, second: np.ndarray, is_time: bool, n_rows: int) -> bool:
    """Return whether a column is a clock or counts the rows, judged by the order of its values.

    `first` and `second` are each side's sampled values in row order, with none missing. `second`
    may be empty. `n_rows` is the number of rows that they were sampled from.
    """
    steps, span = np.diff(first), np.ptp(first)
    is_later = len(second) > 0 and np.mean(second >= first.max()) > LATER_SHARE
    if is_time:
        return bool(is_later or (steps >= 0).all() or (steps <= 0).all())
    # A counter's whole numbers rise in equal steps, or by no more than about 1 a row.
    is_count = (steps > 0).all() and not (first % 1).any()
    if is_count and (np.ptp(steps) == 0 or span < n_rows + len(first)):
        return True
    # A number of the size of a Unix time is taken for one if it is evenly spread and never falls.
    is_even = np.ptp(np.quantile(first, [0.25, 0.75])) > _LEAST_EVENNESS * span
    rises_evenly = is_even and (np.diff(np.r_[first, second]) >= 0).all()
    return bool(rises_evenly) and any(10**p <= first[0] < _UNIX_SPAN * 10**p for p in _UNIX_POWERS)


def binning_record(binning: Binning, summary: Summary) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the plain metadata and the arrays in which a reference saves these."""
    notes = {
        "encoding": [binning.encoding.to_json(), binning.encoding.columns],
        "spellings": {str(i): list(texts) for i, texts in binning.spellings.items()},
        "strangers": {str(i): list(found.items()) for i, found in summary.unseen.items()},
    }
    arrays = {f"labels_{i}": array for i, array in binning.labels.items()}
    arrays |= {"edges": binning.bins.edges, "products": summary.products}
    return notes, arrays | vars(binning.relations) | vars(summary.tally)


def binning_from(notes: Mapping[str, Any], arrays: Mapping[str, Any]) -> tuple[Binning, Summary]:
    """Return the binning and the summary from the metadata and arrays of `binning_record`."""
    spelt = {int(i): texts for i, texts in notes["spellings"].items()}
    labels = {i: arrays[f"labels_{i}"] for i in spelt}
    relations = Relations(arrays["related"], arrays["scores"], arrays["whitening"])
    encoding = Encoding.from_json(*notes["encoding"])
    unseen = {int(i): Counter(dict(found)) for i, found in notes["strangers"].items()}
    summary = Summary(Tally(arrays["counts"], arrays["sums"]), arrays["products"], unseen)
    bins = Bins(arrays["edges"])
    binning = Binning(encoding, labels=labels, spellings=spelt, bins=bins, relations=relations)
    return binning, summary
