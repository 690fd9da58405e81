"""What every job does with rows: read them a chunk at a time, then digest, compare or write them.

Plain stores, partitions and the parts of a job array all run these tasks.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from srff_dask.compute.threads import one_blas_thread
from srff_dask.dataset.keeping import kept_between, rows_keeping
from srff_dask.dataset.rows import Rows
from srff_dask.errors import tell
from srff_dask.execution.graph import Graph, in_steps
from srff_dask.execution.progress import progress_meter
from srff_dask.execution.reduction import gather_rows
from srff_dask.execution.running import run
from srff_dask.io.blocks import Block, check_finite, feature_dtype
from srff_dask.io.kept import Copy, KeptColumn
from srff_dask.io.locations import Location
from srff_dask.jobs.planning import Load, choose_chunk_rows, task_load, task_runs
from srff_dask.jobs.request import JobRequest
from srff_dask.preprocessing.encoding import READINGS, SCALED
from srff_dask.preprocessing.stated import Stated
from srff_dask.rules.rule import (
    LEARNED,
    Rule,
    check_dim,
    encoding_of,
    exact_kernel,
    feature_map,
    rule_values,
    warn_if_far,
)
from srff_dask.store.chunks import check_writable, write_chunk
from srff_dask.store.folder import Folder
from srff_dask.store.layout import Layout
from srff_dask.store.ledger import Record, digest_rows
from srff_dask.store.lifecycle import new_header
from srff_dask.store.metadata import Header

# Rounding is measured on a few stretches of rows, since each may cost the reading of a block.
_STRETCHES = 4
_STRETCH_ROWS = 32
# A very wide rule gets fewer rows, so that a stretch has at most this many features.
_STRETCH_VALUES = 2**20


@dataclass(frozen=True)
class JobReport:
    """What `featurize` or `init` did, as their `--json` prints it.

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
    added: list[str]
    replaced: list[str]
    dropped: list[str]
    retained: list[str]
    chunks_written: int = 0
    rows_written: int = 0
    chunks_to_write: int = 0
    seconds: float = 0.0


def job_report(place: Location, header: Header, rule: Rule, **more: Any) -> JobReport:
    """Return the report on a store with this header. `more` has what the run itself did."""
    values = {
        "store": str(place),
        "complete": header.complete,
        **asdict(header.layout),
        "n_chunks": header.layout.n_chunks,
        "kept": [column.name for column in header.kept],
        **rule_values(rule),
        "partitioned": header.is_partitioned,
        **{change: [] for change in ("added", "replaced", "dropped", "retained")},
    }
    return JobReport(**values | more)


def read_rows(
    X: Any,
    rule: Rule,
    keep: Any,
    stored: Sequence[KeptColumn] = (),
    *,
    as_text: Sequence[str] = (),
    is_settled: bool = False,
) -> Rows:
    """Return X as a job reads it for this rule, with its kept columns.

    A prepared table gives its readings, which are narrow and alike on every machine. They become
    the rule's numbers a chunk at a time.
    """
    encoding, as_text = encoding_of(rule), [*as_text, *Stated(rule.settings.get("types")).texts]
    if encoding.is_prepared:
        return rows_keeping(
            X, encoding.in_form(READINGS), keep, stored, as_text=as_text, is_settled=is_settled
        )
    rows = rows_keeping(X, encoding, keep, stored, as_text=as_text, is_settled=is_settled)
    check_dim(rule, rows.n_columns)
    return rows


def _numbers_dtype(rows: Rows, rule: Rule, header: Header) -> np.dtype:
    """Return the dtype of the rule's numbers. Unless they are digested, the features' will do."""
    encoding = encoding_of(rule)
    if not encoding.is_prepared or rows.table is None:
        return rows.array.dtype
    if header.digests_readings and encoding.form == SCALED:
        return np.dtype(np.float64 if header.layout.dtype == "float64" else np.float32)
    return encoding.dtype_for(rows.table.kinds)


def _numbers(rule: Rule, dtype: np.dtype, block: Block) -> Block:
    encoding = encoding_of(rule)
    return encoding.numbers(block, dtype) if encoding.is_prepared else block


def as_digested(block: Block, rows: Rows, rule: Rule, header: Header) -> Block:
    """Return some of the rows in the form that this store's ledger digests."""
    dtype = _numbers_dtype(rows, rule, header)
    return block if header.digests_readings else _numbers(rule, dtype, block)


def try_reading(array: Any, index: int) -> None:
    """Read one block where the job will run, so that its faults show before anything changes."""
    graph = Graph()
    run(graph, [graph.task(_discard, graph.block(array, index % array.numblocks[0]))])


def _discard(_: Any) -> None:
    """Leave a block on the worker that read it."""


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
    """The input rows of one chunk, inside a task. `block` is valid until the next one is read."""

    header: Header
    rule: Rule
    numbers_dtype: np.dtype
    index: int
    block: Block
    kept: Sequence[Copy]

    @property
    def first_row(self) -> int:
        return self.index * self.header.layout.chunk_rows

    @cached_property
    def numbers(self) -> Block:
        """The rows as the rule takes them."""
        return _numbers(self.rule, self.numbers_dtype, self.block)

    @cached_property
    def digest(self) -> str:
        return digest_rows(self.block if self.header.digests_readings else self.numbers, self.kept)

    def head(self, n_rows: int) -> "Chunk":
        if n_rows == self.block.shape[0]:
            return self
        return replace(self, block=self.block[:n_rows], kept=[c[:n_rows] for c in self.kept])


class ChunkTasks:
    """One graph of tasks over the chunks of one or more inputs, which holds the rule once.

    `n_chunks` are those of all the inputs, and `is_remote` says that the tasks will upload them.
    """

    def __init__(self, rule: Rule, n_chunks: int, is_remote: bool = False) -> None:
        self.graph, self.outputs, self.loads = Graph(), list[Any](), list[Load]()
        self._rule, self._rule_key = rule, self.graph.constant(rule)
        self._n_chunks, self._is_remote = n_chunks, is_remote
        self._inputs: list[range] = []
        self._rows: list[int] = []

    def add(
        self,
        function: Callable[..., list[Any]],
        rows: Rows,
        header: Header,
        chunks: Sequence[int],
        *arguments: Any,
    ) -> None:
        """Have `function(some chunks, *arguments)` called until it has seen all these chunks."""
        graph, layout, first = self.graph, header.layout, len(self.outputs)
        dtype = _numbers_dtype(rows, self._rule, header)
        shared = graph.constant((function, header, dtype, arguments))
        runs = task_runs(rows, layout, chunks, self._n_chunks, self._is_remote)
        self.loads.append(task_load(rows, self._rule, header, runs, self._is_remote))
        for some in runs:
            start = some.start * layout.chunk_rows
            stop = min(some.stop * layout.chunk_rows, layout.n_rows)
            blocks = graph.pieces(rows.array, start, stop), kept_between(graph, rows, start, stop)
            self.outputs.append(graph.task(_featurize, self._rule_key, shared, some, *blocks))
            self._rows.append(stop - start)
        self._inputs.append(range(first, len(self.outputs)))

    def run(self, label: str, progress: bool | None) -> list[list[Any]]:
        """Return, for each call of `add`, the lists that its function returned, joined."""
        with progress_meter(progress, label, sum(self._rows), "rows") as advance:
            found = run(
                self.graph,
                self.outputs,
                lambda position, _: advance(self._rows[position]),
                task_bytes=max((load.task_memory for load in self.loads), default=0),
            )
        return [[item for task in tasks for item in found[task]] for tasks in self._inputs]


def _featurize(
    rule: Rule, shared: tuple[Any, ...], indices: range, pieces: list[Block], copies: list[Copy]
) -> list[Any]:
    function, header, dtype, arguments = shared
    step = header.layout.chunk_rows

    def chunks() -> Iterator[Chunk]:
        for index, block in zip(indices, in_steps(pieces, step), strict=True):
            top = (index - indices.start) * step
            kept = [copy[top : top + block.shape[0]] for copy in copies]
            yield Chunk(header, rule, dtype, index, block, kept)

    return function(chunks(), *arguments)


def digest_chunks(chunks: Iterator[Chunk], columns: Sequence[str] | None) -> list[str]:
    """Return each chunk's digest. A row that has no features is refused on the way."""
    digests = []
    for chunk in chunks:
        check_finite(chunk.block, chunk.first_row, columns)
        digests.append(chunk.digest)
    return digests


def write_chunks(
    chunks: Iterator[Chunk], folder: Folder, begun: Collection[int], inspect: Callable[[Chunk], Any]
) -> list[tuple[Record, Any]]:
    """Write the chunks, and return each one's record with what `inspect` made of it first.

    The chunks that were `begun` may have kept files from an earlier run.
    """
    written, first = [], next(chunks)
    header, rule = first.header, first.rule
    check_writable(folder, header)
    with folder.writing_behind(header.layout.chunk_bytes) as behind:
        for chunk in chain([first], chunks):
            found = inspect(chunk)
            if chunk.index == 0:
                warn_if_far(rule, chunk.numbers, encoding_of(rule).names)
            content = chunk.index, chunk.numbers, chunk.kept
            is_new = chunk.index not in begun
            record = write_chunk(behind, header, rule, *content, digest=chunk.digest, is_new=is_new)
            written.append((record, found))
    return written


def warn_before_writing(rows: Rows, rule: Rule, header: Header, is_new: bool) -> None:
    """Warn of what would make the features less useful than the user expects."""
    if np.any(rule.signs < 0):
        tell(
            "this rule has negative weights, so the kernel is Z · diag(rule.signs) · Zᵀ and not "
            "Z · Zᵀ; apply the signs, or use a method such as sr-omc that has none"
        )
    # A learned rule approximates no formula, so it has no error to compare the rounding with.
    if not is_new or header.layout.dtype not in ("float16", "int8") or rule.kernel == LEARNED:
        return
    length = min(_STRETCH_ROWS, rows.n_rows, max(2, _STRETCH_VALUES // rule.n_features))
    starts = np.linspace(0, rows.n_rows - length, _STRETCHES, dtype=np.int64)
    positions = np.unique(starts[:, None] + np.arange(length))
    block = gather_rows(rows.array, positions)
    check_finite(block, positions, rows.columns)
    with one_blas_thread():
        numbers = _numbers(rule, _numbers_dtype(rows, rule, header), block)
        of_rule, of_rounding = _relative_errors(numbers, rule, header)
    if of_rounding > of_rule:
        tell(
            f"rounding to {header.layout.dtype} adds a relative kernel error of {of_rounding:.1e}, "
            f"more than the rule's own {of_rule:.1e}; store "
            f"{'float16 or ' * bool(header.int8_step)}float32, or fewer features, which are then "
            "as good"
        )


def _relative_errors(block: Block, rule: Rule, header: Header) -> tuple[float, float]:
    """Return ‖K − K̂‖ / ‖K‖ for these rows, and the same of what rounding adds to K̂."""
    exact = exact_kernel(rule, block, block)
    features, stored = (
        feature_map(rule)(block, np.dtype(name)).astype(np.float64)
        for name in ("float32", header.layout.dtype)
    )
    full, rounded = ((Z * rule.signs) @ Z.T for Z in (features, stored * (header.int8_step or 1)))
    size, *errors = (float(np.linalg.norm(K)) for K in (exact, exact - full, full - rounded))
    return errors[0] / size, errors[1] / size
