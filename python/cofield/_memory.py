"""Refuses work that cannot fit in memory before any of it is allocated."""

import contextlib
import math
import os
from pathlib import Path


class TooLargeError(ValueError, MemoryError):
    """A problem is too large for this machine's memory."""


def memory_limit() -> float:
    """The bytes this process may use: the least of the machine's, its container's and its own limit."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits += [soft for soft in [resource.getrlimit(resource.RLIMIT_AS)[0]] if soft > 0]
    return min(limits)


def require_memory(size: float, what: str, advice: str) -> None:
    if size > 1e8 and size > (limit := memory_limit()):
        raise TooLargeError(
            f"{what} needs {size / 1e9:,.1f} GB but there are {limit / 1e9:,.1f} GB; {advice}"
        )
