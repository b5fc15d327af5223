"""The warning and the errors that are ours."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_PACKAGE = os.path.dirname(__file__) + os.sep


class SpecificationWarning(UserWarning):
    """The result was computed, but something limits what it means."""


class TooLargeError(MemoryError, ValueError):
    """The computation asked for would not fit in memory."""


class NothingToTest(Exception):
    """The data leave a test no information. The message says why."""


def warn(message: str, category: type[Warning] = SpecificationWarning) -> None:
    """Warn from the first frame outside this package, so the user sees their own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def quietly(category: type[Warning] = SpecificationWarning) -> Iterator[None]:
    """Hold back our warnings, for a step whose cautions are given elsewhere or are not the
    user's.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", category)
        yield
