"""The short table that says what was done to each column."""

from collections import Counter

from srff_dask.tables.encoding import Encoding
from srff_dask.tables.labels import printable

_MOST_ROWS = 40
_LONGEST_NAME = 28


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
