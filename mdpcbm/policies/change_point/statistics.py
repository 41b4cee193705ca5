"""The detectors' statistics for a group of units, updated one increment at a time."""

from abc import ABC, abstractmethod

import numpy as np
from numba import njit

from mdpcbm.common import memory
from mdpcbm.common.arrays import Floats, Ints


class Statistics(ABC):
    """Updated in place, since a unit's record can grow too long to copy at each inspection."""

    def __init__(self, units: int, modes: int) -> None:
        self._count = np.zeros(units, np.int64)

    @abstractmethod
    def observe(self, units: Ints, logs: Floats) -> tuple[Floats, Ints, Ints]:
        """Take one more increment of some units, as log densities by [unit, mode].

        Returns the statistic, the mode that it points to, and the number of increments before the likeliest change.
        """


class CusumStatistics(Statistics):
    def __init__(self, units: int, modes: int) -> None:
        super().__init__(units, modes)
        self._sum, self._change = np.zeros(units), np.zeros(units, np.int64)

    def observe(self, units: Ints, logs: Floats) -> tuple[Floats, Ints, Ints]:
        before = self._sum[units]
        self._change[units] = change = np.where(before > 0, self._change[units], self._count[units])
        self._sum[units] = after = np.maximum(before, 0) + logs[:, 1] - logs[:, 0]
        self._count[units] += 1
        return after, np.ones(units.size, np.int64), change


class IsolationStatistics(Statistics):
    """There is no recursion for several modes, so each candidate change keeps its log likelihood ratios."""

    def __init__(self, units: int, modes: int) -> None:
        super().__init__(units, modes)
        self._sums = np.empty((units, 16, modes - 1))

    def observe(self, units: Ints, logs: Floats) -> tuple[Floats, Ints, Ints]:
        if units.size and self._count[units].max() == (held := self._sums.shape[1]):
            what = f"The isolation detector's record of {2 * held:,} inspections"
            memory.require(8.0 * self._sums.nbytes, what, "Use a longer interval or fewer cycles")
            self._sums = np.concatenate([self._sums, np.empty_like(self._sums)], axis=1)
        return _isolate(self._sums, self._count, units, np.ascontiguousarray(logs))


@njit(cache=True, nogil=True)
def _isolate(sums: Floats, count: Ints, units: Ints, logs: Floats) -> tuple[Floats, Ints, Ints]:
    statistic = np.full(units.size, -np.inf)
    mode, change = np.ones(units.size, np.int64), np.zeros(units.size, np.int64)
    for i, unit in enumerate(units):
        sums[unit, count[unit]] = 0.0
        count[unit] += 1
        for start in range(count[unit]):
            # The best after-mode's least lead is over the next best, or over mode 0, whose ratio is zero.
            best, rival, leader = -np.inf, 0.0, 0
            for after in range(sums.shape[2]):
                total = sums[unit, start, after] + logs[i, after + 1] - logs[i, 0]
                sums[unit, start, after] = total
                rival = max(rival, min(best, total))
                if total > best:
                    best, leader = total, after + 1
            if best - rival >= statistic[i]:
                statistic[i], mode[i], change[i] = best - rival, leader, start
    return statistic, mode, change
