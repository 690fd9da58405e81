"""Blocks kept in memory after their first reading, for a command that reads its input again."""

import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from srff_dask.inputs.parts import Part

# Room for the inputs whose parsing is a large share of a short run. Larger ones are read again.
_MOST_BYTES = 2**28


def remembering(parts: Sequence[Part]) -> list[Part]:
    """Only the parts that decode columns are worth it. Workers get readers that keep nothing."""
    memory = _Memory()
    return [
        replace(part, select=partial(_select, part.select, memory, number)) if part.select else part
        for number, part in enumerate(parts)
    ]


class _Memory:
    """The first blocks that fit. Evicting them would, in a pass over all, never give a hit."""

    def __init__(self) -> None:
        self._blocks: dict[Hashable, Any] = {}
        self._room, self._lock = _MOST_BYTES, threading.Lock()

    def get(self, key: Hashable, read: Callable[[], Any]) -> Any:
        if (block := self._blocks.get(key)) is None:
            block = read()
            size = sum(array.nbytes for array in getattr(block, "arrays", [block]))
            with self._lock:
                if size <= self._room:
                    self._blocks[key], self._room = block, self._room - size
        return block


def _select(select: Callable[..., Any], memory: _Memory, number: int, *choice: Any) -> "_Reader":
    return _Reader(select(*choice), memory, (number, *choice))


@dataclass(frozen=True)
class _Reader:
    read: Callable[..., Any]
    memory: _Memory
    key: Hashable

    def __call__(self, *span: Any) -> Any:
        return self.memory.get((self.key, span), partial(self.read, *span))

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (self.read,)
