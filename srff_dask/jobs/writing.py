"""This module reads rows a chunk at a time, and digests, compares or writes them for any job.

Plain stores, partitions and the parts of a job array all run these tasks.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from srff_dask.compute.threads import one_blas_thread
from srff_dask.dataset.keeping import kept_between, rows_keeping
from srff_dask.dataset.rows import Rows
from srff_dask.errors import BadRowError, SrffError, tell
from srff_dask.execution.graph import Graph, in_steps
from srff_dask.execution.progress import progress_meter
from srff_dask.execution.reduction import gather_rows
from srff_dask.execution.running import run
from srff_dask.io.blocks import Block, check_finite, feature_dtype
from srff_dask.io.kept import Copy
from srff_dask.io.locations import Location
from srff_dask.jobs.planning import Load, Work, choose_chunk_rows, loads_of
from srff_dask.jobs.request import JobRequest
from srff_dask.preprocessing.encoding import READINGS, SCALED
from srff_dask.preprocessing.stated import Stated
from srff_dask.rules.novelty import RowCheck
from srff_dask.rules.rule import (
    LEARNED,
    Rule,
    encoding_of,
    exact_kernel,
    feature_map,
    rule_values,
    warn_if_far,
)
from srff_dask.store.chunks import check_writable, write_chunk
from srff_dask.store.layout import Layout
from srff_dask.store.ledger import Record, digest_rows
from srff_dask.store.lifecycle import new_header
from srff_dask.store.metadata import Header

# The error of rounding to float16 or int8 is measured on this many runs of consecutive rows. They
# are few, since each may cost the reading of a block.
_STRETCHES = 4
# A run has at most this many rows.
_STRETCH_ROWS = 32
# A very wide rule gets fewer rows, so that a run has at most this many features.
_STRETCH_VALUES = 2**20
# A long file has at least this many chunks checked. Checking all slows a job by a sixth.
_FEWEST_CHECKED_CHUNKS = 4


@dataclass(frozen=True)
class JobReport:
    """A `JobReport` says what `featurize` or `init` did, as their `--json` prints it.

    Attributes:
        complete: whether the store now holds all of the input.
        kept: the names of the kept columns.
        prepared: the name, kind and details of each column, if the rule prepares a table.
        chunks_written: by this run.
        chunks_to_write: by the parts of the job array. The `init` of a partitioned store opens
            no file, so it counts one for each, and `n_rows` is still without theirs.
        added, replaced, dropped: the files of a partitioned store, by their names below the input.
        retained: the files that have gone and whose partitions stay, by `removed="keep"`.
    """

    store: str
    complete: bool
    n_rows: int
    n_features: int
    dtype: str
    chunk_rows: int
    compress: bool
    n_chunks: int
    kept: list[str]
    prepared: list[dict[str, str]] | None
    method: str
    sigma: float
    kernel: str
    nu: float | None
    validation_error: float | None
    partitioned: bool
    added: list[str] = field(default_factory=list)
    replaced: list[str] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)
    retained: list[str] = field(default_factory=list)
    chunks_written: int = 0
    rows_written: int = 0
    chunks_to_write: int = 0
    seconds: float = 0.0


def job_report(request: JobRequest, header: Header, **more: Any) -> JobReport:
    """Return the report on a store with this header. `more` has what the run itself did."""
    values = {
        "store": str(request.place),
        "complete": header.complete,
        **asdict(header.layout),
        "n_chunks": header.layout.n_chunks,
        "kept": [column.name for column in header.kept],
        **rule_values(request.rule),
        "partitioned": header.is_partitioned,
    }
    return JobReport(**values | more)


def read_rows(X: Any, rule: Rule, keep: Any, as_text: Sequence[str] = (), **stored: Any) -> Rows:
    """Return X as a job reads it for this rule. The other arguments are those of `rows_keeping`.

    A prepared table gives its readings, which are narrow and alike on every machine. They become
    the rule's numbers a chunk at a time.
    """
    encoding, as_text = encoding_of(rule), [*as_text, *Stated(rule.settings.get("types")).texts]
    form = encoding.in_form(READINGS) if encoding.is_prepared else encoding
    return rows_keeping(X, form, keep, as_text=as_text, **stored)


def try_reading(array: Any, index: int = 0) -> None:
    """Read one block where the job will run, so that its faults show before anything changes."""
    graph = Graph()
    run(graph, [graph.task(type, graph.block(array, index % array.numblocks[0]))])


def first_header(request: JobRequest, rows: Rows) -> Header:
    """Return the header of a new store, with chunks of their full size."""
    rule, encoding = request.rule, encoding_of(request.rule)
    kinds = rows.table.kinds if encoding.is_prepared and rows.table else None
    usual = encoding.store_dtype(kinds) if kinds else rows.array.dtype
    dtype = feature_dtype(usual, request.dtype, is_stored=True)
    chunk_rows = request.chunk_rows or choose_chunk_rows(rows, rule, dtype.itemsize)
    compress = bool(request.compress)
    layout = Layout(rows.n_rows, rule.n_features, dtype.name, int(chunk_rows), compress)
    return new_header(rule, layout, rows.kept.columns if rows.kept else ())


@dataclass(frozen=True, eq=False)
class Chunk:
    """A `Chunk` holds one chunk's input rows in a task. `block` is valid until the next is read.

    `rule`, `header` and `folder` are those of its `Work`, and `dtype` is that of its `numbers`.
    """

    rule: Rule
    header: Header
    folder: Any
    dtype: np.dtype
    index: int
    block: Block
    kept: Sequence[Copy] = ()

    @property
    def first_row(self) -> int:
        return self.index * self.header.layout.chunk_rows

    @cached_property
    def numbers(self) -> Block:
        """Return the rows as the rule takes them, with any readings turned into numbers."""
        encoding = encoding_of(self.rule)
        return encoding.numbers(self.block, self.dtype) if encoding.is_prepared else self.block

    @cached_property
    def digest(self) -> str:
        return digest_rows(self.block if self.header.digests_readings else self.numbers, self.kept)

    def head(self, n_rows: int) -> "Chunk":
        return replace(self, block=self.block[:n_rows], kept=[c[:n_rows] for c in self.kept])


def _chunk_context(work: Work) -> tuple[Header, Any, np.dtype]:
    """Return the `header`, `folder` and `dtype` that every `Chunk` of this work has.

    The dtype is that of the encoded input, not of the features. If the ledger digests the values
    before they are scaled, this dtype cannot change a digest. Scaled input is then float32, which
    is faster, unless the features are float64.
    """
    header, encoding, table = work.header, encoding_of(work.rule), work.rows.table
    dtype = encoding.dtype_for(table.kinds) if table else work.rows.array.dtype
    if header.digests_readings and encoding.form == SCALED:
        dtype = np.dtype(np.float64 if header.layout.dtype == "float64" else np.float32)
    return header, work.folder, dtype


def gathered_chunk(work: Work, positions: np.ndarray) -> Chunk:
    """Return the rows at these ascending positions as one chunk, without their kept columns."""
    return Chunk(work.rule, *_chunk_context(work), 0, gather_rows(work.rows.array, positions))


def chunk_graph(
    function: Callable[..., list[Any]], works: Sequence[Work], loads: Sequence[Load], arguments: Any
) -> tuple[Graph, list[tuple[Any, int, int]]]:
    """Return one graph that calls `function` as `run_chunks` describes, and a list of its tasks.

    Each entry is (task, position of its work, number of rows). All works must have the same rule.
    """
    graph, tasks = Graph(), []
    rule = graph.constant(works[0].rule if works else None)
    for position, (work, load) in enumerate(zip(works, loads, strict=True)):
        rows, layout = work.rows, work.header.layout
        files = rows.table.files if rows.table else ()
        error_prefix = f"{files[0][0]}, " if len(files) == 1 else ""
        shared = graph.constant((function, _chunk_context(work), arguments(work), error_prefix))
        for indices in load.runs:
            start = indices.start * layout.chunk_rows
            stop = min(indices.stop * layout.chunk_rows, layout.n_rows)
            blocks = graph.pieces(rows.array, start, stop), kept_between(graph, rows, start, stop)
            tasks.append(
                (graph.task(_featurize, rule, shared, indices, *blocks), position, stop - start)
            )
    return graph, tasks


def run_chunks(
    function: Callable[..., list[Any]],
    works: Sequence[Work],
    label: str = "",
    progress: bool | None = False,
    arguments: Callable[[Work], tuple[Any, ...]] = lambda _: (),
) -> list[list[Any]]:
    """Call `function(chunks, *arguments(work))` in tasks that cover all chunks of the works.

    `chunks` iterates over one task's consecutive `Chunk`s. Return, for each work, the lists that
    the function returned for it, joined in order.
    """
    loads = loads_of(works, is_writing=function is _write)
    graph, tasks = chunk_graph(function, works, loads, arguments)
    memory = max((load.task_memory for load in loads), default=0)
    joined: list[list[Any]] = [[] for _ in works]
    with progress_meter(progress, label, sum(task[2] for task in tasks), "rows") as advance:
        outputs = [task[0] for task in tasks]
        found = run(graph, outputs, lambda i, _: advance(tasks[i][2]), task_bytes=memory)
    for (_, position, _), items in zip(tasks, found, strict=True):
        joined[position] += items
    return joined


def _featurize(
    rule: Rule, shared: tuple[Any, ...], indices: range, pieces: list[Block], copies: list[Copy]
) -> list[Any]:
    """Cut a task's rows into chunks, and return what the job's function makes of them."""
    function, (header, folder, dtype), arguments, error_prefix = shared
    step = header.layout.chunk_rows

    def chunks() -> Iterator[Chunk]:
        for index, block in zip(indices, in_steps(pieces, step), strict=True):
            top = (index - indices.start) * step
            kept = [copy[top : top + block.shape[0]] for copy in copies]
            yield Chunk(rule, header, folder, dtype, index, block, kept)

    try:
        return function(chunks(), *arguments)
    except BadRowError as error:  # It counts rows within one file, and a graph may have many.
        error.args = (f"{error_prefix}{error}",)
        raise


def digests_of(works: Sequence[Work], label: str, progress: bool | None) -> list[list[str]]:
    """Return the digests of each work's chunks. Raise at a row that is not finite."""
    return run_chunks(_digests, works, label, progress, lambda work: (work.rows.columns,))


def _digests(chunks: Iterator[Chunk], columns: Sequence[str] | None) -> list[str]:
    digests = []
    for chunk in chunks:
        check_finite(chunk.block, chunk.first_row, columns)
        digests.append(chunk.digest)
    return digests


def write(
    works: Sequence[Work], label: str, progress: bool | None, noted: Mapping[int, str] | None = None
) -> list[list[Record]]:
    """Write each work's chunks, and return their records.

    This warns once for each file whose new rows are unlike those that the rule was fitted on.
    `noted` has the digests that `init` found, by chunk, and a chunk that differs is refused.
    """
    if not works:
        return []
    check = RowCheck(works[0].rule)

    def arguments(work: Work) -> tuple[Any, ...]:
        begun = work.state.kept_sizes.keys() & work.chunks if work.state else ()
        return begun, noted or {}, check, _checked_files(work)[1]

    found = run_chunks(_write, works, label, progress, arguments)
    # A failed run may have written all of a work, and then ended before it could warn. The
    # last chunk of such a work is checked again.
    resumed = [w for w in works if not w.chunks and w.first_new < w.rows.n_rows]
    resumed = [replace(work, chunks=[work.header.layout.n_chunks - 1]) for work in resumed]
    again = run_chunks(_count, resumed, arguments=lambda work: arguments(work)[2:])
    for work, results in zip([*works, *resumed], found + again, strict=True):
        totals, names = defaultdict[int, Any](int), _checked_files(work)[0]
        for position, counts in (pair for _, pairs in results for pair in pairs):
            totals[position] = totals[position] + counts
        for position, counts in totals.items():
            check.warn(counts, names[position])
    return [[record for record, _ in results] for results in found]


def _checked_files(work: Work) -> tuple[Sequence[str | None], np.ndarray]:
    """Return the names of the input's files, and the row numbers that bound each one's new rows.

    File i has the new rows `edges[i]` to `edges[i + 1]`. An input without files is one file, None.
    """
    rows = work.rows
    files: list[Any] = [(file.name, n) for file, n in rows.table.files] if rows.table else []
    names, sizes = zip(*files or [(None, rows.n_rows)], strict=True)
    return names, np.cumsum([0, *sizes]).clip(min=work.first_new)


def _counts_by_file(chunk: Chunk, check: RowCheck, edges: np.ndarray) -> list[tuple[int, Any]]:
    """Return (file's position, `RowCheck.count` of its rows) for each file with new rows here.

    `edges` are those of `_checked_files`. A long file is judged by evenly spaced chunks. They
    include its last one, which a resumed run is the likeliest to write.
    """
    cuts = (edges - chunk.first_row).clip(0, chunk.block.shape[0])
    step = chunk.header.layout.chunk_rows
    firsts, lasts = edges[:-1] // step, (edges[1:] - 1) // step
    strides = np.maximum(1, (lasts - firsts) // _FEWEST_CHECKED_CHUNKS)
    files = np.flatnonzero((np.diff(cuts) > 0) & ((lasts - chunk.index) % strides == 0)).tolist()
    return [(i, check.count(chunk.block[cuts[i] : cuts[i + 1]])) for i in files]


def _count(chunks: Iterator[Chunk], *checking: Any) -> list[tuple[None, Any]]:
    """Return what `_write` would, with None for each record, and write nothing."""
    return [(None, _counts_by_file(chunk, *checking)) for chunk in chunks]


def _write(
    chunks: Iterator[Chunk], begun: Collection[int], noted: Mapping[int, str], *checking: Any
) -> list[tuple[Record, Any]]:
    """Write the chunks, and return each one's record with its `_counts_by_file`.

    `begun` has the chunks that may have old kept files, and `noted` the digests that `init` found.
    `checking` is the `check` and `edges` of `_counts_by_file`.
    """
    written, first = [], next(chunks)
    header, rule = first.header, first.rule
    check_writable(first.folder, header)
    with first.folder.writing_behind(header.layout.chunk_bytes) as behind:
        for chunk in chain([first], chunks):
            if noted.get(chunk.index, chunk.digest) != chunk.digest:
                raise changed_since_init(first.folder.place, header, chunk.index)
            if chunk.index == 0:
                warn_if_far(rule, chunk.numbers, encoding_of(rule).names)
            content = chunk.index, chunk.numbers, chunk.kept
            is_new = chunk.index not in begun
            record = write_chunk(behind, header, rule, *content, digest=chunk.digest, is_new=is_new)
            written.append((record, _counts_by_file(chunk, *checking)))
    return written


def changed_since_init(place: Location, header: Header, index: int) -> SrffError:
    start, n_rows = index * header.layout.chunk_rows, header.layout.rows_in(index)
    return SrffError(
        f"the input has changed within rows {start} to {start + n_rows - 1} since {place} was "
        "initialised; restore it, or run init again"
    )


def warn_before_writing(work: Work) -> None:
    """Warn of what would make the features less useful than the user expects."""
    rows, rule, header = work.rows, work.rule, work.header
    if np.any(rule.signs < 0):
        tell(
            "this rule has negative weights, so the kernel is Z · diag(rule.signs) · Zᵀ and not "
            "Z · Zᵀ; apply the signs, or use a method such as sr-omc that has none"
        )
    # A learned rule approximates no formula, so it has no error to compare the rounding with.
    if work.state or header.layout.dtype not in ("float16", "int8") or rule.kernel == LEARNED:
        return
    length = min(_STRETCH_ROWS, rows.n_rows, max(2, _STRETCH_VALUES // rule.n_features))
    starts = np.linspace(0, rows.n_rows - length, _STRETCHES, dtype=np.int64)
    positions = np.unique(starts[:, None] + np.arange(length))
    chunk = gathered_chunk(work, positions)
    check_finite(chunk.block, positions, rows.columns)
    with one_blas_thread():
        of_rule, of_rounding = _relative_errors(chunk.numbers, rule, header)
    if of_rounding > of_rule:
        tell(
            f"rounding to {header.layout.dtype} adds a relative kernel error of {of_rounding:.1e}, "
            f"more than the rule's own {of_rule:.1e}; store "
            f"{'float16 or ' * bool(header.int8_step)}float32, or fewer features, which are then "
            "as good"
        )


def _relative_errors(block: Block, rule: Rule, header: Header) -> tuple[float, float]:
    """Return ‖K − K̂‖ / ‖K‖ and ‖K̂ − K̃‖ / ‖K‖ for these rows, in the Frobenius norm.

    K is the exact kernel, K̂ that of float32 features, and K̃ that of features in the store's
    dtype.
    """
    exact = exact_kernel(rule, block, block)
    features, stored = (
        feature_map(rule)(block, np.dtype(name)).astype(np.float64)
        for name in ("float32", header.layout.dtype)
    )
    full, rounded = ((Z * rule.signs) @ Z.T for Z in (features, stored * (header.int8_step or 1)))
    size, *errors = (float(np.linalg.norm(K)) for K in (exact, exact - full, full - rounded))
    return errors[0] / size, errors[1] / size
