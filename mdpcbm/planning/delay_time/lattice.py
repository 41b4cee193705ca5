"""The exact states of the delay-time model when the reading law has no floor.

With q = shape * decay and Z the sum of ``(reading / rise) ** shape * exp(-q t)`` over i readings, the delay D has a
posterior proportional to ``f(D) exp(i q D - Z exp(q D))``. The state is (i, log Z), and Z only rises. The chance of
surviving to the next reading with a Z past Z' is ``T(Z') / H(Z)``, where H is the posterior's normalising constant and
T the part of it beyond that reading. So a row factors, and a pass over a stage takes time in proportion to its size.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
from numba import njit

from mdpcbm.common import memory
from mdpcbm.common.arrays import Floats, Ints
from mdpcbm.planning.delay_time.stages import Stages
from mdpcbm.policies.delay_time.planned import LifeLimits, Outlook
from mdpcbm.policies.delay_time.timed import delay_time
from mdpcbm.problem import Problem
from mdpcbm.processes.delay_time import DelayTime, FloatingScaleWeibull
from mdpcbm.processes.delay_time.lives import prior_logpdf, resolve, runs

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# No grid is refined past this many states, which take some ten seconds.
MOST_STATES = 400_000
# The last stages are there only so that their forced replacement does not bear on the others.
_SPARE = 2
# Z is a sum of i standard exponentials times exp(-q D). It is this rarely exp(-_BELOW) times as small, or _ABOVE more.
_BELOW, _ABOVE = 12.0, 25.0
_WIDEST = 2.0


def has_statistic(problem: Problem) -> bool:
    law = problem.process.reading if isinstance(problem.process, DelayTime) else None
    return type(law) is FloatingScaleWeibull and not law.floor and problem.failure_shows


class Layout:
    """The ages of the stages, and the range of log Z at each."""

    def __init__(self, problem: Problem, interval: float) -> None:
        self.process = process = delay_time(problem, "An exact plan")
        assert isinstance(process.reading, FloatingScaleWeibull)
        self.steepness, horizon = process.reading.shape * process.reading.decay, problem._lifetime.horizon
        last = min(problem._retirement, float(process.delay.isf(0.0)), horizon + 2 * (_SPARE + 1) * interval)
        natural = math.ceil(horizon / interval) + _SPARE
        count = min(natural, math.ceil(last / interval * (1 - 1e-9)))
        if count > 1e5:
            raise memory.TooLarge(f"An interval of {interval:g} means {count:,} readings in a life. Use a longer one.")
        self.reported, self.ages = count - _SPARE * (count == natural), interval * np.arange(count)
        readings = np.arange(count)
        tops = np.log(readings + _ABOVE + 8 * np.sqrt(readings)) - self.steepness * self.ages
        tops = np.maximum.accumulate(tops[::-1])[::-1]
        self._statistic = np.linspace(min(-self.steepness * horizon, tops[-1]) - _BELOW, tops[0], 4097)
        # A reading moves log Z by about 1 / i. Low values stand for long delays, and cells widen as those grow rare.
        cell = min(0.3, 2 * interval / min(process.typical_life(None), problem._retirement))
        rarity = process.delay.logsf((-3 - self._statistic[1:]) / self.steepness)
        counted = np.diff(self._statistic) * (np.exp(rarity / 3) / cell + 1 / min(_WIDEST, 16 * cell))
        self._places = np.append(0, counted.cumsum() / counted.sum())
        self._shares = np.interp(tops, self._statistic, self._places)
        # Three grids are needed to extrapolate. Somewhat coarse ones, which own up to their error, beat none.
        wanted, room = counted.sum(), (MOST_STATES - 2 * count) / (4 * self._shares.sum())
        self.first_cells, self.fits = 8 * max(1, int(min(wanted + 8, room) / 8)), room >= wanted / 4

    def nodes(self, cells: int) -> Floats:
        return np.interp(np.linspace(0, 1, cells + 1), self._places, self._statistic)

    def sizes(self, cells: int) -> Ints:
        return 1 + np.ceil(cells * np.minimum(self._shares, 1)).astype(np.int64)


@njit(cache=True, nogil=True)
def _accumulate(terms: Floats, ratios: Floats) -> Floats:
    """``total[k] = terms[k] + ratios[k - 1] * total[k - 1]``"""
    total = terms.copy()
    for k in range(1, total.size):
        total[k] += ratios[k - 1] * total[k - 1]
    return total


class Lattice(Stages):
    """Each cell's probability is shared between its ends so that the mean of Z is kept."""

    close = 1e-10

    def __init__(self, problem: Problem, interval: float, cells: int) -> None:
        self.problem, self.interval, self.cells, self.layout = problem, interval, cells, Layout(problem, interval)
        sizes = self.layout.sizes(cells)
        memory.require(1500.0 * sizes.sum(), f"A grid of {sizes.sum():,} states", "Use fewer cells")
        self.statistic = self.layout.nodes(cells)
        self.outlooks = [self._outlook(stage, size) for stage, size in enumerate(sizes)]
        # By stage: H at each node over H at the one below, and the mean of T over each cell, over H at its foot.
        self._ratios, self._passing = [], []
        for outlook in self.outlooks:
            ratios = np.exp(np.minimum(np.diff(np.maximum(outlook.lives.log_evidence, -1e300)), 0))
            foot = outlook.alive[:-1]
            fall = np.clip(ratios * outlook.alive[1:] / np.maximum(foot, 1e-300), 1e-300, 1 - 1e-12)
            self._ratios.append(ratios)
            self._passing.append(np.append(foot * (fall - 1) / np.log(fall), 0.0))

    def _outlook(self, stage: int, size: int) -> Outlook:
        age, steepness, delay = self.layout.ages[stage], self.layout.steepness, self.layout.process.delay
        logs, ages = self.statistic[:size] + steepness * age, np.full(size, age)

        def log_density(states: Ints, lows: Floats, widths: Floats) -> Floats:
            bounds, lives = runs(lows, widths)
            shared, counts = prior_logpdf(delay, age, lives) + stage * steepness * lives, np.diff(bounds)
            exponents = np.clip(logs[states, None] + np.repeat(steepness * lives, counts, axis=0), -300, 600)
            return np.repeat(shared, counts, axis=0) - np.exp(exponents)

        return Outlook(self.problem, self.interval, resolve(log_density, delay, ages, self.interval), ages)

    def expect(self, stage: int, values: Floats) -> Floats:
        alive = self.outlooks[stage].alive
        values = np.append(values, np.full(alive.size + 1 - values.size, values[-1]))
        terms = np.diff(values) * self._passing[stage]
        return alive * values[:-1] + _accumulate(terms[::-1].copy(), self._ratios[stage][::-1].copy())[::-1]

    def push(self, stage: int, mass: Floats) -> Floats:
        passing = _accumulate(mass, self._ratios[stage]) * self._passing[stage]
        arrived, size = mass * self.outlooks[stage].alive - np.diff(passing, prepend=0.0), self._size(stage + 1)
        return np.append(arrived[: size - 1], arrived[size - 1 :].sum())

    def _size(self, stage: int) -> int:
        return self.outlooks[stage].alive.size

    def to_csr(self, stage: int) -> "csr_array":
        """The very weights of `expect`, but for tails below 1e-14."""
        from scipy.sparse import csr_array

        size, following = self._size(stage), self._size(stage + 1)
        rows, reach = np.arange(size), np.ones(size)
        arriving, nodes, entries = self.outlooks[stage].alive, np.arange(size), []
        while rows.size:
            passing = reach * self._passing[stage][nodes]
            on = passing > 1e-14
            entries.append((np.maximum(arriving - passing * on, 0), rows, np.minimum(nodes, following - 1)))
            rows, nodes, arriving = rows[on], nodes[on] + 1, passing[on]
            reach = reach[on] * self._ratios[stage][nodes - 1]
        weights, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return csr_array((weights, (rows, columns)), shape=(size, following))

    def shares(self, stage: int, margins: Floats) -> Floats:
        """A node stands for the states within a cell of it, with triangular weight. A new unit has just one."""
        shares, (changes, cuts) = (margins > 0).astype(float), _changes(margins)
        if stage:
            rises = np.diff(shares)[changes]
            shares[changes] += rises * (1 - cuts) ** 2 / 2
            shares[changes + 1] -= rises * cuts**2 / 2
        return shares

    def limits(self, stage: int, margins: Floats) -> LifeLimits:
        """A stage's decisions in terms of the mean residual life, which falls as Z rises."""
        if not stage:
            return LifeLimits((), bool(margins[0] > 0))
        means, (changes, cuts) = self.outlooks[stage].lives.moments()[0], _changes(margins)
        lives = means[changes] + cuts * np.diff(means)[changes]
        return LifeLimits(tuple(sorted(lives.tolist())), bool(margins[0] > 0))


def _changes(margins: Floats) -> tuple[Ints, Floats]:
    """The cells in which the decision changes, and how far into each."""
    changes = np.flatnonzero(np.diff(margins > 0))
    return changes, margins[changes] / (margins[changes] - margins[changes + 1])
