"""The one line that shows a long call to be alive."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from multiprocessing import parent_process
from time import monotonic
from typing import Any, TypeVar, cast

_F = TypeVar("_F", bound=Callable[..., Any])

# Unasked, the bar appears after so many seconds. It is drawn again at this interval.
_PATIENCE, _INTERVAL = 3.0, 0.25
_CELLS = 20


class _Bar:
    """Draws from a thread of its own, so its clock runs on through a long step."""

    def __init__(self, title: str, delay: float) -> None:
        self.title, self.start, self.width = title, monotonic(), 0
        #: The label, the tasks done and their number, for each loop that is under way.
        self.loops: list[list[Any]] = []
        self.finished = threading.Event()
        self.thread = threading.Thread(target=self._run, args=(delay,), daemon=True)

    def _run(self, delay: float) -> None:
        while not self.finished.wait(delay):
            label, done, total = next(iter(self.loops), ("working", 0, 0))
            count = total and f" [{'#' * (_CELLS * done // total):<{_CELLS}}] {done}/{total}"
            self.write(f"{label}{count or ''}")
            delay = _INTERVAL

    def write(self, state: str, end: str = "") -> None:
        line = f"{self.title}: {state}, {monotonic() - self.start:.0f} s"
        print(f"\r{line:<{self.width}}", end=end, file=sys.stderr, flush=True)
        self.width = len(line)


# It is set only within a call, so the steps far below need not be handed the bar.
_BAR: ContextVar[_Bar | None] = ContextVar("bar", default=None)


def _is_watched() -> bool:
    """Whether this is the main thread of a terminal or a notebook, and no worker."""
    is_main = parent_process() is None and threading.current_thread() is threading.main_thread()
    return is_main and ("ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty()))


@contextmanager
def progress(title: str, verbose: bool | int) -> Iterator[None]:
    """A bar for this call: at once if ``verbose``, never if that is negative, and otherwise in a
    terminal or a notebook after some seconds. Calls within it share it.
    """
    if _BAR.get() is not None:
        yield
        return
    token = _BAR.set(bar := _Bar(title, 0.0 if verbose > 0 else _PATIENCE))
    if shown := verbose > 0 or (verbose == 0 and _is_watched()):
        bar.thread.start()
    outcome = "stopped"
    try:
        yield
        outcome = "done"
    finally:
        _BAR.reset(token)
        bar.finished.set()
        if shown:
            bar.thread.join()
        if bar.width or verbose > 0:
            bar.write(outcome, "\n")


def with_progress(function: _F) -> _F:
    """For a function with the argument ``verbose``, or a method of an object that has it."""

    @wraps(function)
    def watched(*arguments: Any, **options: Any) -> Any:
        is_method = "." in function.__qualname__
        title = type(arguments[0]).__name__ if is_method else function.__name__
        verbose = getattr(arguments[0], "verbose", 0) if is_method else options.get("verbose", 0)
        with progress(title, verbose or 0):
            return function(*arguments, **options)

    return cast(_F, watched)


def counted(items: Iterable[Any], total: int, label: str) -> Iterator[Any]:
    """The items, which move the bar if no outer loop does."""
    loops, own = getattr(_BAR.get(), "loops", []), [label, 0, total]
    loops.append(own)
    try:
        for own[1], item in enumerate(items, 1):
            yield item
    finally:
        loops[:] = [loop for loop in loops if loop is not own]
