"""Refuse work that would not fit in memory, before any of it is allocated."""

import os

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
