"""Errors that end a command with a line of text instead of a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager


class UsageError(Exception):
    """A wrong setting or file, found before work starts."""


class FailedFramesError(Exception):
    """The run finished, but a method failed on some frames, or they do not fit their model."""


@contextmanager
def checking() -> Iterator[None]:
    """Turn the library's complaints about its input into a `UsageError`."""
    try:
        yield
    except (ValueError, TypeError, FileNotFoundError) as error:
        raise UsageError(str(error)) from None
