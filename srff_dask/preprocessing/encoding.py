"""How the columns of an input become the columns of numbers that a rule works on."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from srff_dask.errors import SrffError
from srff_dask.io.blocks import Origin
from srff_dask.io.columns import Schema, is_numbering, printable, quoted

_MOST_ROWS = 40
_LONGEST_NAME = 28


class Prepared(Protocol):
    """Fitted columns of any kind. `columns.preparation` has them, and says what each part means."""

    @property
    def used(self) -> tuple[int, ...]: ...
    @property
    def n_offered(self) -> int: ...
    @property
    def suffixes(self) -> tuple[tuple[str, ...], ...]: ...
    @property
    def texts(self) -> frozenset[int]: ...
    @property
    def indicators(self) -> np.ndarray: ...
    @property
    def needs_doubles(self) -> bool: ...
    def encode(self, block: Any, encoding: Any, dtype: np.dtype, origin: Origin) -> np.ndarray: ...
    def table(self) -> list[tuple[str, str, str]]: ...
    def to_json(self) -> dict[str, Any]: ...


@dataclass(frozen=True, eq=False)
class Encoding:
    """Each input column gives one number, a vector's numbers, or a 0 or 1 for each category.

    Attributes:
        n_inputs, columns: how many input columns there are, and their names if they have any.
        categories, vectors: by position, a column's categories, or its vectors' length.
        fills: what stands in for a gap in each encoded column, or None if gaps are refused.
        filled: the input columns that had gaps when the fills were learned.
        is_numbered: the columns were a frame's 0, 1, 2, …, which count as labels, not as names.
        preparation: makes the numbers if it is given. `categories` and `filled` then only inform.
    """

    n_inputs: int
    columns: tuple[str, ...] | None = None
    categories: Mapping[int, tuple[str, ...]] = field(default_factory=dict)
    vectors: Mapping[int, int] = field(default_factory=dict)
    fills: np.ndarray | None = field(default=None, repr=False)
    filled: tuple[str | int, ...] = ()
    is_numbered: bool = False
    preparation: Prepared | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.fills is not None:
            fills = np.array(self.fills, np.float64)
            fills.flags.writeable = False
            vars(self)["fills"] = fills
            if fills.shape != (self.dim,) or not np.isfinite(fills).all():
                raise SrffError("an encoding needs one finite fill for each of its columns")

    @staticmethod
    def plain(schema: Schema) -> "Encoding":
        """Return the encoding that takes these columns as they are."""
        return Encoding(schema.width, schema.names, is_numbered=schema.is_numbered)

    @property
    def schema(self) -> Schema:
        return Schema(self.n_inputs, self.columns, self.is_numbered)

    def positions_in(self, schema: Schema) -> list[int] | None:
        """Return where the input columns lie in a table, or None if they are all of it in order."""
        positions, prepared = schema.match(self.schema), self.preparation
        if positions is None and prepared and self.n_inputs < schema.width == prepared.n_offered:
            return list(prepared.used)
        return positions

    def for_messages(self, schema: Schema) -> "Encoding":
        """Return this encoding, with nameless columns called by the places that the user knows."""
        if self.columns or not schema.places or is_numbering(schema.places):
            return self
        return replace(self, columns=tuple(map(str, schema.places)))

    @property
    def keeps_columns(self) -> bool:
        return not (self.categories or self.vectors or self.preparation)

    @property
    def is_plain(self) -> bool:
        return self.keeps_columns and self.fills is None

    @property
    def texts(self) -> frozenset[int]:
        """The columns that a file must pass on as they are spelt."""
        return self.preparation.texts if self.preparation else frozenset(self.categories)

    @cached_property
    def widths(self) -> np.ndarray:
        """How many encoded columns each input column gives."""
        if self.preparation:
            return np.array(list(map(len, self.preparation.suffixes)), np.intp)
        widths = np.ones(self.n_inputs, np.intp)
        widths[list(self.vectors)] = list(self.vectors.values())
        widths[list(self.categories)] = list(map(len, self.categories.values()))
        return widths

    @property
    def dim(self) -> int:
        return self.n_inputs if self.keeps_columns else int(self.widths.sum())

    @property
    def origins(self) -> np.ndarray:
        """The position of the input column behind each encoded one."""
        return np.repeat(np.arange(self.n_inputs), self.widths)

    @property
    def indicators(self) -> np.ndarray:
        """Which encoded columns stand for a category, or otherwise need no scaling."""
        if self.preparation:
            return self.preparation.indicators
        return np.isin(self.origins, list(self.categories))

    @cached_property
    def names(self) -> tuple[str, ...] | None:
        """Of the encoded columns, such as "site=north" and "embedding[3]"."""
        if self.keeps_columns:
            return self.columns
        names: list[str] = []
        for position, name in enumerate(self.columns or map(str, range(self.n_inputs))):
            if self.preparation:
                names += (name + suffix for suffix in self.preparation.suffixes[position])
            elif position in self.categories:
                names += (f"{name}={category}" for category in self.categories[position])
            elif position in self.vectors:
                names += (f"{name}[{item}]" for item in range(self.vectors[position]))
            else:
                names.append(name)
        return tuple(names)

    def label(self, position: int) -> str:
        """An input column, for a message."""
        return quoted(self.columns[position]) if self.columns else str(position)

    def to_json(self) -> dict[str, Any]:
        """All but the names and the fills, which a rule's record holds in places of their own."""
        return {
            "n_inputs": self.n_inputs,
            "categories": {str(i): list(self.categories[i]) for i in sorted(self.categories)},
            "vectors": {str(i): self.vectors[i] for i in sorted(self.vectors)},
            "has_fills": self.fills is not None,
            "filled": list(self.filled),
            "is_numbered": self.is_numbered,
        } | ({"preparation": self.preparation.to_json()} if self.preparation else {})

    @staticmethod
    def from_json(
        saved: Mapping[str, Any],
        columns: Sequence[str] | None,
        fills: Any,
        preparation: Prepared | None = None,
    ) -> "Encoding":
        return Encoding(
            int(saved["n_inputs"]),
            None if columns is None else tuple(columns),
            {int(i): tuple(map(str, found)) for i, found in dict(saved["categories"]).items()},
            {int(i): int(width) for i, width in dict(saved["vectors"]).items()},
            fills,
            tuple(saved["filled"]),
            bool(saved["is_numbered"]),
            preparation,
        )

    @cached_property
    def identity(self) -> bytes:
        """All that decides the numbers."""
        saved = self.to_json()
        text = json.dumps([self.n_inputs, self.columns, saved["categories"], saved["vectors"]])
        text += json.dumps(saved["preparation"], sort_keys=True) if self.preparation else ""
        return text.encode() + (b"" if self.fills is None else self.fills.astype("<f8").tobytes())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Encoding) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity)

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self.categories, self.vectors, self.fills, self.filled, self.is_numbered
        return Encoding, (self.n_inputs, self.columns, *parts, self.preparation)


def column_table(encoding: Encoding) -> list[str]:
    """Lines of text; none for columns that were not prepared. Of many, the unusual come first."""
    if encoding.preparation is None:
        return []
    rows = encoding.preparation.table()
    counts = Counter(kind for _, kind, _ in rows)
    by_rarity = sorted(range(len(rows)), key=lambda i: (counts[rows[i][1]], ";" not in rows[i][2]))
    n_shown = len(rows) if len(rows) <= _MOST_ROWS else _MOST_ROWS // 2
    shown = [("column", "kind", "details")]
    shown += [(_short(rows[i][0]), *rows[i][1:]) for i in sorted(by_rarity[:n_shown])]
    name_width, kind_width = (max(len(row[i]) for row in shown) for i in (0, 1))
    lines = [f"  {name:{name_width}}  {kind:{kind_width}}  {done}" for name, kind, done in shown]
    if rest := Counter(rows[i][1] for i in by_rarity[n_shown:]):
        kinds = ", ".join(f"{kind} ({count:,})" for kind, count in rest.items())
        lines.append(f"  and {rest.total():,} more: {kinds}")
    return lines


def _short(name: str) -> str:
    name = printable(name)
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 3] + "..."
