"""The warning and the errors that are ours."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PACKAGE = os.path.dirname(__file__) + os.sep

# Python's warning filters belong to the whole process, so one thread that changed them would
# silence the others. A context variable belongs to one call.
_SILENCED: ContextVar[tuple[type[Warning], ...]] = ContextVar("silenced", default=())


class SpecificationWarning(UserWarning):
    """The result was computed, but something limits what it means."""


class TooLargeError(MemoryError, ValueError):
    """The computation asked for would not fit in memory."""


class NothingToTest(Exception):
    """The data leave a test no information. The message says why."""


def warn(message: str, category: type[Warning] = SpecificationWarning) -> None:
    """Warn from the first frame outside this package, so the user sees their own line."""
    if issubclass(category, _SILENCED.get()):
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def silenced() -> tuple[type[Warning], ...]:
    """The categories that ``warn`` holds back in this call. Workers must be told of them."""
    return _SILENCED.get()


@contextmanager
def silencing(categories: tuple[type[Warning], ...]) -> Iterator[None]:
    """Hold back these categories of our warnings, beside any that are held back already.

    The warnings of other libraries, such as those of the user's estimator, always go through.
    """
    token = _SILENCED.set((*_SILENCED.get(), *categories))
    try:
        yield
    finally:
        _SILENCED.reset(token)


@contextmanager
def quietly(category: type[Warning] = SpecificationWarning) -> Iterator[None]:
    """Hold back our warnings, for a step whose cautions are given elsewhere or are not the
    user's.
    """
    with silencing((category,)):
        yield
