"""The job that fills a store: see what is there, ready it, write what is missing, finalise."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from srff_dask.compute.threads import one_blas_thread
from srff_dask.dataset.keeping import kept_between
from srff_dask.dataset.rows import Rows
from srff_dask.errors import SrffError, SrffWarning, whole_number
from srff_dask.execution.graph import Graph, in_steps
from srff_dask.execution.progress import progress_meter
from srff_dask.execution.reduction import gather_rows
from srff_dask.execution.running import run
from srff_dask.io.blocks import Block, check_finite, feature_dtype, is_sparse
from srff_dask.io.kept import Copy
from srff_dask.io.locations import Location
from srff_dask.io.objects import places_read
from srff_dask.jobs import resuming
from srff_dask.jobs.planning import Plan, batches, choose_chunk_rows, make_plan
from srff_dask.jobs.resuming import changed_since_init, new_digests
from srff_dask.rules.rule import LEARNED, Rule, check_dim, encoding_of, feature_map, warn_if_far
from srff_dask.store import lifecycle
from srff_dask.store.chunks import check_same_store, delete_chunks, lost_chunks, write_chunk
from srff_dask.store.folder import Folder, open_folder
from srff_dask.store.layout import Layout
from srff_dask.store.ledger import digest_rows
from srff_dask.store.locking import locked
from srff_dask.store.metadata import Header, read_rule
from srff_dask.store.state import State, input_digest, note_input, read_state

# A petabyte in the largest default chunks. Every run lists them all, and holds a record of each.
_MOST_CHUNKS = 2**24

# A few stretches of rows, since each may cost the reading of a block, and sorted rows are alike.
_STRETCHES = 4
_STRETCH_ROWS = 32
# A very wide rule gets fewer rows, so that a stretch has at most this many features.
_STRETCH_VALUES = 2**20


@dataclass(frozen=True)
class StoreRequest:
    """A job as it was asked for. `chunk_rows` and `compress` left at None follow the store."""

    rows: Rows
    rule: Rule
    place: Location | None
    dtype: Any = None
    overwrite: bool = False
    chunk_rows: int | None = None
    compress: bool | None = None
    progress: bool | None = None


@dataclass(frozen=True)
class Work:
    """A request set against the store: the header and rule to use, and the chunks to write."""

    header: Header
    rule: Rule
    chunks: Sequence[int]
    state: State | None


def survey(request: StoreRequest, folder: Folder | None) -> Work:
    rows, rule = request.rows, request.rule
    kept = rows.kept.columns if rows.kept else ()
    check_dim(rule, rows.n_columns)
    dtype = feature_dtype(rows.array.dtype, request.dtype)
    if request.chunk_rows is not None:
        whole_number("chunk_rows", request.chunk_rows)
    if folder is not None:
        hidden = places_read(rows.array) if request.overwrite else []
        lifecycle.check_destination(folder, [*rows.sources, *hidden], request.overwrite)
    if folder is None or request.overwrite or (state := read_state(folder)) is None:
        step = request.chunk_rows or choose_chunk_rows(rows, rule.n_features * dtype.itemsize)
        layout = Layout(rows.n_rows, rule.n_features, dtype.name, int(step), bool(request.compress))
        may_grow = request.chunk_rows is None and not layout.compress
        header = _for_rows(lifecycle.new_header(rule, layout, kept), rows.n_rows, may_grow)
        return Work(header, rule, range(header.layout.n_chunks), None)
    stored, old = read_rule(folder), state.header
    aside = resuming.misread_aside(old, rows)
    resuming.check_same_rule(folder.place, stored, rule, aside)
    if kept != old.kept:  # another run made the store since this one looked
        raise resuming.refusal(folder.place, "keeps other columns", "run the job again")
    chunk_rows = None if request.chunk_rows == old.full_chunk_rows else request.chunk_rows
    asked = {"dtype": dtype.name, "chunk_rows": chunk_rows, "compress": request.compress}
    if cause := resuming.differences(asdict(old.layout), asked):
        raise resuming.refusal(folder.place, f"has {cause}{aside}", "ask for what it has")
    header = _for_rows(old, rows.n_rows, old.full_chunk_rows is not None)
    header = replace(header, complete=False, job=old.job if header.layout == old.layout else None)
    return Work(header, stored, state.missing(header.layout), state)


def _for_rows(header: Header, n_rows: int, may_grow: bool) -> Header:
    """zarr pads a chunk to its full size, so a small store gets a small one, which grows."""
    full = header.tile_limit
    chunk_rows = min(full, 1 << (n_rows - 1).bit_length()) if may_grow else full
    layout = replace(header.layout, n_rows=n_rows, chunk_rows=chunk_rows)
    if layout.n_chunks > _MOST_CHUNKS:
        raise SrffError(
            f"{n_rows:,} rows would take {layout.n_chunks:,} chunks of {chunk_rows:,}, and a store "
            f"has at most {_MOST_CHUNKS:,}; give a larger chunk_rows, or write several stores"
        )
    return replace(header, layout=layout, full_chunk_rows=full if chunk_rows < full else None)


def plan_work(request: StoreRequest, work: Work) -> Plan:
    place, held = request.place, 0
    if work.state:
        held = sum(work.state.sizes.values())
    elif place and place.is_local and request.overwrite:
        held = sum(size for _, size in open_folder(place).files())
    return make_plan(request.rows, work.rule, work.header, work.chunks, place, held)


def write_chunks(
    folder: Folder,
    work: Work,
    rows: Rows,
    progress: bool | None,
    noted: Mapping[int, str] | None = None,
) -> None:
    """`noted` has the digest that a chunk's rows must have, where `init` has read them before."""
    graph, outputs = chunk_graph(folder, work, rows, noted)
    total = sum(map(work.header.layout.rows_in, work.chunks))
    with progress_meter(progress, "Featurizing", total, "rows") as advance:
        run(graph, outputs, lambda _, n_rows: advance(n_rows))


def chunk_graph(
    folder: Folder, work: Work, rows: Rows, noted: Mapping[int, str] | None = None
) -> tuple[Graph, list[TaskRef]]:
    graph, layout, outputs = Graph(), work.header.layout, []
    begun = frozenset(work.state.kept_sizes.keys() & work.chunks if work.state else ())
    shared = graph.constant((folder, work.header, work.rule, noted or {}, begun))
    for chunks in batches(rows, layout, work.chunks, is_remote=not folder.place.is_local):
        start = chunks.start * layout.chunk_rows
        stop = min(chunks.stop * layout.chunk_rows, layout.n_rows)
        pieces, kept = graph.pieces(rows.array, start, stop), kept_between(graph, rows, start, stop)
        outputs.append(graph.task(_featurize, shared, chunks, pieces, kept))
    return graph, outputs


def _featurize(
    shared: tuple[Folder, Header, Rule, Mapping[int, str], frozenset[int]],
    chunks: range,
    pieces: list[Block],
    copies: list[Copy],
) -> int:
    folder, header, rule, noted, begun = shared
    if folder.place.is_local:  # In an object store, the lease answers for this.
        check_same_store(folder, header)
    with folder.writing_behind(header.layout.chunk_bytes) as folder:
        for index, rows in zip(chunks, in_steps(pieces, header.layout.chunk_rows), strict=True):
            top = (index - chunks.start) * header.layout.chunk_rows
            kept = [copy[top : top + rows.shape[0]] for copy in copies]
            if index in noted and digest_rows(rows, kept) != noted[index]:
                raise changed_since_init(folder.place, header, index)
            if index == 0:
                warn_if_far(rule, rows, encoding_of(rule).names)
            write_chunk(folder, header, rule, index, rows, kept, is_new=index not in begun)
    return sum(piece.shape[0] for piece in pieces)


def rounding_warning(rows: Rows, rule: Rule) -> str | None:
    if rule.kernel == LEARNED:  # it approximates no formula, so it has no error to compare with
        return None
    length = min(_STRETCH_ROWS, rows.n_rows, max(2, _STRETCH_VALUES // rule.n_features))
    starts = np.linspace(0, rows.n_rows - length, _STRETCHES, dtype=np.int64)
    numbers = np.unique(starts[:, None] + np.arange(length))
    block = gather_rows(rows.array, numbers)
    check_finite(block, numbers, rows.columns)
    with one_blas_thread():
        of_rule, of_rounding = _relative_errors(block, rule)
    if of_rounding <= of_rule:
        return None
    return (
        f"rounding to float16 adds a relative kernel error of {of_rounding:.1e}, more than the "
        f"rule's own {of_rule:.1e}; store float32, or fewer features, which are then as good"
    )


def _relative_errors(block: Block, rule: Rule) -> tuple[float, float]:
    from srff_dask.compute.pairs import kernel_matrix
    from srff_dask.theory.kernels import find_kernel

    factors = 1 / (rule.sigma * rule.scale)
    scaled = block.multiply(factors).tocsr() if is_sparse(block) else block * factors
    exact = kernel_matrix(find_kernel(rule.kernel, rule.nu), scaled)
    features = feature_map(rule)(block, np.dtype(np.float32))
    full, half = (
        (Z * rule.signs) @ Z.T
        for Z in (features.astype(np.float64), features.astype(np.float16).astype(np.float64))
    )
    size = np.linalg.norm(exact)
    return float(np.linalg.norm(exact - full) / size), float(np.linalg.norm(full - half) / size)


def plan_request(request: StoreRequest) -> Plan:
    folder = open_folder(request.place) if request.place else None
    return plan_work(request, survey(request, folder))


def write_store(request: StoreRequest) -> Work:
    with opened(request) as (folder, work):
        if not work.header.complete:
            write_chunks(folder, work, request.rows, request.progress)
            lifecycle.finalize(folder)
    return work


@contextmanager
def opened(
    request: StoreRequest, job: Mapping[str, Any] | None = None
) -> Iterator[tuple[Folder, Work]]:
    """The store, locked and ready for its missing chunks. A finished one is left untouched.

    Every refusal comes before the first write.
    """
    assert request.place is not None
    folder = open_folder(request.place)
    work = survey(request, folder)
    if obstacles := plan_work(request, work).obstacles:
        raise SrffError(obstacles[0])
    state = work.state
    lost = lost_chunks(folder, state.done(state.header.layout)) if state else set()
    is_finished = state and state.is_finished and state.header.layout == work.header.layout
    if state and is_finished and not state.ledger.pending and not lost:
        resuming.outdated_chunks(folder.place, state, request.rows, request.progress)
        if not state.is_tidy:  # a kill at the very end leaves a lock file
            with locked(folder) as guarded:
                lifecycle.finalize(guarded)
        yield folder, replace(work, header=state.header)
        return
    request.rows.check_values_in_memory(work.rule.columns)
    if state and state.is_finished and (kept := request.rows.kept):
        # An append whose kept columns have changed type must leave the store finished.
        graph = Graph()
        run(graph, [graph.task(len, graph.block(kept.array, kept.array.numblocks[0] - 1))])
    for doubt in _doubts(request, work):
        warnings.warn(doubt, SrffWarning, stacklevel=5)
    with lifecycle.held(folder) as guarded:
        # Another run may have changed the store before the lock was taken.
        yield guarded, _make_ready(request, guarded, survey(request, folder), job, lost)


def _doubts(request: StoreRequest, work: Work) -> Iterator[str]:
    if np.any(work.rule.signs < 0):
        yield (
            "this rule has negative weights, so the kernel is Z · diag(rule.signs) · Zᵀ and not "
            "Z · Zᵀ; apply the signs, or use a method such as sr-omc that has none"
        )
    is_new_in_halves = work.state is None and work.header.layout.dtype == "float16"
    if is_new_in_halves and (warning := rounding_warning(request.rows, work.rule)):
        yield warning


def _make_ready(
    request: StoreRequest, folder: Folder, work: Work, job: Mapping[str, Any] | None, lost: set[int]
) -> Work:
    state, outdated = work.state, set()
    if state is not None:
        outdated = resuming.outdated_chunks(folder.place, state, request.rows, request.progress)
        again = {index for index in outdated | lost if index < work.header.layout.n_chunks}
        work = replace(work, chunks=sorted({*work.chunks, *again}))
    digests = []
    if job is not None:
        digests = _input_digests(request, work)
        work = _with_job(work, {**job, "digest": input_digest(digests)})
    if state is None:
        lifecycle.create(folder, work.header, work.rule)
    else:
        lifecycle.reopen(folder, state, work.header, outdated)
        delete_chunks(folder, work.header, lost)
    if digests:
        note_input(folder, digests)
    return work


def _input_digests(request: StoreRequest, work: Work) -> list[str]:
    layout = work.header.layout
    done = work.state.done(layout) if work.state else {}
    known = {index: record.digest for index, record in done.items()}
    known |= new_digests(request.rows, layout, work.chunks, request.progress)
    return [known[index] for index in range(layout.n_chunks)]


def _with_job(work: Work, job: Mapping[str, Any]) -> Work:
    # New rows are shared out apart from old ones, so that an append keeps every part busy.
    old_rows = work.state.ledger.finished_rows if work.state else 0
    earlier = work.header.job or {"first_new_chunk": old_rows // work.header.layout.chunk_rows}
    return replace(work, header=replace(work.header, job={**earlier, **job}))
