"""The columns that an input offers, and how they meet those that are wanted."""

import shlex
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from srff_dask.errors import SrffError, tell
from srff_dask.io.blocks import MOST_FAULTS
from srff_dask.io.cells import NUMBER, TEXT, UNKNOWN, VECTOR, Kind, labels_of
from srff_dask.io.columns import are_unrelated, is_numbering, listed, name_of, positions_of, quoted
from srff_dask.preprocessing.encoding import Encoding

_MOST_NAMED = 12
_OF_THE_RULE = "the rule was fitted on"


@dataclass(frozen=True)
class Schema:
    """`is_numbered` columns have no names, but a frame's 0, 1, 2, …. `file` is where they lie."""

    width: int
    names: tuple[str, ...] | None = None
    is_numbered: bool = False
    file: str = ""
    # Without names: the position that each column had before any was left out.
    places: tuple[int, ...] | None = None

    @staticmethod
    def of(block: Any) -> "Schema":
        return Schema.labelled(labels_of(block), block.shape[1])

    @staticmethod
    def labelled(labels: Sequence[Any] | None, width: int, file: str = "") -> "Schema":
        if labels is None or is_numbering(labels):
            return Schema(width, None, labels is not None, file)
        return Schema(width, tuple(map(name_of, labels)), file=file)

    @property
    def source(self) -> str:
        return self.file or "the input"

    @property
    def plain(self) -> Encoding:
        """The encoding that takes these columns as they are."""
        return Encoding(self.width, self.names, is_numbered=self.is_numbered)

    def taking(self, positions: Sequence[int]) -> "Schema":
        labels: Any = self.names or self.places or range(self.width)
        taken = tuple(labels[position] for position in positions)
        if self.names or self.is_numbered:
            return Schema.labelled(taken, len(taken), self.file)
        return Schema(len(taken), file=self.file, places=taken)

    def for_messages(self, encoding: Encoding) -> Encoding:
        """The encoding, with nameless columns called by the places that the user knows."""
        if encoding.columns or not self.places or is_numbering(self.places):
            return encoding
        return replace(encoding, columns=tuple(map(str, self.places)))

    def find(self, label: Any, what: str) -> int:
        """The position of the column with this label; without names, a label is a position."""
        name = name_of(label)
        if self.names is not None:
            return positions_of([name], self.names, self.source, f"{what} names")[0]
        places = self.places or range(self.width)
        if not (name.isascii() and name.isdigit() and int(name) in places):
            raise SrffError(
                f"{self.source} has no column names, so {what} takes positions from 0 to "
                f"{max(places)}, of columns that are read; got {quoted(name)}"
            )
        return places.index(int(name))

    def match(self, encoding: Encoding, why: str = _OF_THE_RULE) -> list[int] | None:
        """Where the encoding's columns lie; None if they are all there are, in order."""
        wanted, offered = encoding.columns, self.names
        if encoding.is_numbered and offered:
            numbering = tuple(map(str, range(encoding.n_inputs)))
            wanted = numbering if set(numbering) <= set(offered) else None
        elif self.is_numbered and wanted:
            numbering = tuple(map(str, range(self.width)))
            offered = numbering if set(wanted) <= set(numbering) else None
        if wanted is None or offered is None:
            prepared = encoding.preparation
            has_more = prepared and encoding.n_inputs < self.width == prepared.n_offered
            return list(prepared.used) if prepared and has_more else None
        if wanted == offered:
            return None
        if why == _OF_THE_RULE and len(wanted) == len(offered) and are_unrelated(wanted, offered):
            tell(
                f"{self.source} has the columns {listed(offered[:3])}, where {why} "
                f"{listed(wanted[:3])}; they are taken by position, unless you label them alike"
            )
            return None
        return positions_of(wanted, offered, self.source, why)

    def check_readable(
        self, kinds: Sequence[Kind], categorical: Any = (), with_gaps: Sequence[int] = ()
    ) -> None:
        """Refuse, at once, all columns that are neither numbers nor among the `categorical`."""
        others = unreadable(kinds, categorical)
        if not others:
            return
        labels = [str(label) for label in self.names or self.places or range(self.width)]
        kind, first = kinds[others[0]], labels[others[0]]
        if self.file:
            dropped = shlex.quote(",".join(labels[i] for i in others[:_MOST_NAMED]))
            remedy = f"leave it out with --drop {dropped}, or choose columns with --columns"
            prepare, encode = "--prepare", "--categorical auto"
        else:
            remedy = "drop it, or convert it to a numeric dtype"
            prepare, encode = "prepare=True", 'categorical="auto"'
        if kind.what == TEXT:
            remedy = f"fit the rule with {encode} to make a column of each value, or {remedy}"
        remedy = f"fit the rule with {prepare} to take the table as it is, or {remedy}"
        if kind.what.startswith("complex"):
            remedy = "pass its real and imaginary parts as separate columns"
        faults = defaultdict(list)
        for i in others[1:]:
            faults[kinds[i].what].append(labels[i])
        faults |= {"gaps": [labels[i] for i in with_gaps]} if with_gaps else {}
        more = "".join(
            f"; {what} in {listed(names, MOST_FAULTS)}" for what, names in faults.items()
        )
        raise SrffError(
            f"{self.file + ', ' if self.file else ''}"
            f"column {quoted(first) if self.names else first} holds {kind.what}"
            f"{f' ({kind.detail})' if kind.detail else ''}, not numbers"
            f"{more.replace('; ', '; there are also ', 1)}; {remedy}"
        )


def unreadable(kinds: Sequence[Kind], categorical: Any = ()) -> list[int]:
    readable = NUMBER, VECTOR, UNKNOWN
    return [i for i, kind in enumerate(kinds) if kind.what not in readable and i not in categorical]
