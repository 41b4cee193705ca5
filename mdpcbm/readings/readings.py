"""Wear readings of one or many units, as flat arrays."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdpcbm.common.arrays import Floats, Ints


class Increments(NamedTuple):
    """Each pair of successive readings of one unit: the terms of a likelihood. Sorted by unit, then age."""

    unit: Ints
    age_before: Floats
    age_after: Floats
    level_before: Floats
    level_after: Floats


@dataclass(frozen=True, eq=False)
class Readings:
    """Levels by unit and age, on the user's own scales. Build it with `read_readings`.

    Attributes
    ----------
    names : tuple of str
        Each unit's name, exactly as written.
    unit, times, levels : arrays
        One entry for each reading, sorted by unit and then by age; `unit` indexes `names`.
    start : float or None
        The level of every unit at age 0. It counts as a reading there for a unit that has none.
        None: each path is taken from its own first reading.
    falling : bool
        Whether wear is a fall in level.
    time_label, level_label : str
        What the source calls the two quantities.
    summary : str
        One line that says what was understood.
    notes : tuple of str
        Anything else that the user should be told.
    """

    names: tuple[str, ...]
    unit: Ints
    times: Floats
    levels: Floats
    _: KW_ONLY
    start: float | None = None
    falling: bool = False
    time_label: str = "time"
    level_label: str = "level"
    summary: str = ""
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def first(self) -> Ints:
        """The position of each unit's first reading."""
        return np.flatnonzero(np.diff(self.unit, prepend=-1))

    @cached_property
    def last(self) -> Ints:
        """The position of each unit's last reading."""
        return np.append(self.first[1:], len(self)) - 1

    @cached_property
    def increments(self) -> Increments:
        age, level = np.roll(self.times, 1), np.roll(self.levels, 1)
        age[self.first], level[self.first] = 0.0, np.nan if self.start is None else self.start
        counted = ~np.isnan(level) & (self.times > age)
        return Increments(self.unit[counted], age[counted], self.times[counted], level[counted], self.levels[counted])
