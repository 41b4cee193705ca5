"""A near-optimal plan where no statistic is sufficient: fitted to simulated units, and priced on fresh ones."""

from dataclasses import replace

import numpy as np

from mdpcbm.discretize.delay_time.paths import Paths, readings_per_life
from mdpcbm.planning.delay_time.pricing import BATCHES, price_afresh
from mdpcbm.planning.plan import Plan
from mdpcbm.planning.simulated import simulated_plan
from mdpcbm.policies.delay_time.planned import NearOptimalPolicy
from mdpcbm.policies.delay_time.timed import delay_time
from mdpcbm.problem import Problem

# For the regression, and for the price: the readings to simulate, and the fewest and the most units.
_TRAINING, _PRICING = (60_000, 4000, 16_000), (160_000, 10_000, 20_000)
_FEWEST = 80


def _units(budget: tuple[int, int, int], problem: Problem, interval: float, tol: float) -> int:
    """A tolerance far above the usual error of a simulated cost needs fewer."""
    readings, fewest, most = budget
    return int(np.clip(readings / readings_per_life(problem, interval), fewest, most) * np.clip(1e-3 / tol, 0.25, 1))


def near_optimal_plan(problem: Problem, interval: float, tol: float, guess: float | None) -> Plan:
    paths = Paths(problem, interval, _units(_TRAINING, problem, interval, tol))
    best = paths.optimise(guess)
    paths.backward(best.rate, best.price)
    # Rows that rest on a handful of units are left to the look-ahead rule.
    rows = [paths.regression(stage) for stage, left in enumerate(paths.sizes[1:]) if not stage or left >= _FEWEST]
    if best.unread and rows:
        rows[0] = replace(rows[0], coefficients=(0.0,))
    policy = NearOptimalPolicy(interval, best.rate, tuple(rows), best.price)
    cycles = BATCHES * (_units(_PRICING, problem, interval, tol) // BATCHES)
    performance, doubt = price_afresh(problem, policy, interval, cycles)
    notes = [f"The rule is fitted to {paths.units:,} simulated units, and priced on {cycles:,} fresh ones."]
    if (cap := problem.max_failure_rate) is not None and performance.failure_rate > cap:
        notes.append(
            f"Those fail at a rate of {performance.failure_rate:.3g}, give or take {2 * doubt:.1g}: above the cap."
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
