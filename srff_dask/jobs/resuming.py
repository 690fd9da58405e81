"""Whether a job continues what a store holds: the same rule, the same form, the same rows."""

import math
from typing import Any

import numpy as np

from srff_dask.errors import SrffError
from srff_dask.inputs.rows import Rows
from srff_dask.inputs.table import Table
from srff_dask.jobs.digests import changed_records
from srff_dask.locations import Location
from srff_dask.rule import Rule, encoding_of, to_record
from srff_dask.store.ledger import Record
from srff_dask.store.metadata import Header
from srff_dask.store.state import State

# It read some inputs wrongly, such as packed values and Delta tables, so their digests differ.
_FIRST_RELEASE = "0.1.0"
# One call of make_rule gives nodes that differ by this much between BLAS builds and CPUs.
_ROUNDING = 1e-8


def refusal(place: Location, cause: str, remedy: str) -> SrffError:
    return SrffError(
        f"{place} {cause}; {remedy}, or choose another store, "
        "or replace this one with overwrite=True (--overwrite)"
    )


def differences(stored: dict[str, Any], asked: dict[str, Any]) -> str:
    """Names each value that is asked for and is not the stored one."""
    return " and ".join(
        f"{name} {stored.get(name)!r}, not {value!r}"
        for name, value in asked.items()
        if value is not None and value != stored.get(name)
    )


def check_same_rule(place: Location, stored: Rule, asked: Rule, aside: str = "") -> None:
    old, new = to_record(stored)[1], to_record(asked)[1]
    is_same = (
        np.isclose(stored.sigma, asked.sigma, rtol=1e-14, atol=0)
        and (stored.kernel, stored.nu) == (asked.kernel, asked.nu)
        # The first release kept no names of some tables. The digests still guard their order.
        and stored.columns in (asked.columns, None)
        and _coding(stored) == _coding(asked)
        and old.keys() == new.keys()
        and all(_is_close(name, old[name], new[name]) for name in old)
    )
    if not is_same:
        remedy = "pass the store's own rule, from load_rule (--rule)"
        cause = differences(_summary(stored), _summary(asked)) or _unnamed_difference(stored, asked)
        raise refusal(place, f"was made with a different rule, which has {cause}{aside}", remedy)


def _coding(rule: Rule) -> tuple[Any, ...]:
    """All of a rule's encoding but its fills, which are among its arrays."""
    encoding = encoding_of(rule)
    prepared = encoding.preparation and encoding.identity
    return encoding.n_inputs, dict(encoding.categories), dict(encoding.vectors), prepared


def _is_close(name: str, old: np.ndarray, new: np.ndarray) -> bool:
    """Each value against its own size, or that of the vector whose rounding it shares."""
    if old.shape != new.shape:
        return False
    old = old.astype(np.float64)
    size = abs(old)
    if name in ("nodes", "projection"):
        size = size.max(axis=1 if name == "nodes" else 0, keepdims=True)
        size = np.maximum(size, np.median(size))  # a node at the origin is all rounding
    elif name == "weights":
        size = size.max()
    return bool((abs(old - new) <= _ROUNDING * size).all())


def _summary(rule: Rule) -> dict[str, Any]:
    names = "dim", "n_features", "sigma", "method", "columns", "kernel", "nu"
    return {**rule.settings, **{name: getattr(rule, name) for name in names}}


def _unnamed_difference(stored: Rule, asked: Rule) -> str:
    if (stored.projection is None) != (asked.projection is None):
        return "no projection" if stored.projection is None else "a projection"
    old, new = (to_record(rule)[1].get("fills", ()) for rule in (stored, asked))
    if _coding(stored) != _coding(asked) or not np.array_equal(old, new):
        return "other categories, vectors or fills for gaps"
    if stored.dim == 1 and "radial_nodes" in stored.settings.keys() - asked.settings.keys():
        return (
            "the nodes of an earlier release, whose kernel for one column repeats from about "
            "16 sigma"
        )
    return "other nodes, weights or scales"


def outdated_chunks(place: Location, state: State, rows: Rows, progress: bool | None) -> set[int]:
    """Compare the input with every record, and refuse it if rows have changed or gone.

    Chunks that were never finalised may change after a bad row, whose mending can shift their
    rows, and when an append is taken back. Those are returned, to be written again.
    """
    layout, ledger = state.header.layout, state.ledger
    changed = changed_records(rows, layout, state.records, progress)
    first_free: float = math.inf
    if rows.n_rows == ledger.finished_rows:
        first_free = 0
    elif ledger.rejected is not None:
        # Other bad rows may have been dropped too, from any chunk that was not written.
        gaps = state.missing() if rows.n_rows != layout.n_rows else []
        first_free = min([ledger.rejected, *gaps])
    finished = set(ledger.manifest)
    for record in changed:
        if record in finished or not (record.index >= first_free or record.index in state.disputed):
            raise changed_rows(place, state.header, rows, record)
    return {record.index for record in changed}


def misread_aside(header: Header, rows: Rows | Table) -> str:
    """For a refusal: a rule or dtype that follows the input differs once that is read rightly."""
    if header.written_by != _FIRST_RELEASE or not rows.misread:
        return ""
    ignored = "; and ".join(rows.misread)
    return f" (srff-dask {_FIRST_RELEASE} wrote it, and misread this input: it ignored {ignored})"


def misreading(place: Location, header: Header, rows: Rows | Table) -> SrffError | None:
    """The refusal for rows that differ from the stored ones, if the input itself need not have."""
    if not (aside := misread_aside(header, rows)):
        return None
    return SrffError(
        f"{place} was made from different rows{aside}; so unless the input has changed since, the "
        "stored features are wrong: write them again with overwrite=True (--overwrite)"
    )


def changed_rows(place: Location, header: Header, rows: Rows, record: Record) -> SrffError:
    if misread := misreading(place, header, rows):
        return misread
    layout = header.layout
    start = record.index * layout.chunk_rows
    if start + record.rows > rows.n_rows:
        cause = f"was made from {layout.n_rows:,} rows, but the input has only {rows.n_rows:,}"
    else:
        cause = (
            f"was made from different rows: the input has changed "
            f"within rows {start} to {start + record.rows - 1}"
        )
    if header.written_by == _FIRST_RELEASE:
        cause += f" (if it has not, srff-dask {_FIRST_RELEASE} misread it, and the store is wrong)"
    return refusal(place, cause, "pass the original input, with any new rows at its end")


def changed_since_init(place: Location, header: Header, index: int) -> SrffError:
    start, n_rows = index * header.layout.chunk_rows, header.layout.rows_in(index)
    return SrffError(
        f"the input has changed within rows {start} to {start + n_rows - 1} since {place} was "
        "initialised; restore it, or run init again"
    )
