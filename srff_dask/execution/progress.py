"""This module shows progress as a bar on a terminal, a line in a notebook, or lines in a log."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

# The time between log lines doubles from the first to the second, so a night's log stays short.
_LOG_INTERVAL_SECONDS = 2.0, 60.0
_NOTEBOOK_INTERVAL_SECONDS = 0.5

Advance = Callable[[float], None]

# Percentages are rounded down to multiples of this, so that their sum is exact.
_GRAIN = 2.0**-20
# A share meter stays this far below 100% until its block ends.
_HELD_BACK_PERCENT = 0.5


@contextmanager
def progress_meter(progress: bool | None, label: str, total: float, unit: str) -> Iterator[Advance]:
    """Yield `advance(amount)`. If `progress` is None, only terminals and notebooks show it."""
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    if progress is None:
        progress = on_terminal or in_notebook
    if not progress or total <= 0:
        yield lambda amount: None
    elif on_terminal:
        with _bar(label, total) as advance:
            yield advance
    elif in_notebook:
        with _rewritten_line(label, total) as advance:
            yield advance
    else:
        yield _LogLines(label, total, unit).advance


@contextmanager
def _bar(label: str, total: float) -> Iterator[Advance]:
    from rich import progress as columns
    from rich.console import Console

    with columns.Progress(
        columns.TextColumn("{task.description}", markup=False),
        columns.BarColumn(),
        columns.TaskProgressColumn(),
        columns.TimeRemainingColumn(elapsed_when_finished=True),
        console=Console(stderr=True),
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(label, total=total)
        yield lambda amount: bar.advance(task, amount)


@contextmanager
def _rewritten_line(label: str, total: float) -> Iterator[Advance]:
    """Yield `advance` for a notebook. It needs no widget, and quick work prints nothing."""
    done, is_shown, due = 0.0, False, time.monotonic() + _NOTEBOOK_INTERVAL_SECONDS

    def advance(amount: float) -> None:
        nonlocal done, is_shown, due
        done += amount
        if time.monotonic() >= due:
            is_shown, due = True, time.monotonic() + _NOTEBOOK_INTERVAL_SECONDS
            print(f"\r{label}: {min(done / total, 1):.0%}", end="", file=sys.stderr, flush=True)

    yield advance
    if is_shown:
        print(f"\r{label}: 100%", file=sys.stderr)


class _LogLines:
    """This meter prints a line at intervals that grow. With no unit, that is a percentage."""

    def __init__(self, label: str, total: float, unit: str) -> None:
        self._label, self._total, self._unit = label, total, unit
        self._done = 0.0
        self._start = self._last_line = time.monotonic()
        self._interval = _LOG_INTERVAL_SECONDS[0]

    def advance(self, amount: float) -> None:
        self._done += amount
        now = time.monotonic()
        is_last = self._done >= self._total > self._done - amount
        if not is_last and now - self._last_line < self._interval:
            return
        self._last_line, self._interval = now, min(2 * self._interval, _LOG_INTERVAL_SECONDS[1])
        done = f"{self._done / self._total:.0%}"
        if self._unit:
            done = f"{self._done:,.0f} of {self._total:,.0f} {self._unit} ({done})"
        elapsed = timedelta(seconds=round(now - self._start))
        print(f"{self._label}: {done} after {elapsed}", file=sys.stderr, flush=True)


@contextmanager
def share_meter(progress: bool | None, label: str) -> Iterator[Advance]:
    """Yield `advance(share)` for work whose steps may end early. Any thread may call it.

    The shares are fractions of 1, and the meter reaches its end only when the block does.
    """
    lock, left = threading.Lock(), 100.0
    with progress_meter(progress, label, left, unit="") as meter:

        def advance(share: float) -> None:
            nonlocal left
            with lock:
                percent = min(100 * share // _GRAIN * _GRAIN, left - _HELD_BACK_PERCENT)
                left -= percent
                meter(percent)

        yield advance
        meter(left)
