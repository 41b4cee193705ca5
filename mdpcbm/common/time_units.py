"""Units of time in the names of columns."""

import re

_UNITS = ("second", "minute", "hour", "day", "week", "month", "year", "cycle", "mile", "revolution")
_SHORT = {"h": "hour", "hr": "hour", "hrs": "hour", "min": "minute", "sec": "second", "yr": "year"}
_FILLERS = ("age", "time", "in", "of", "elapsed", "operating", "running", "service")


def time_unit(label: str) -> str | None:
    """The unit that a column's name states, such as "hour" for "Age (hours)"; None for "Thousands of hours"."""
    words = [word for word in re.findall(r"[^\W_]+", label.lower()) if word not in _FILLERS]
    unit = _SHORT.get(words[0], words[0].removesuffix("s")) if len(words) == 1 else None
    return unit if unit in _UNITS else None
