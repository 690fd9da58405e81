"""The one form of a copied column, whatever it came from and wherever it goes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xxhash

# In place of a NumPy dtype: text, and any other Arrow type as JSON text.
STRING, JSON = "string", "json"


@dataclass(frozen=True)
class KeptColumn:
    """`arrow` is the column's Arrow type, as text, where `dtype` alone would not give it back."""

    name: str
    dtype: str
    arrow: str | None = None

    @property
    def is_text(self) -> bool:
        return self.dtype in (STRING, JSON)

    @property
    def blank(self) -> Any:
        """What a gap holds, for readers that ignore the marks: no ordinary value if possible."""
        if self.is_text:
            return ""
        dtype = np.dtype(self.dtype)
        if dtype.kind in "iu":
            return np.iinfo(dtype).min if dtype.kind == "i" else np.iinfo(dtype).max
        return np.array({"b": False, "f": np.nan}.get(dtype.kind, "NaT"), dtype)[()]


@dataclass(frozen=True, eq=False)
class Copy:
    """Some rows of a kept column. `values` has the column's blank wherever `gaps` is set."""

    column: KeptColumn
    values: np.ndarray
    gaps: np.ndarray

    def __getitem__(self, rows: Any) -> "Copy":
        return replace(self, values=self.values[rows], gaps=self.gaps[rows])

    def __len__(self) -> int:
        return len(self.values)


def numpy_dtype(column: KeptColumn, has_gaps: bool) -> np.dtype:
    """Of what `copier.as_numpy` gives."""
    is_objects = column.is_text or (has_gaps and np.dtype(column.dtype).kind not in "fMm")
    return np.dtype(object if is_objects else column.dtype)


def joined_copies(pieces: Sequence[Sequence[Copy]]) -> list[Copy]:
    """Each piece has some rows of every column."""
    return [
        Copy(
            parts[0].column,
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.gaps for part in parts]),
        )
        for parts in zip(*pieces, strict=True)
    ]


def digest_copies(copies: Sequence[Copy]) -> str:
    """Empty if there are none."""
    digest = xxhash.xxh3_64()
    for copy in copies:
        digest.update(copy.gaps.tobytes())
        if copy.column.is_text:
            texts = copy.values.tolist()
            digest.update(np.fromiter(map(len, texts), "<i8", len(texts)).tobytes())
            digest.update("".join(texts).encode(errors="surrogatepass"))
        else:
            digest.update(copy.values.astype(copy.values.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest() if copies else ""
