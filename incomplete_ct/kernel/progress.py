"""Progress bars that cost nothing until the work has taken a while.

A thread draws them, so that a bar also appears over one long step that cannot report its progress.
"""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

Tick = Callable[[int], None]

# The seconds before a bar appears, and between two drawings of it.
_DELAY, _PAUSE = 2.0, 0.1


def silent(steps: int) -> None:
    """Ignore the steps; this is the `Tick` when there is no progress bar."""


def is_watched() -> bool:
    """Tell whether the output goes to a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@dataclass(eq=False)
class _Stage:
    """A part of some work, with the steps that it has done and perhaps their total."""

    label: str
    total: int | None
    done: int = 0
    started: float = field(default_factory=time.monotonic)

    def tick(self, steps: int) -> None:
        self.done += steps

    def new_bar(self) -> Any:
        from tqdm.auto import tqdm

        layout = "{desc}: {elapsed}" if self.total is None else None
        bar = tqdm(desc=self.label, total=self.total, leave=False, bar_format=layout)
        if not bar.disable:
            bar.start_t -= time.monotonic() - self.started
        return bar


@dataclass(eq=False)
class _Work:
    """One call of the user's, with its nested stages. None stands for a stage that hides bars."""

    due: float
    stages: list[_Stage | None] = field(default_factory=list)
    shown: _Stage | None = None
    bar: Any = None

    def draw(self) -> None:
        """Show the outermost stage that counts its steps, or else the innermost."""
        if time.monotonic() < self.due:
            return
        decisive = (stage for stage in self.stages if stage is None or stage.total is not None)
        wanted = next(decisive, self.stages[-1])
        if wanted is not self.shown:
            self.close()
            self.shown, self.bar = wanted, wanted and wanted.new_bar()
        if wanted is not None:
            self.bar.n = wanted.done
            self.bar.refresh()

    def close(self) -> None:
        if self.shown is not None:
            self.bar.n = self.shown.done
            self.bar.refresh()
            self.bar.close()
        self.shown = self.bar = None


class _Painter:
    """The thread that draws the bars. It runs only while there is work."""

    def __init__(self) -> None:
        self.lock, self.running = threading.RLock(), False
        self.works: set[_Work] = set()

    def push(self, work: _Work, stage: _Stage | None) -> None:
        with self.lock:
            work.stages.append(stage)
            self.works.add(work)
            if stage is None:  # it may be about to draw a bar of its own
                work.draw()
            if not self.running:
                with suppress(RuntimeError):  # a browser's Python has no threads
                    threading.Thread(target=self._paint, daemon=True).start()
                self.running = True

    def pop(self, work: _Work) -> None:
        with self.lock:
            if work.stages.pop() is work.shown:
                work.close()
            if not work.stages:
                self.works.discard(work)

    def _paint(self) -> None:
        while True:
            time.sleep(_PAUSE)
            with self.lock:
                if not self.works:
                    self.running = False
                    return
                for work in self.works:
                    work.draw()


_painter = _Painter()
_current: ContextVar[_Work | None] = ContextVar("work", default=None)
if hasattr(os, "register_at_fork"):  # a child has no thread, and may have inherited a held lock
    os.register_at_fork(after_in_child=lambda: _Painter.__init__(_painter))


@contextmanager
def _staged(stage: _Stage | None) -> Iterator[None]:
    work = _current.get()
    if work is None or not work.stages:
        work = _Work(time.monotonic() + _DELAY)
    token = _current.set(work)
    _painter.push(work, stage)
    try:
        yield
    finally:
        _painter.pop(work)
        _current.reset(token)


@contextmanager
def progress_bar(progress: bool | None, label: str, total: int | None = None) -> Iterator[Tick]:
    """Yield a function that advances a progress bar by some steps.

    With `progress` None, the bar appears two seconds into the user's call, on a terminal or in a
    notebook only. True shows it at once. True and False both hide the bars of the work inside.
    """
    if progress:
        from tqdm.auto import tqdm

        with _staged(None), tqdm(desc=label, total=total) as bar:
            yield bar.update
    elif is_watched():
        stage = _Stage(label, total) if progress is None else None
        with _staged(stage):
            yield silent if stage is None else stage.tick
    else:
        yield silent
