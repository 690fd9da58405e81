"""The one form that every object and every file takes before any of it is judged."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from srff_dask.errors import tell
from srff_dask.inputs.lazy_blocks import OBJECTS, Blocks, DaskBlocks, PartBlocks
from srff_dask.inputs.parts import Part, check_not_empty, within
from srff_dask.locations import Location
from srff_dask.tables.encoding import Encoding
from srff_dask.tables.header import Header
from srff_dask.tables.kinds import UNKNOWN, Kind, kinds_of
from srff_dask.tables.origin import Origin

Open = Callable[[Sequence[int] | None, frozenset[int]], Blocks]


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of any kind, in blocks of rows.

    Attributes:
        open: `open(positions, as_text)` gives the blocks of those columns, or of all for None.
        n_rows: NaN where only computing would tell.
        sources: the places it is read from, which a store must keep clear of.
        misread: what is honoured in it that the first release ignored.
        frame: the Dask frame that it is, if it is one.
    """

    header: Header
    kinds: tuple[Kind, ...]
    open: Open
    n_rows: float
    sources: tuple[Location, ...] = ()
    misread: tuple[str, ...] = ()
    is_in_memory: bool = False
    frame: Any = None

    def __post_init__(self) -> None:
        check_not_empty((self.n_rows, self.width))

    @property
    def names(self) -> tuple[str, ...] | None:
        return self.header.names

    @property
    def width(self) -> int:
        return self.header.width

    def find(self, label: Any, what: str = "y") -> int:
        return self.header.find(label, what)

    def taking(self, positions: Sequence[int] | None) -> "Table":
        """These columns, in this order. None stands for all."""
        if positions is None or list(positions) == list(range(self.width)):
            return self
        return replace(
            self,
            header=self.header.taking(positions),
            kinds=tuple(self.kinds[position] for position in positions),
            open=lambda chosen, as_text: self.open(*within(positions, chosen, as_text)),
            frame=None if self.frame is None else self.frame.iloc[:, list(positions)],
        )

    def without(self, positions: Collection[int]) -> "Table":
        return self.taking([i for i in range(self.width) if i not in positions])

    def blocks(self, as_text: Collection[int] = (), known_sizes: bool = False) -> Blocks:
        blocks = self.open(None, frozenset(as_text))
        if known_sizes and isinstance(blocks, DaskBlocks):
            blocks = blocks.sized()
            check_not_empty((sum(blocks.sizes), self.width))
        return blocks

    def settled(self, passed_over: Collection[int] = ()) -> "Table":
        """With what columns declared as objects hold, from the first blocks that show it."""
        kinds = list(self.kinds)
        vague = [i for i, kind in enumerate(kinds) if kind.what == UNKNOWN and i not in passed_over]
        if not vague or self.is_in_memory:
            return self
        seen = self.open(vague, frozenset()).apply(_kinds, 1, OBJECTS)
        for block in seen.to_delayed().ravel():
            for position, kind in zip(vague, block.compute(), strict=True):
                if kinds[position].what == UNKNOWN:
                    kinds[position] = replace(kind, note=kinds[position].note)
            if all(kinds[position].what != UNKNOWN for position in vague):
                break
        return replace(self, kinds=tuple(kinds))

    def warn_of_features(self) -> None:
        """Say what there is to say about making these columns the features of a new rule."""
        for note in dict.fromkeys(kind.note for kind in self.kinds if kind.note):
            tell(note)


def _kinds(block: Any, _: Origin) -> tuple[Kind, ...]:
    return kinds_of(block)


def table_of(parts: Sequence[Part], sources: Sequence[Location] = ()) -> Table:
    """The parts one below the other. The first sets the columns; the rest are matched to it."""
    first = parts[0]
    return Table(
        _header(first),
        first.column_kinds,
        partial(_open_parts, parts),
        sum(sum(part.sizes) for part in parts),
        tuple(dict.fromkeys(sources)),
        tuple(dict.fromkeys(clause for part in parts for clause in part.misread)),
    )


def _header(part: Part) -> Header:
    return Header(part.n_columns, part.names, file=part.source, places=part.places)


def _open_parts(
    parts: Sequence[Part], positions: Sequence[int] | None, as_text: frozenset[int]
) -> PartBlocks:
    first = _header(parts[0])
    chosen = range(first.width) if positions is None else positions
    wanted = Encoding(len(chosen), first.names and tuple(first.names[i] for i in chosen))
    opened = []
    for part in parts:
        own, own_text = positions, as_text
        if part.names and first.names and part.names != first.names:
            own = _header(part).match(wanted, f"{first.source} has")
            pairs = zip(chosen, own or range(len(chosen)), strict=True)
            own_text = frozenset(here for there, here in pairs if there in as_text)
        opened.append(replace(part, read=part.reader(own, own_text), select=None))
    return PartBlocks(opened)
