"""A near-optimal plan where no statistic is sufficient: the worth of going on is regressed on simulated units."""

import numpy as np

from mdpcbm.common import memory, progress
from mdpcbm.common.arrays import Floats, Ints
from mdpcbm.planning.delay_time.stages import Stages
from mdpcbm.planning.plan import Plan
from mdpcbm.planning.simulated import simulated_plan
from mdpcbm.policies.delay_time.planned import TERMS_BY_DEGREE, NearOptimalPolicy, Outlook, Regression
from mdpcbm.policies.delay_time.timed import delay_time
from mdpcbm.problem import Problem
from mdpcbm.simulation import CYCLES, Cycle, Performance

# Readings to simulate for the regression, and for the price; and the most that one life may have.
_TRAINING, _PRICING, _MOST_READINGS = 150_000, 800_000, 500
_UNITS_PER_TERM, _FEWEST, _RIDGE = 20, 80, 1e-9
# This seed is no simulation's, so that a plan is never priced on the units that it was fitted to.
_SEED, _BATCHES = 0x5EED, 20


def readings_per_life(problem: Problem, interval: float) -> float:
    readings = min(delay_time(problem, "This plan").delay.mean(), problem._retirement) / interval
    if readings > _MOST_READINGS:
        raise memory.TooLarge(
            f"An interval of {interval:g} means about {readings:,.0f} readings after each onset, and a plan that "
            f"must keep them all allows {_MOST_READINGS}. Check the interval's unit of time, or use a longer one."
        )
    return 1 + readings


class Paths(Stages):
    """Simulated units, read until they fail. A stage's states are the units still working."""

    close = 1e-3

    def __init__(self, problem: Problem, interval: float, units: int, batch: int = 0) -> None:
        self.problem, self.interval, process = problem, interval, delay_time(problem, "This plan")
        readings_per_life(problem, interval)
        # One delay from each stratum takes most of the noise out of the cost rate. They are the same at every interval.
        rng = np.random.default_rng([_SEED, batch])
        delays = process.delay.isf((np.arange(1, units + 1) - rng.random(units)) / units)
        known, self.units = process.initial(units), units
        self.outlooks = [Outlook(problem, interval, process.lives(known[:1]), np.zeros(1))]
        self.rows: dict[int, Regression] = {}
        self._bases: dict[int, tuple[Regression, Floats]] = {}
        self._survivors: list[Ints] = []
        while self.outlooks[-1].reads[0]:
            age = interval * len(self.outlooks)
            # The delays fall, so the survivors come first.
            if not (alive := int(np.count_nonzero(delays > age))):
                break
            readings = process.reading.ppf(rng.random(alive), delays[:alive] - age)
            known = process.update(known[:alive], np.full(alive, interval), readings)
            self._survivors.append(np.arange(alive) * (len(self.outlooks) > 1))
            self.outlooks.append(Outlook(problem, interval, process.lives(known, interval), known.age))

    def expect(self, stage: int, values: Floats) -> Floats:
        if stage not in self._bases:
            self._bases[stage] = _basis(self.outlooks[stage].features, values.size)
        (row, terms), survivors = self._bases[stage], self._survivors[stage]
        seen, weights = terms[survivors], np.ones(values.size)
        for _ in range(2):
            weighted = seen.T * weights
            ridge = _RIDGE * weights.sum() * np.eye(len(weighted))
            coefficients = np.linalg.solve(weighted @ seen + ridge, weighted @ values)
            # Decisions are close where little is left to gain, so the second fit attends to those units.
            gains = np.abs(seen @ coefficients)
            weights = 1 / (1 + 10 * gains / (gains.mean() or 1.0)) ** 2
        self.rows[stage] = Regression(row.low, row.high, tuple(coefficients.tolist()))
        return self.outlooks[stage].alive * np.minimum(terms @ coefficients, 0)

    def push(self, stage: int, mass: Floats) -> Floats:
        return mass[self._survivors[stage]] / (1 if stage else self.units)


def _basis(features: Floats, survivors: int) -> tuple[Regression, Floats]:
    most = min(survivors, len(features)) / _UNITS_PER_TERM
    size = max(terms for terms in TERMS_BY_DEGREE if terms == 1 or terms <= most)
    seen = features[:survivors]
    row = Regression(tuple(seen.min(axis=0).tolist()), tuple(seen.max(axis=0).tolist()), (0.0,) * size)
    return row, row.terms(features)


def price_afresh(problem: Problem, policy: NearOptimalPolicy, units: int) -> Performance:
    """Simulate batches of stratified units, each of which adds its expected cost. The batches give the error."""
    cycles = []
    for batch in range(1, _BATCHES + 1):
        paths = Paths(problem, policy.interval, units, batch)
        cycles.append(paths.follow(paths.decided_by(policy), smooth=False)[0])
        progress.report("Pricing the plan", batch / _BATCHES)
    cycle, rates = Cycle(*np.mean(cycles, axis=0).tolist()), [cycle.rate(problem) for cycle in cycles]
    return Performance.of(problem, cycle, cycle.rate(problem), stderr=float(np.std(rates, ddof=1) / _BATCHES**0.5))


def near_optimal_plan(problem: Problem, interval: float, tol: float, guess: float | None) -> Plan:
    readings = readings_per_life(problem, interval)
    paths = Paths(problem, interval, int(np.clip(_TRAINING / readings, 4000, 40_000)))
    best = paths.optimise(guess)
    paths.backward(best.rate, best.price, best.unread)
    # Rows that rest on a handful of units are left to the look-ahead rule.
    trusted = [stage for stage in sorted(paths.rows) if not stage or paths.outlooks[stage + 1].alive.size >= _FEWEST]
    policy = NearOptimalPolicy(interval, best.rate, tuple(paths.rows[stage] for stage in trusted), best.price)
    cycles = _BATCHES * int(np.clip(_PRICING / readings, CYCLES / 10, CYCLES) / _BATCHES)
    performance = price_afresh(problem, policy, cycles // _BATCHES)
    notes = [f"The rule is fitted to {paths.units:,} simulated units, and priced on {cycles:,} fresh ones."]
    if (cap := problem.max_failure_rate) is not None and performance.failure_rate > cap:
        margin = 2 * np.sqrt(performance.failure_rate / (cycles * performance.cycle_length))
        notes.append(
            f"Those fail at a rate of {performance.failure_rate:.3g}, give or take {margin:.1g}: above the cap."
        )
    bound, price = told_at_first_reading(problem, interval), None if cap is None else best.price
    return simulated_plan(
        problem, interval, policy, performance, tol=tol, lower_bound=bound, notes=notes, failure_price=price
    )


def told_at_first_reading(problem: Problem, interval: float) -> float:
    """The least cost if the first reading gave away the time of failure, so that no other were needed."""
    process, costs, rate = delay_time(problem, "This bound"), problem.costs, problem.discount_rate
    life, (_, healthy, readings) = process.lives(process.initial(1)), process.lead_in(rate, interval)
    delay, monitoring = 1 - rate * healthy, costs.inspection * readings
    first, end = np.minimum([[interval], [2 * problem._lifetime.horizon]], problem._retirement)
    loss = delay * (costs.corrective - costs.preventive)
    terms = monitoring + delay * costs.preventive, loss, -delay * rate * costs.preventive, healthy, delay
    unread = life.least(terms, first, rate)[1]
    blind, time = life.stretch(first, rate), life.stretch(np.maximum(first, end), rate).time
    read = np.exp(-rate * first) * (1 - blind.failure)
    later = min(costs.preventive, costs.corrective) * (1 - rate * time - blind.discounted_failure)
    told = costs.corrective * blind.discounted_failure + costs.inspection * read + later
    return float(np.minimum(unread, (monitoring + delay * told) / (healthy + delay * time))[0] / (rate or 1))
