"""The best decisions whose failure rate stays under a cap, by putting a price on failures."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from mdpcbm.discretize.chain import Chain
from mdpcbm.discretize.renewal import Optimum, optimise
from mdpcbm.simulation import Cycle


class CapOutOfReach(ValueError):
    """No policy at these intervals fails rarely enough."""


class Solved(NamedTuple):
    """The answer on one chain: new units follow `other` with probability `chance`, and otherwise `usual`.

    `penalty` is the extra price of a failure at which both are the best.
    """

    cycle: Cycle
    usual: Optimum
    other: Optimum | None = None
    chance: float = 0.0
    penalty: float = 0.0


class _Met(Exception):
    """Ends the search for the price early."""


def solve_chain(chain: Chain, guess: float | None = None, *, smooth: bool) -> Solved:
    free, cap = optimise(chain, guess, smooth=smooth), chain.problem.max_failure_rate
    if cap is None or free.flow.cycle.failure_rate <= cap:
        return Solved(free.flow.cycle, free)
    from scipy.optimize import brentq

    # The closest optimum on either side of the cap, each with the price that led to it.
    risky, safe = (0.0, free), (math.inf, free)
    scale = free.rate / free.flow.cycle.failure_rate or 1.0

    def excess(log_price: float) -> float:
        nonlocal risky, safe
        price = scale * math.exp(log_price)
        best = optimise(chain, risky[1].rate + price * cap, smooth=smooth, penalty=price)
        over = best.flow.cycle.failure_rate / cap - 1
        if over > 0 and price > risky[0]:
            risky = price, best
        elif over <= 0 and price < safe[0]:
            safe = price, best
            if -over * cap * price <= 1e-9 * best.rate:
                raise _Met
        return math.log(max(1 + over, 1e-3))

    with contextlib.suppress(_Met):
        high = next((log_price for log_price in np.arange(-4.0, 29, 2) if excess(log_price) <= 0), None)
        if high is None:
            raise CapOutOfReach(
                f"max_failure_rate={cap:g} cannot be met with an interval of {chain.waits[0]:g}: the least rate is "
                f"{risky[1].flow.cycle.failure_rate:.3g}. Inspect more often, allow scheduled_replacement with "
                "shorter waits, or raise the cap."
            )
        low = high - 2 if risky[0] else -30.0
        if risky[0] or excess(low) > 0:
            brentq(excess, low, high, xtol=1e-7, disp=False)
    return _mix(chain, risky[1], safe[1], safe[0], cap, smooth=smooth)


def _mix(chain: Chain, risky: Optimum, safe: Optimum, price: float, cap: float, *, smooth: bool) -> Solved:
    over, under = (best.flow.cycle.failures - cap * best.flow.cycle.length for best in (risky, safe))
    chance = -under / (over - under)
    cycle = Cycle(*(chance * np.array(risky.flow.cycle) + (1 - chance) * np.array(safe.flow.cycle)).tolist())
    # A limit can move freely between nodes, so tossing a coin is worth it only where the choice is a discrete one.
    if safe.rate <= cycle.rate(chain.problem) * (1 + (1e-6 if smooth else 1e-9)):
        return Solved(safe.flow.cycle, safe, penalty=price)
    if chance > 0.5:
        return Solved(cycle, risky, safe, 1 - chance, price)
    return Solved(cycle, safe, risky, chance, price)
