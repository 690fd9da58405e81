"""Blocks kept in memory after their first reading, for a command that reads its input again."""

import threading
import uuid
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from srff_dask.inputs.parts import Part
from srff_dask.tables.kinds import NUMBER, VECTOR

# Room for the inputs whose parsing is a large share of a short run. Larger ones are read again.
_MOST_BYTES = 2**28


def remembering(parts: Sequence[Part], read_ahead: bool) -> list[Part]:
    """The same parts. Workers get readers that keep nothing.

    With `read_ahead`, a thread parses all columns until the caller asks for any. Arrow needs no
    GIL, so that happens while the caller imports Dask and numba.
    """
    memory = _Memory()
    if read_ahead and all(kind.what in (NUMBER, VECTOR) for kind in parts[0].column_kinds):
        threading.Thread(target=_read_ahead, args=(parts, memory), name="srff-read-ahead").start()
    return [replace(p, select=partial(_select, p, i, memory)) for i, p in enumerate(parts)]


class _Memory:
    """The first blocks that fit. Evicting them would, in a pass over all, never give a hit."""

    def __init__(self) -> None:
        self.token, self.wants_more = uuid.uuid4().hex, True
        self._blocks: dict[Hashable, Any] = {}
        self._reading: dict[Hashable, Any] = defaultdict(threading.Lock)
        self._room, self._lock = _MOST_BYTES, threading.Lock()

    def get(self, key: Hashable, read: Callable[[], Any]) -> Any:
        with self._lock:
            reading = self._reading[key]
        with reading:
            if key in self._blocks:
                return self._blocks[key]
            block = read()
            size = sum(array.nbytes for array in getattr(block, "arrays", [block]))
            with self._lock:
                if size <= self._room:
                    self._blocks[key], self._room = block, self._room - size
                else:
                    self.wants_more = False
            return block


def _read_ahead(parts: Sequence[Part], memory: _Memory) -> None:
    with suppress(Exception):  # a fault is met again by whoever needs that block
        for number, part in enumerate(parts):
            reader = _select(part, number, memory, tuple(range(part.n_columns)), frozenset())
            for span in part.spans:
                if not (memory.wants_more and threading.main_thread().is_alive()):
                    return
                memory.get((reader.key, span), partial(reader.read, *span))


def _select(part: Part, number: int, memory: _Memory, *choice: Any) -> "_Reader":
    return _Reader(part.reader(*choice), memory, (number, *choice))


@dataclass(frozen=True)
class _Reader:
    read: Callable[..., Any]
    memory: _Memory
    key: Hashable

    def __call__(self, *span: Any) -> Any:
        self.memory.wants_more = False
        return self.memory.get((self.key, span), partial(self.read, *span))

    def __dask_tokenize__(self) -> tuple[str, Hashable]:
        return self.memory.token, repr(self.key)

    def __reduce__(self) -> tuple[Any, ...]:
        self.memory.wants_more = False
        return partial, (self.read,)
