"""Refuse work that would not fit in memory, before any of it is allocated."""

import os
from functools import cache

import numpy as np

_DEFAULT_GB = 4.0


class TooLarge(ValueError):
    """A grid or tensor past the memory limit."""


def limit() -> float:
    """Bytes that one grid or tensor may take."""
    setting = os.environ.get("MDPCBM_MEMORY_GB", _DEFAULT_GB)
    try:
        return float(setting) * 1e9
    except ValueError:
        raise ValueError(f"MDPCBM_MEMORY_GB must be a number of gigabytes, got {setting!r}.") from None


def require(size: float, what: str, remedy: str) -> None:
    if size > limit():
        raise TooLarge(
            f"{what} would take about {size / 1e9:,.3g} GB, and the limit is {limit() / 1e9:g} GB. "
            f"{remedy}, or raise the limit with the variable MDPCBM_MEMORY_GB."
        )


@cache
def keep_freed_pages() -> None:
    """Spare a small solve the page faults that would take a fifth of its time.

    glibc hands freed memory back to the system until it has once freed a large block; then it keeps twice that much.
    The block is never touched, so this costs nothing with any other allocator.
    """
    np.empty(24 << 20, np.uint8)
