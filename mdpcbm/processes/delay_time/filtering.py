"""The filter: from each unit's readings since the onset to the law of its residual life."""

from typing import Any

import numpy as np

from mdpcbm.common.arrays import Floats, Ints
from mdpcbm.common.batch import Batch
from mdpcbm.processes.ages import AgeLaw
from mdpcbm.processes.delay_time.chebyshev import NODES
from mdpcbm.processes.delay_time.lives import Lives, prior_logpdf, resolve, runs
from mdpcbm.processes.delay_time.reading_laws import ReadingLaw
from mdpcbm.readings import Readings

# This many units with the same reading times are worth a pass of their own, which shares the work on the lives.
_WORTH_SHARING = 64
_AT_ONCE, _TERMS_AT_ONCE = 4096, 4096


class Histories(Batch):
    """What is known of units: ``age``, ``level``, and the first ``count`` columns of ``times`` and ``levels``.

    With a floor, no statistic of fixed size is sufficient, so the readings themselves are kept.
    """

    @classmethod
    def empty(cls, n: int, width: int = 0) -> "Histories":
        times, levels = np.zeros((2, n, width))
        return cls(age=np.zeros(n), level=np.zeros(n), count=np.zeros(n, np.int64), times=times, levels=levels)

    @classmethod
    def of(cls, readings: Readings) -> "Histories":
        """Readings at the onset itself are left out."""
        after = np.flatnonzero(readings.times > 0)
        unit = readings.unit[after]
        count = np.bincount(unit, minlength=len(readings.names))
        known, column = cls.empty(count.size, count.max()), np.arange(unit.size) - (count.cumsum() - count)[unit]
        known.times[unit, column], known.levels[unit, column] = readings.times[after], readings.levels[after]
        return known.but(age=readings.times[readings.last], level=readings.levels[readings.last], count=count)

    def __getitem__(self, which: Any) -> "Histories":
        return Histories(**vars(super().__getitem__(which)))

    def but(self, **changes: Any) -> "Histories":
        return Histories(**{**vars(self), **changes})

    def widened(self, width: int) -> "Histories":
        """A copy with room for `width` readings, and without any filtered lives."""
        wider = Histories.empty(self.age.size, max(width, self.times.shape[1]))
        wider.times[:, : self.times.shape[1]], wider.levels[:, : self.times.shape[1]] = self.times, self.levels
        return wider.but(age=self.age.copy(), level=self.level.copy(), count=self.count.copy())

    def merged(self, which: Any, part: Batch) -> "Histories":
        if not hasattr(part, "times"):  # A policy that reads the level alone keeps no history.
            return Histories(**vars(super().merged(which, part)))
        width = part.times.shape[1]
        whole = self.widened(width)
        whole.age[which], whole.level[which], whole.count[which] = part.age, part.level, part.count
        whole.times[which, :width], whole.levels[which, :width] = part.times, part.levels
        return whole

    def extended(self, wait: Floats, reading: Floats) -> "Histories":
        longer, units, age = self.widened(self.count.max(initial=0) + 1), np.arange(self.age.size), self.age + wait
        longer.times[units, self.count], longer.levels[units, self.count] = age, reading
        return longer.but(age=age, level=reading, count=self.count + 1)


def log_joint(delay: AgeLaw, law: ReadingLaw, known: Batch, units: Ints, lives: Floats) -> Floats:
    """By [case, life]: the log density of the readings of each case's unit, and of that life after its ``age``."""
    total, counts = prior_logpdf(delay, known.age[units, None], lives), known.count[units]
    terms = np.repeat(np.arange(units.size), counts)
    columns = np.arange(terms.size) - (counts.cumsum() - counts)[terms]
    for first in range(0, terms.size, _TERMS_AT_ONCE):
        case, column = terms[first : first + _TERMS_AT_ONCE], columns[first : first + _TERMS_AT_ONCE]
        unit, starts = units[case], np.flatnonzero(np.diff(case, prepend=-1))
        since = known.age[unit] - known.times[unit, column]
        logs = law.logpdf(known.levels[unit, column][:, None], lives[case] + since[:, None])
        total[case[starts]] += np.add.reduceat(logs, starts)
    return total


def filter_lives(delay: AgeLaw, law: ReadingLaw, known: Batch) -> Lives:
    """The residual life of each unit, given its readings and that it has survived to its ``age``."""
    order = np.lexsort((known.age, known.count))
    cuts = np.flatnonzero((np.diff(known.count[order]) != 0) | (np.diff(known.age[order]) > 1e-12 * known.age.max()))
    bounds, alone, parts = np.concatenate([[0], cuts + 1, [order.size]]), np.ones(order.size, bool), []
    for index in np.flatnonzero(np.diff(bounds) >= _WORTH_SHARING):
        units = np.sort(order[bounds[index] : bounds[index + 1]])
        times, age = known.times[units, : known.count[units[0]]], known.age[units[0]]
        units = units[(np.abs(times - times[0]) <= 1e-12 * age).all(axis=1)]
        alone[units] = False
        if not times.size:
            parts.append((units, _in_step(delay, law, age, times[0], times[:1])[np.zeros(units.size, np.int64)]))
            continue
        for some in _chunks(units):
            parts.append((some, _in_step(delay, law, age, times[0], known.levels[some, : times.shape[1]])))
    parts += [(some, _one_by_one(delay, law, known[some])) for some in _chunks(np.flatnonzero(alone))]
    return Lives.joined(parts)


def _chunks(units: Ints) -> list[Ints]:
    return [units[first : first + _AT_ONCE] for first in range(0, units.size, _AT_ONCE)]


def _one_by_one(delay: AgeLaw, law: ReadingLaw, known: Batch) -> Lives:
    def log_density(units: Ints, lows: Floats, widths: Floats) -> Floats:
        return log_joint(delay, law, known, units, lows[:, None] + widths[:, None] * NODES)

    return resolve(log_density, delay, known.age)


def _in_step(delay: AgeLaw, law: ReadingLaw, age: float, times: Floats, levels: Floats) -> Lives:
    def log_density(units: Ints, lows: Floats, widths: Floats) -> Floats:
        bounds, lives = runs(lows, widths)
        priors, logs = prior_logpdf(delay, age, lives), np.empty((units.size, NODES.size))
        for first, end, life, prior in zip(bounds[:-1], bounds[1:], lives, priors, strict=True):
            joint = law.joint_logpdf(levels[units[first:end]], life + (age - times)[:, None])
            np.add(joint, prior, out=logs[first:end])
        return logs

    return resolve(log_density, delay, np.full(len(levels), age))
