"""One line that says how a long call is getting on, in a terminal, a log or a notebook.

A call only sets the fields of its `Task`. A thread draws them, so that the line keeps moving
while the call waits for XLA or for a slow read. No widget is involved.
"""

import contextlib
import contextvars
import importlib
import os
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

_QUIET_SECONDS = 2.0  # the line appears after this long
_TICK = 0.2
_LOG_SECONDS = 2.0  # between updates that nobody watches
_COLUMNS = 78

_current: "contextvars.ContextVar[Task | None]" = contextvars.ContextVar("task", default=None)


def _in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


class _Line:
    """A line that can be rewritten, and is erased at the end."""

    def __init__(self) -> None:
        self._stream, self._notebook = sys.stderr, _in_notebook()
        self.live = self._notebook or getattr(self._stream, "isatty", bool)()
        self.ascii = "utf" not in str(getattr(self._stream, "encoding", "")).lower()
        self._text = ""
        self._output: Any = None

    def show(self, text: str) -> None:
        if text == self._text:
            return
        if not self._notebook:
            print("\r" + text.ljust(len(self._text)), end="" if text else "\r", file=self._stream)
            self._stream.flush()
        elif self._output is None:
            display = importlib.import_module("IPython.display").display
            self._output = display({"text/plain": text}, raw=True, display_id=True)
        else:
            self._output.update({"text/plain": text}, raw=True)
        self._text = text


class Task:
    """The state of one call."""

    def __init__(self, title: str) -> None:
        self.title = title
        self.stage: tuple[str, float | None] = "", None  # and the share of it that is done
        self.series: tuple[int, int] | None = None  # how many are done, of how many
        self.compiling = False
        self._context = contextvars.copy_context()  # it tells a notebook which cell is meant
        self._start = self._seen = time.monotonic()
        self._waited, self._due = 0.0, _QUIET_SECONDS
        self._line: _Line | None = None
        self._open, self._turn = True, threading.Lock()

    def _text(self, ascii: bool) -> str:
        stage, share = ("compiling", None) if self.compiling else self.stage
        seconds, clock = time.monotonic() - self._start, "{elapsed}"
        if self.series is not None:
            done, total = self.series
            stage = f"{done:,} of {total:,} series" + f", {stage}" * bool(stage)
            share, clock = done / total, clock + "<{remaining}" * (done > 0)
        form = "{desc} " + "{percentage:3.0f}%|{bar}| " * (share is not None) + f"[{clock}]"
        words = f"{self.title}: {stage or 'working'}"
        return tqdm.format_meter(share or 0, 1, seconds, _COLUMNS, words, ascii, bar_format=form)

    def draw(self) -> None:
        """Update the line. A log gets none for compiling alone, which every first call does."""
        with self._turn, contextlib.suppress(OSError, ValueError):  # stderr may have been closed
            if not self._open or sys.stderr is None:
                return
            line = self._line = self._line or _Line()
            before, self._seen = self._seen, time.monotonic()
            self._waited += (self._seen - before) * (line.live or not self.compiling)
            if self._waited >= self._due:
                self._due = self._waited + _LOG_SECONDS * (not line.live)
                self._context.run(line.show, self._text(line.ascii))

    def close(self) -> None:
        """Erase the line for good."""
        with self._turn, contextlib.suppress(OSError, ValueError):
            self._open = False
            if self._line is not None:
                self._line.show("")


class _Watcher:
    """Draws the open tasks. Its thread ends when there are none."""

    def __init__(self) -> None:
        self.tasks: set[Task] = set()
        self._running, self._lock = False, threading.Lock()

    def add(self, task: Task) -> None:
        with self._lock:
            self.tasks.add(task)
            if not self._running:
                threading.Thread(target=self._watch, name="dcdp progress", daemon=True).start()
                self._running = True

    def _watch(self) -> None:
        while True:
            time.sleep(_TICK)
            with self._lock:
                tasks = self.tasks.copy()
                self._running = bool(tasks)
            if not tasks:
                return
            for task in tasks:
                task.draw()


_watcher = _Watcher()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _Watcher.__init__(_watcher))


@contextlib.contextmanager
def watched(title: str, show: Any) -> Iterator[Task]:
    """Show the progress of this block if it takes long. An enclosing block keeps its own line."""
    if (outer := _current.get()) is not None:
        yield outer
        return
    task = Task(title)
    token = _current.set(task)
    try:
        if show:
            _watcher.add(task)
        yield task
    finally:
        _watcher.tasks.discard(task)
        task.close()
        _current.reset(token)


def is_shown() -> bool:
    """Whether the caller of the running call wants its progress."""
    return _current.get() in _watcher.tasks


def report(stage: str, share: float | None = None) -> None:
    """Say what the running call is doing, and how much of that is done."""
    if (task := _current.get()) is not None:
        task.stage = stage, share


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """A block in which the running call waits for a program."""
    task = _current.get() or Task("")
    before, task.compiling = task.compiling, True
    try:
        yield
    finally:
        task.compiling = before
