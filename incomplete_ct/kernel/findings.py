"""Findings."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from incomplete_ct.exceptions import IncompleteCTWarning

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


def warn(message: str, category: type[IncompleteCTWarning]) -> str:
    """Warn at the caller's line, and return the message for a summary's notes."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return message
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
    return message


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Put this thread's warnings in a list, and do not give them.

    ``warnings.catch_warnings`` would change the filters of every thread in the process.
    """
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)
