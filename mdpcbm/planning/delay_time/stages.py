"""Optimal stopping over the readings of one life, whether its states lie on a lattice or on simulated paths.

For a trial cost rate, one backward pass finds the decisions that minimise a cycle's cost less the rate times its
length. Their own cost rate is the next trial, as in the renewal sweep.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mdpcbm.common.arrays import Floats
from mdpcbm.discretize.failure_cap import CapOutOfReach
from mdpcbm.policies.delay_time.planned import Outlook, PlannedPolicy
from mdpcbm.policies.delay_time.timed import AT_ONCE
from mdpcbm.problem import Problem
from mdpcbm.processes.delay_time.lives import Stretch
from mdpcbm.simulation import Cycle
from mdpcbm.simulation.cycles import with_lead_in

_MOST_PASSES, _TIE = 60, 1e-7


class Choice(NamedTuple):
    """By state of one stage: what going on saves, the time to replace if it does not, and the better value."""

    margins: Floats
    waits: Floats
    values: Floats


class Stopping(NamedTuple):
    """The best decisions at `rate`, with an extra `price` on failures, and the cycle that they lead to.

    Under a cap on failures, drawing lots between two policies could lower the cost rate by at most `gap`.
    With `unread`, only decisions that replace before the first reading were allowed.
    """

    rate: float
    price: float
    choices: list[Choice]
    cycle: Cycle
    unread: bool = False
    gap: float = 0.0


class Stages(ABC):
    """The states at the onset and at each reading. A new unit is state 0 of stage 0."""

    problem: Problem
    interval: float
    outlooks: list[Outlook]
    close: float
    """The share by which the rate may still move when the passes end."""

    @abstractmethod
    def expect(self, stage: int, values: Floats) -> Floats:
        """From each state, the mean of the next stage's `values`, counting a failure as zero."""

    @abstractmethod
    def push(self, stage: int, mass: Floats) -> Floats:
        """Where in the next stage the survivors of `mass` are."""

    def shares(self, stage: int, margins: Floats) -> Floats:
        """The share of each state's units that go on, as it would be in the continuous model."""
        return (margins > 0).astype(float)

    def stop(self, stage: int, waits: Floats) -> Stretch:
        """The stretch up to each state's replacement."""
        least = AT_ONCE * self.problem.process.typical_life(None) * (stage == 0)
        return self.outlooks[stage].lives.stretch(np.maximum(waits, least), self.problem.discount_rate)

    def backward(self, rate: float, price: float, unread: bool) -> list[Choice]:
        costs = self.problem.costs
        choices: list[Choice] = []
        for stage, outlook in reversed(list(enumerate(self.outlooks))):
            waits, best, at_end = outlook.values(rate, price)
            later = self.expect(stage, choices[-1].values * (stage > 0 or not unread)) if choices else 0.0
            going = at_end + outlook.discount * (outlook.alive * costs.inspection + later)
            margins = np.where(outlook.reads, best - going - _TIE * costs.preventive, -costs.preventive - 1e-300)
            choices.append(Choice(margins, waits, np.where(margins > 0, going, best)))
        return choices[::-1]

    def decided_by(self, policy: PlannedPolicy) -> list[tuple[Floats, Floats]]:
        """A policy's margins and waits at each stage."""
        ages = (np.full(outlook.alive.size, stage * self.interval) for stage, outlook in enumerate(self.outlooks))
        return list(map(policy.margins, self.outlooks, ages))

    def follow(self, choices: Sequence[Sequence[Floats]], *, smooth: bool) -> tuple[Cycle, list[Floats]]:
        """The means of a cycle, and the chance of each state, from the margins and waits of each stage."""
        discount_rate, totals = self.problem.discount_rate, np.zeros(len(Cycle._fields))
        masses = [np.eye(1, self.outlooks[0].alive.size)[0]]
        for stage, (outlook, (margins, waits, *_)) in enumerate(zip(self.outlooks, choices, strict=True)):
            going = masses[-1] * (self.shares(stage, margins) if smooth else margins > 0)
            stopping, early = masses[-1] - going, self.stop(stage, waits)
            failed, length, corrective, time = np.array(outlook.whole) @ going + np.array(early) @ stopping
            read = outlook.discount * going @ outlook.alive
            preventive = stopping @ (np.exp(-discount_rate * waits) * (1 - early.failure))
            if stage + 1 < len(self.outlooks):
                masses.append(self.push(stage, going))
            else:
                preventive += read
            discounted = outlook.discount**stage * np.array([read, preventive, corrective, 0, 0, time])
            totals += [*discounted, length, failed, 0, 0]
        return with_lead_in(self.problem, Cycle(*totals.tolist())._replace(ended=1.0), self.interval), masses

    def optimise(self, guess: float | None = None) -> Stopping:
        """The optimum, which meets any cap on failures by a price on each."""
        problem, best = self.problem, self._under_cap(guess, False)
        least = best.cycle.rate(problem) - best.price * ((problem.max_failure_rate or 0.0) - best.cycle.failure_rate)
        if least < best.cycle.rate(problem) * (1 - 1e-5) and best.choices[0].margins[0] <= 0:
            # The price jumped past the cap, from reading units to not reading them. Their age can still meet it.
            best = min(best, self._under_cap(guess, True), key=lambda found: found.cycle.rate(problem))
        return best._replace(gap=max(0.0, best.cycle.rate(problem) - least))

    def _under_cap(self, guess: float | None, unread: bool) -> Stopping:
        from scipy.optimize import brentq

        cap, free = self.problem.max_failure_rate, self._at_price(0.0, guess, unread)
        if cap is None or free.cycle.failure_rate <= cap:
            return free
        scale, safe = free.rate / free.cycle.failure_rate or 1.0, []

        def excess(log_price: float) -> float:
            price = scale * math.exp(log_price)
            found = self._at_price(price, free.rate + price * cap, unread)
            if found.cycle.failure_rate <= cap:
                safe.append(found)
            return math.log(max(found.cycle.failure_rate / cap, 1e-3))

        # Past this price, the filter's own error in a chance of failing would show in the cost.
        prices = np.arange(-4.0, math.log(1e6 * (self.problem.costs.preventive / scale or 1.0)), 2)
        high = next((log_price for log_price in prices if excess(log_price) <= 0), None)
        if high is None:
            raise CapOutOfReach(
                f"max_failure_rate={cap:g} cannot be met with an interval of {self.interval:g}. Raise the cap."
            )
        if excess(low := high - 2 if high > prices[0] else -20.0) > 0:
            brentq(excess, low, high, xtol=max(10 * self.close, 1e-6), disp=False)
        return min(safe, key=lambda found: found.price)

    def _at_price(self, price: float, guess: float | None, unread: bool) -> Stopping:
        problem, close = self.problem, self.close
        rate = guess or (problem.costs.preventive + problem.costs.inspection) / problem.process.typical_life(None)
        for passes in range(_MOST_PASSES):
            choices = self.backward(rate, price, unread)
            cycle = self.follow(choices, smooth=False)[0]
            before, rate = rate, cycle.rate(problem) + price * cycle.failure_rate
            if abs(rate - before) <= close * rate:
                return Stopping(rate, price, choices, self.follow(choices, smooth=True)[0], unread)
            # A regression moves with the rate, so that a few simulated units may flip to and fro.
            close *= 2 if passes > 6 else 1
        from mdpcbm.mdp import ConvergenceError

        raise ConvergenceError("The cost rate did not settle. Check the costs, or try another interval.")
