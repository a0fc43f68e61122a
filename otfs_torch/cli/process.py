"""Settings of the process that runs a command."""

import ctypes
from contextlib import suppress


def keep_freed_memory() -> None:
    """Ask glibc to reuse large blocks. Mapping each anew costs more than the arithmetic on it."""
    with suppress(OSError, AttributeError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(-3, 32 * 2**20)  # M_MMAP_THRESHOLD
        mallopt(-1, 512 * 2**20)  # M_TRIM_THRESHOLD
