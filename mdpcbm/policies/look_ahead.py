"""The one-step look-ahead rule, for any process: keep a unit only while the next stretch of its life pays."""

import math
from dataclasses import dataclass

import numpy as np

from mdpcbm.common import checks
from mdpcbm.common.arrays import Floats
from mdpcbm.common.batch import Batch
from mdpcbm.policies.base import Decision, Policy
from mdpcbm.problem import Problem
from mdpcbm.processes.lifetime import annuity
from mdpcbm.readings import Readings

# Panels to a usual life on which survival is tabulated, and the most and fewest to one interval.
_PER_LIFE, _MOST_PANELS, _FEWEST_PANELS, _FEWEST_TO_PLACE_A_TIME = 24, 96, 3, 32


@dataclass(frozen=True)
class LookAheadPolicy(Policy):
    """Inspect every `interval`, and replace when keeping the unit would cost more than `rate` per unit of time.

    With F the unit's chance of failing and L its mean life within u, keeping it for u and then replacing it costs
    ``G(u) = (corrective - preventive) F(u) - rate L(u)`` more than replacing it now. Where replacements are made at
    inspections, the rule replaces if G(interval) and the next inspection add up to zero or more. Where the process
    allows them at any time, it replaces unseen at the u that minimises G, unless that is the next inspection.
    Discounting, and the downtime of hidden failures, enter G as they enter the cost.

    Parameters
    ----------
    rate : float
        The rule's own cost per unit of time, which `tune` finds. With discounting, the present value times the
        discount rate.
    interval : float
    """

    rate: float
    interval: float

    kind = "look_ahead"

    def __post_init__(self) -> None:
        self._check(checks.non_negative, "rate")
        self._check(checks.positive, "interval")

    def start(self, problem: Problem, n: int) -> Batch:
        life = problem._lifetime
        reach = min(self.interval, problem._retirement)
        fewest = _FEWEST_TO_PLACE_A_TIME if problem.process.replaces_any_time else _FEWEST_PANELS
        panels = min(_MOST_PANELS, max(fewest, math.ceil(_PER_LIFE * reach / life.median)))
        horizons = np.linspace(0.0, reach, panels + 1)
        # In a tuple, since a Batch takes a bare array to run over units.
        return Batch(problem=problem, tables=(horizons, *self._prices(problem, horizons)))

    def _prices(self, problem: Problem, horizons: Floats) -> tuple[Floats, Floats]:
        """G at the horizons is ``constant + F @ slopes``."""
        costs, discount_rate = problem.costs, problem.discount_rate
        discount, clock = np.exp(-discount_rate * horizons), annuity(horizons, discount_rate)
        constant = -(self.rate + discount_rate * costs.preventive) * clock
        while_failed = self.rate + discount_rate * costs.corrective if problem.failure_shows else costs.downtime
        slopes = np.diag((costs.corrective - costs.preventive) * discount)
        slopes += while_failed * discount[:, None] * running_integral(horizons)
        if not problem.process.replaces_any_time:
            constant = constant + costs.inspection * discount
            slopes -= np.diag(costs.inspection * discount * problem.failure_shows)
        return constant, slopes

    def decide(self, known: Batch, memory: Batch, rng: np.random.Generator) -> Decision:
        problem, (horizons, constant, slopes) = memory.problem, memory.tables
        process, new = problem.process, known.age == 0
        if new.all() and not process.replaces_any_time:
            return Decision(self.interval)
        failed = 1 - process.survival_curves(known, horizons[1:], problem.failure)
        extra = constant + np.einsum("uh,hk->uk", failed, slopes[1:])
        if not process.replaces_any_time:
            # The last wait of a life may be cut short by max_age.
            place = np.clip((problem._retirement - known.age) / horizons[1], 0, horizons.size - 1)
            below, units = np.minimum(place.astype(int), horizons.size - 2), np.arange(new.size)
            at_end = extra[units, below] + (place - below) * (extra[units, below + 1] - extra[units, below])
            return Decision(self.interval, replace=(at_end >= 0) & ~new)
        best = least_along(extra) * horizons[1]
        best = np.where(new, np.maximum(best, horizons[1] / 2), best)
        early = best < horizons[-1] * (1 - 1e-9)
        return Decision(np.where(early & (best > 0), best, self.interval), replace=best == 0, inspect=~early)

    def current(self, problem: Problem, readings: Readings) -> Decision:
        """The rule has no memory, so the earlier decisions need no replay."""
        known = problem.process.known(readings)
        decision = self.decide(known, self.start(problem, known.age.size), np.random.default_rng(0))
        wait, replace, repair, inspect = (np.broadcast_to(field, known.age.shape).copy() for field in decision[:4])
        return Decision(wait, replace, repair, inspect)

    def describe(self) -> str:
        return f"look ahead at a cost rate of {self.rate:.4g}, every {self.interval:.4g}"


def running_integral(points: Floats) -> Floats:
    """``values @ matrix`` is the integral from the first of four or more even `points` to each, by local cubics."""
    panels = np.zeros((points.size, points.size))
    panels[:4, 1], panels[-4:, -1] = (9, 19, -5, 1), (1, -5, 19, 9)
    for end in range(2, points.size - 1):
        panels[end - 2 : end + 2, end] = -1, 13, 13, -1
    return np.cumsum(panels, axis=1) * (points[1] - points[0]) / 24


def least_along(values: Floats) -> Floats:
    """For each row, the position of its least value, refined by a parabola. Of equal values, the last counts."""
    last = values.shape[1] - 1
    best = last - values[:, ::-1].argmin(axis=1)
    centre = np.clip(best, 1, last - 1)
    low, middle, high = (values[np.arange(best.size), centre + shift] for shift in (-1, 0, 1))
    bend = low + high - 2 * middle
    vertex = centre + (low - high) / (2 * np.where(bend > 0, bend, 1.0))
    return np.where(bend > 0, np.clip(vertex, np.maximum(best - 1, 0), np.minimum(best + 1, last)), best)
