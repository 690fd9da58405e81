"""This module fits and sums a reference once, and compares any batches or windows with it.

The rule and the bins come from one part of the rows, and the sums from the rest, so that those are
as new to the rule as a batch is. The kernel's null comes from the spectrum of its features.
"""

import inspect
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from srff_dask._compat import renamed_fields
from srff_dask._version import __version__
from srff_dask.compute.threads import one_blas_thread
from srff_dask.dataset.encoding import chosen_categories, is_preparable
from srff_dask.dataset.rows import as_rows, as_table, open_dataset
from srff_dask.dataset.sample import chosen_rows, draw_sample, sample_cells
from srff_dask.drift.binning import (
    LATER_SHARE,
    RUNS_ON,
    Binning,
    bin_numbers,
    bin_table,
    binning_from,
    binning_record,
    stated_of,
)
from srff_dask.drift.columns import Tally
from srff_dask.drift.kernel import SIDES, CovarianceSpectrum, KernelTest, contrast, spectrum_of
from srff_dask.drift.predictions import ModelBinning, bin_model, check_model, model_positions
from srff_dask.drift.result import Drift, Marginals, column_keys, drift_of
from srff_dask.drift.usual import FEWEST_WINDOWS, Histograms, UsualRanges, usual_ranges
from srff_dask.drift.windows import Length, RowSums, Summing, Windows
from srff_dask.errors import SrffError, check_format_version, muted, prefixed, tell, whole_number
from srff_dask.io.archive import check_seal, has_note, read_archive, sealed, write_archive
from srff_dask.io.blocks import Block
from srff_dask.io.columns import candidates, listed, name_of, quoted
from srff_dask.io.input import as_input
from srff_dask.io.locations import Location
from srff_dask.io.source import Source
from srff_dask.models.model import Model, load_model, predictor_of
from srff_dask.models.scores import scores_of
from srff_dask.preprocessing.encoding import Encoding
from srff_dask.preprocessing.stated import NOTHING_STATED, Stated
from srff_dask.rules.fit import fit_rule
from srff_dask.rules.rule import Rule, check_rule, from_record, to_record, with_encoding

REFERENCE_FORMAT = 4
# A reference needs this many rows, and at least half this many are set apart for fitting.
_FEWEST_ROWS = 30
# The rule and the bins are fitted to this share of the rows, up to the second number of rows.
_FITTED_SHARE, _FITTED_ROWS = 0.2, 4096
# A bin of fewer rows is saved without its true sum, which would give their values away.
_FEWEST_SUMMED_ROWS = 3
# At the default width this brings MMD² within 1%, and takes about as long as 70,000 rows do.
_DEFAULT_EFFORT = "quick"
_REMEDY = "name a file from Reference.save or srff-dask reference"


@dataclass(frozen=True, eq=False)
class Reference:
    """A `Reference` is what `mmd` and `monitor` compare later rows with. It holds no row.

    Get one from `fit_reference` or `load_reference`; the constructor is not public.

    Attributes:
        rule: the rule of the kernel's test.
        n_rows: how many rows it was made from.
        by, every: what its own windows were, or None if it was fitted without any.
    """

    rule: Rule
    n_rows: int
    _binning: Binning = field(repr=False)
    _spectrum: CovarianceSpectrum = field(repr=False)
    _own: RowSums = field(repr=False)
    by: str | None = None
    every: str | None = None
    _usual: UsualRanges | None = field(default=None, repr=False)
    _model: ModelBinning | None = field(default=None, repr=False)
    _stated: Stated = field(default=NOTHING_STATED, repr=False)

    __setstate__ = renamed_fields(_watch="_binning")

    @property
    def model(self) -> Model | None:
        """Return the model that it was fitted with, or None."""
        return self._model.model if self._model else None

    def save(self, path: Any, storage_options: Mapping[str, Any] | None = None) -> None:
        """Write it to exactly this path or URL, as one .npz file for `load_reference`."""
        notes, arrays = binning_record(self._binning, self._own.summary)
        arrays |= {"total": self._own.total, **vars(self._spectrum)}
        # `newer` collects the notes that need format 4. Without any, format 3 may do.
        parts, newer = {}, dict[str, Any]()
        notes["reference_rule"], parts["rule"] = to_record(self.rule)
        if self._usual:
            newer["windows"], parts["usual"] = [self.by, self.every], vars(self._usual)
        if self._model:
            newer["model"], parts["model"] = self._model.to_record()
            parts["predicted"] = vars(self._own.predictions)
        if self._stated.settings:
            newer["stated"] = self._stated.settings
        arrays |= {f"{part}_{name}": a for part, own in parts.items() for name, a in own.items()}
        needed = notes["reference_rule"]["format_version"], self._binning.encoding.format_version
        notes |= newer | {"format_version": max(4 if newer else 3, *needed)}
        notes |= {"version": __version__, "n_rows": self.n_rows}
        write_archive(Location.parse(path, storage_options), sealed(notes, arrays), arrays)


def load_reference(path: Any, storage_options: Mapping[str, Any] | None = None) -> Reference:
    """Return the reference that `Reference.save` or `srff-dask reference` wrote to this place."""
    place = Location.parse(path, storage_options)
    notes, arrays = read_archive(place, "reference", _REMEDY)
    if "model_rule" in notes or "method" in notes:
        raise _holds_no_rows(str(place), "model" if "model_rule" in notes else "rule")
    if "reference_rule" not in notes:
        raise SrffError(f"{place} holds no reference; {_REMEDY}")
    check_format_version(f"the reference at {place}", notes.get("format_version"), REFERENCE_FORMAT)
    check_seal(f"the reference at {place}", notes, arrays)

    def part(prefix: str) -> dict[str, Any]:
        return {name[len(prefix) :]: a for name, a in arrays.items() if name.startswith(prefix)}

    (binning, summary), model = binning_from(notes, arrays), notes.get("model")
    by, every = notes.get("windows", (None, None))
    return Reference(
        rule=from_record(notes["reference_rule"], part("rule_"), place),
        n_rows=notes["n_rows"],
        _binning=binning,
        _spectrum=CovarianceSpectrum(arrays["variances"]),
        _own=RowSums(arrays["total"], summary, model and Tally(**part("predicted_"))),
        by=by,
        every=every,
        _usual=UsualRanges(**part("usual_")) if "windows" in notes else None,
        _model=model and ModelBinning.from_record(model, part("model_"), place),
        _stated=Stated(**notes.get("stated", {})),
    )


def is_reference(place: Location) -> bool:
    """Return whether this file is a saved reference."""
    return has_note(place, "reference_rule")


def as_reference(X: Any) -> Reference | None:
    """Return the reference that X is or names, or None for a table. Models are refused."""
    if isinstance(X, Model | Rule):
        raise _holds_no_rows("the input", type(X).__name__.lower())
    if (files := as_input(X)) and has_note(files.location, "format_version"):
        is_ours = any(
            has_note(files.location, n) for n in ("reference_rule", "model_rule", "method")
        )
        return load_reference(files.location) if is_ours else None
    return X if isinstance(X, Reference) else None


def _holds_no_rows(what: str, kind: str) -> SrffError:
    """Return the error for a model or a rule that was given in place of rows or a reference."""
    remedy = "fit_reference(rows, model=model) or srff-dask reference ROWS FILE --model MODEL"
    return SrffError(
        f"{what} is a {kind}, which holds no rows to compare; give its training rows, or make a "
        f"reference of them, as in {remedy}"
    )


def _check_is_table(X: Any) -> None:
    """Refuse a reference, a model or a rule, or the .npz file of one, where rows are needed."""
    files = as_input(X)
    if (not files or str(files.location).endswith(".npz")) and as_reference(X):
        raise SrffError("a reference holds no rows, and can only come first; give a table here")


# Fitting


def fit_reference(
    X: Any,
    *,
    model: Any = None,
    by: Any = None,
    every: Any = None,
    seed: int = 0,
    categorical: Any = None,
    types: Mapping[Any, str] | None = None,
    na_values: Any = None,
    timezone: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Reference:
    """Return a small summary of X, to test later batches against without reading X again.

    Args:
        X: any input that `featurize` takes, as it is.
        model: a `Model`, or its path. Its columns and its predictions are compared, shifts are
            ranked by what they do to the predictions, and rows with a target are scored.
        by, every: part X into windows as `monitor` does, to learn how far usual windows stray.
            Results then have `is_unusual`. The windows should cover a whole cycle of any seasons.
        categorical: columns to take as categories whatever they hold.
        types, na_values, timezone: as for `fit_rule`; by default, those stated for the model.
        options: `fit_rule`'s keywords for the kernel, such as n_features and sigma.

    >>> from srff_dask import mmd
    >>> old, new = np.random.default_rng(0).normal(size=(2, 500, 3))
    >>> mmd(fit_reference(old, n_features=64), new + [0, 1, 0]).p_value
    0.001
    """
    check_options(None, options)
    _check_is_table(X)
    seed, given = whole_number("seed", seed, least=0), Stated(types, na_values, timezone).settings
    if every is not None and by is None:
        raise SrffError("every is the length of a window in time; name its column with by")
    if files := as_input(model):
        model = load_model(files.location)
    if model is not None:
        check_model(model)
        given = {name: model.rule.settings.get(name) for name in vars(NOTHING_STATED)} | given
    stated = Stated(**given)
    table = as_table(X, also=_role_labels(by, model), raw=True, as_text=stated.texts)
    model_encoding = predictor_of(model).encoding if model else None
    data = open_dataset(table, model_encoding, by=by, y=model and model.targets, optional=["y"])
    windows = None if by is None else Windows(data, every, stated)
    table = data.features.settled()
    n_rows = int(sum(table.blocks(known_sizes=True).sizes))
    if n_rows < _FEWEST_ROWS:
        raise SrffError(f"a reference needs at least {_FEWEST_ROWS} rows; got {n_rows}")
    size = int(min(max(_FITTED_SHARE * n_rows, _FEWEST_ROWS / 2), _FITTED_ROWS))

    def sampled(encoding: Encoding | None) -> Block:
        return draw_sample(as_rows(table, encoding=encoding), size, seed, scattered=True).block

    inputs = model_positions(data, model) if model else range(table.width)
    if is_preparable(table):
        aside = dict.fromkeys(set(range(table.width)).difference(inputs), "not in the model")
        places = (i for i, p in enumerate(data.feature_positions) if p in data.roles.get("by", ()))
        aside |= dict.fromkeys(places, "the windows")
        # What is stated of the windows' column, or of a model's other columns, is no mistake.
        own = stated_of(stated, [*table.schema.labels]) if model else stated
        own = own.without({*data.names("by")}.difference(table.schema.labels))
        cells, _ = sample_cells(
            table, size, seed, chosen_categories(table, categorical, own), scattered=True
        )
        binning, sample = bin_table(
            table,
            cells,
            n_first=size,
            n_rows=n_rows,
            categorical=categorical,
            stated=own,
            aside=aside,
        )
    else:
        sample = sampled(None)
        binning = bin_numbers(as_rows(table).encoding, sample)
    kernel = binning.kernel_encoding()
    numbers = binning.kernel_numbers(kernel, sample)
    rule = with_encoding(fitted_rule(kernel, numbers, seed, progress, options), kernel)
    of_model = bin_model(model, inputs, sampled(model_encoding), binning, sample) if model else None
    fitted_rows = chosen_rows(n_rows, size, seed, scattered=True)[0]
    # The target's role is dropped, so that the reference's own rows are not scored.
    unscored = replace(data, roles={"by": data.roles["by"]} if windows else {})
    summing = Summing(binning, rule, of_model, left_out=fitted_rows)
    with muted("window .* has a single row|.* are empty, and are left out"):
        parts = summing.over(unscored, windows, progress)
    sums = reduce(add, parts.values())
    with one_blas_thread():
        spectrum = spectrum_of(rule, numbers)
    made = Reference(
        rule=rule,
        n_rows=n_rows,
        _binning=binning,
        _spectrum=spectrum,
        _own=sums,
        _model=of_model,
        _stated=stated,
    )
    if windows:
        made = _with_usual_ranges(made, windows, parts)
    # For privacy, the values in a nearly empty bin count as its upper edge, or in the last bin as
    # its lower edge.
    tally, edges = sums.summary.tally, binning.bins.edges
    rounded = tally.counts[:, 1:] * np.roll(edges, -1, 1).clip(edges)
    np.copyto(tally.sums[:, 1:], rounded, where=tally.counts[:, 1:] < _FEWEST_SUMMED_ROWS)
    return made


def _with_usual_ranges(made: Reference, windows: Windows, parts: dict[Any, RowSums]) -> Reference:
    """Return the reference with the ranges within which its own windows stay.

    `parts` has the sums of each window, in order. Each is compared with all the others together.
    """
    if len(parts) < FEWEST_WINDOWS:
        raise SrffError(
            f"a reference needs at least {FEWEST_WINDOWS} windows to learn what is usual, and a "
            f"dozen is better; {quoted(windows.name)} gives {len(parts)}; choose shorter windows"
        )
    own, signs = made._own, made.rule.signs
    distances = [
        contrast(
            own.total - one.total, one.total, (own.n_rows - one.n_rows, one.n_rows), signs
        ).size
        for one in parts.values()
    ]
    last_year = max(parts).year if windows.length else 0
    each = [_histograms(made, one) for one in parts.values()]
    usual = usual_ranges(_histograms(made, own), each, distances, last_year)
    return replace(
        made, by=windows.name, every=str(windows.length) if windows.length else None, _usual=usual
    )


def _histograms(reference: Reference, sums: RowSums) -> Histograms:
    """Return the histograms of the readings, followed by those of the predictions."""
    binning = reference._binning
    parts = [Histograms.of(sums.summary.tally, binning.bins, binning.is_label)]
    if reference._model and sums.predictions:
        parts.append(Histograms.of(sums.predictions, reference._model.bins))
    return Histograms.stacked(parts)


def check_options(rule: Rule | None, options: dict[str, Any]) -> None:
    """Refuse keywords that `fit_rule` does not take, and any at all beside a ready rule."""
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
    """Return the kernel's rule, fitted to a sample of the numbers that this encoding gave."""
    options = {"effort": _DEFAULT_EFFORT, **options, "prepare": False}
    rows = replace(as_rows(sample), columns=encoding.names, encoding=encoding)
    # A few far rows can decide the rule's error, but hardly move a mean of features. And the
    # columns' own tests see what a wide one hides from the kernel.
    with muted("the input has heavy tails|.* alone give"):
        return fit_rule(rows, seed=seed, progress=progress, **options)


# Comparing


def monitor(
    reference: Any,
    X: Any,
    by: Any = None,
    every: Any = None,
    *,
    permutations: int = 999,
    seed: int = 0,
    biased: bool = False,
    categorical: Any = None,
    types: Mapping[Any, str] | None = None,
    na_values: Any = None,
    timezone: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> dict[Any, Drift]:
    """Return {window: what `mmd` finds in it}, in order. The p-values are each window's own.

    Args:
        reference: a `Reference` or its path, or a table to make one of. Only one that was fitted
            with `by` can tell whether a window `is_unusual`.
        by: the column whose values, or whose times, part the rows of X. It is not compared. By
            default it is the reference's own.
        every: the length of a window in time, such as "12h", "1D", "1W" or "1M". The keys are then
            the windows' starts, as datetimes. For the reference's own `by`, its length is the
            default.
        timezone: the zone whose clock the windows follow; by default the reference's. Without any,
            times that have a zone are cut in UTC.
        categorical, types, na_values, options: for `fit_reference`, if a table is given. With a
            `Reference`, `types` and `na_values` may describe `by`.
    """
    permutations = whole_number("permutations", permutations, least=0)
    seed, stated = whole_number("seed", seed, least=0), Stated(types, na_values, timezone)
    saved = as_reference(reference)
    by, every = windows_like(saved, by, every)
    if by is None:
        raise SrffError("by must name the column that parts the rows; or call mmd, for all of them")
    check_options(saved.rule if saved else None, options)
    if saved is None:
        with prefixed(SIDES[0]):
            old = as_table(reference, also=[by], raw=True, as_text=stated.texts)
            # Without names, the table has that column only if it is as wide as the other.
            has_by = old.names or old.width == as_table(X, also=[by], raw=True).width
            data = open_dataset(old, by=by if has_by else None, optional=["by"])
            options |= stated.without([name_of(by)]).settings
            saved = fit_reference(
                data.features, seed=seed, categorical=categorical, progress=progress, **options
            )
    elif others := stated.without([name_of(by)]).types:
        raise SrffError(
            f"the reference has settled the type of {listed(list(others))}; fit another"
        )
    elif categorical is not None:
        tell("the reference has settled which columns are categories, so categorical is ignored")
    if saved.by is not None and not _is_same_column(by, saved.by):
        tell(
            f"windows of {quoted(name_of(by))} are judged by the reference's, of {quoted(saved.by)}"
        )
    stated = Stated(**saved._stated.settings | stated.settings)
    test = {"permutations": permutations, "seed": seed, "biased": biased}
    return compare_with(saved, X, progress, test, by=by, every=every, stated=stated)


def windows_like(reference: Reference | None, by: Any, every: Any) -> tuple[Any, Any]:
    """Return `by` and `every`, with the reference's own in place of those that are not given."""
    if every is not None:
        Length.parse(every)  # A misspelt length is refused before any input is read.
    if reference is None or reference.by is None:
        return by, every
    by = reference.by if by is None else by
    return by, reference.every if every is None and _is_same_column(by, reference.by) else every


def _is_same_column(label: Any, name: str) -> bool:
    """Return whether the user's label is this column's name, in any case."""
    return name_of(label).casefold() == name.casefold()


def compare_with(
    reference: Reference,
    X: Any,
    progress: bool | None,
    test: Mapping[str, Any],
    *,
    by: Any = None,
    every: Any = None,
    stated: Stated = NOTHING_STATED,
) -> dict[Any, Drift]:
    """Return the result of each window, or of all rows under the key None.

    `test` holds the keywords `permutations`, `seed` and `biased`.
    """
    binning, model = reference._binning, reference.model
    encoding, targets = binning.encoding, (model and model.targets) or ()
    with prefixed(SIDES[1]):
        table, dropped = open_later(X, encoding.labels or (), _role_labels(by, model), stated.texts)
        unread = [i for own in candidates(dropped, encoding.labels or ()) for i in own]
        unread = [i for i in unread if i in encoding.used] if encoding.is_prepared else []
        summing = Summing(binning, reference.rule, reference._model, dropped=tuple(unread))
        if (
            table.names
            and not model
            and (lost := table.schema.lacking(summing.encoding.columns or ()))
        ):
            raise SrffError(
                f"the input lacks {listed(lost)}, which the reference compares; add the column, "
                "or name it in drop (--drop) if it is a target that live rows do not have"
            )
        read_as = predictor_of(model).encoding if model else summing.encoding
        data = open_dataset(table, read_as, by=by, y=targets or None, optional=["y"])
        windows = None if by is None else Windows(data, every, stated)
        if model is None:
            _tell_of_new_columns(encoding, table, [*data.names("by"), reference.by or ""])
        parts = summing.over(data, windows, progress)
    if unread:
        tell(
            f"column {listed([(encoding.labels or ())[i] for i in unread])} is dropped, so the "
            "kernel's test is left out, and mmd2 and size count the column as empty; to have "
            "them, fit the reference without that column"
        )
    # The readings of the windows' column and of dropped columns are skipped. In a table without
    # names, the windows' column has readings only if it is among the features.
    is_compared = windows and (table.names or data.roles["by"][0] in data.feature_positions)
    names = encoding.names or tuple(map(str, range(encoding.dim)))
    skipped = {*candidates(data.names("by"), names)[0]} if is_compared else set()
    skipped |= {*np.flatnonzero(np.isin(encoding.owners, unread)).tolist()} if unread else set()
    return {
        key: _window_result(reference, key, sums, skipped, **test) for key, sums in parts.items()
    }


def _role_labels(by: Any, model: Model | None) -> list[Any]:
    """Return the labels of the windows' column and of the model's targets, where there are any."""
    return [*([] if by is None else [by]), *((model and model.targets) or ())]


def open_later(
    X: Any, known: Collection[str], also: list[Any], as_text: list[str], raw: bool = True
) -> tuple[Source, list[str]]:
    """Return the second input as a table, and the `known` columns that its option `drop` names.

    Such a column may be absent from X, as the target is from live rows. The other arguments are
    passed to `as_table`.
    """
    _check_is_table(X)
    dropped = []
    if (files := as_input(X)) and (drop := files.options.drop):
        dropped = [name for name, at in zip(drop, candidates(drop, [*known]), strict=True) if at]
        X = replace(files, options=replace(files.options, drop=None))
        schema = as_table(X, also=also, raw=raw, as_text=as_text).schema
        there = [name for name in drop if name not in dropped or not schema.lacking([name])]
        X = replace(files, options=replace(files.options, drop=tuple(there) or None))
    return as_table(X, also=also, raw=raw, as_text=as_text), dropped


def _tell_of_new_columns(encoding: Encoding, table: Source, known: list[str]) -> None:
    """Warn of the table's columns that are neither in the reference's encoding nor `known`."""
    expected = {name.casefold() for name in (*(encoding.labels or ()), *known)}
    if encoding.columns and (new := [n for n in table.names or () if n.casefold() not in expected]):
        tell(f"column {listed(new)} is not in the reference, and is not compared; fit a new one")


def _window_result(
    reference: Reference,
    key: Any,
    batch: RowSums,
    skipped: set[int],
    *,
    permutations: int,
    seed: int,
    biased: bool,
) -> Drift:
    """Return the result of comparing one window's sums, `batch`, with the reference's.

    `key` is the window's start or value, or None without windows. `skipped` has the positions of
    the readings that are not compared, since they would differ in any case.
    """
    binning, own, rule, model = reference._binning, reference._own, reference.rule, reference._model
    if batch.n_rows < 2:
        raise SrffError(f"{SIDES[1]}: at least two rows are needed; got {batch.n_rows}")
    counts = batch.summary.tally.counts
    is_later = binning.is_time & (counts[:, -1] > LATER_SHARE * counts[:, 1:].sum(axis=1))
    if later := set(np.flatnonzero(is_later).tolist()) - skipped:
        names = [(binning.encoding.names or ())[i] for i in sorted(later)]
        tell(f"set aside {listed(names)} ({RUNS_ON}), which would always differ")
    observed = contrast(own.total, batch.total, (own.n_rows, batch.n_rows), rule.signs)
    permuted = reference._spectrum.null(observed, permutations, seed, biased)
    marginals = Marginals(binning, (own.summary, batch.summary), later | skipped)
    # The kernel leaves out times, but any other skipped reading would make its test reject.
    joins_kernel = bool(binning.is_time[list(skipped)].all())
    columns, more = marginals.scores, dict[str, Any]()
    if model and own.predictions and batch.predictions:
        columns = model.effects(binning, own.summary.tally, batch.summary.tally, columns)
        more["predictions"] = model.means(own.predictions, batch.predictions)
        if np.ndim(batch.scores):
            more["scores"] = scores_of(batch.scores, model.model.task, model.model.classes)
    if reference._usual:
        distance = observed.size if joins_kernel else 0.0
        pair = _histograms(reference, own), _histograms(reference, batch)
        # A window that starts in December may reach into the next year.
        year = key.year + (key.month == 12) if isinstance(key, date) else 0
        strays = reference._usual.strays(*pair, distance, year)
        strays[list(later | skipped)] = 0
        keys, origins = column_keys(binning.encoding), binning.encoding.origins
        far = [i for i in np.argsort(-strays[: len(origins)]).tolist() if strays[i] > 1]
        unusual = dict.fromkeys(keys[origins[i]] for i in far)
        order = [name for name in columns if name in unusual] if model else list(unusual)
        columns = {name: columns[name] for name in order} | columns
        more |= {"is_unusual": bool(strays.max() > 1), "unusual_columns": tuple(order)}
    result = drift_of(
        KernelTest(
            sums=(own.total, batch.total), observed=observed, tested=observed, permuted=permuted
        ),
        marginals,
        rule=rule,
        reading_rule=rule,
        biased=biased,
        joins_kernel=joins_kernel,
        columns=columns,
    )
    return replace(result, n_rows=(reference.n_rows, batch.n_rows), **more)
