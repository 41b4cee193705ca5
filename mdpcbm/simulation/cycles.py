"""Run one block of new units to their replacement, under several policies on the very same paths."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mdpcbm.common.arrays import Bools, Floats, Ints
from mdpcbm.common.batch import Batch
from mdpcbm.policies import Policy
from mdpcbm.problem import Problem
from mdpcbm.processes.lifetime import annuity
from mdpcbm.simulation.performance import Cycle

# Visits this close, relative to the age, are one visit: sums of different intervals round differently.
_SAME = 1e-10
_MOST_VISITS = 2_000_000


class _Run:
    """One policy's account of a block. Its arrays cover the units that it has not yet replaced, named by `ids`."""

    def __init__(self, problem: Problem, policy: Policy, units: Batch, n: int, seed: np.random.SeedSequence) -> None:
        self.problem, self.policy, self.rng = problem, policy, np.random.default_rng(seed)
        self.cycle = Cycle(*np.zeros((len(Cycle._fields), n)))
        self.ids, self.repairs = np.arange(n), np.zeros(n)
        self.due, self.inspect = np.zeros(n), np.ones(n, bool)
        self.known, self.memory = problem.process.initial(n), policy.start(problem, n)
        self._decide(np.ones(n, bool), np.zeros(n), units, new=True)

    def _discount(self, age: Floats) -> Any:
        return np.exp(-self.problem.discount_rate * age) if self.problem.discount_rate else 1.0

    def _decide(self, which: Bools, age: Floats, truth: Batch | None, *, new: bool = False) -> tuple[Bools, Bools]:
        """Ask the policy about some units, at `age`; returns whether each is replaced, and whether it is repaired."""
        everyone = which.all()
        known, memory = (self.known, self.memory) if everyone else (self.known[which], self.memory[which])
        decision = self.policy.decide(known.but(truth=truth) if self.policy.clairvoyant else known, memory, self.rng)
        try:
            wait = np.broadcast_to(np.asarray(decision.wait, float), age.shape)
            replace, repair, inspect = (np.broadcast_to(np.asarray(x, bool), age.shape) for x in decision[1:4])
        except (AttributeError, TypeError, ValueError):
            raise ValueError(
                f"{type(self.policy).__name__}.decide must return a Decision whose fields are single values, "
                "or arrays with one entry for each unit."
            ) from None
        replace, repair = replace & (not new), repair & ~replace & (not new)
        if not (replace | ((wait > 0) & (wait < np.inf))).all():
            raise ValueError(f"{type(self.policy).__name__} chose a wait that is not positive and finite.")
        if repair.any() and not (self.problem.repair and self.policy.repairs):
            raise ValueError("A policy can repair only if the problem has a repair, and its own `repairs` is true.")
        if decision.memory is not None:
            self.memory = decision.memory if everyone else self.memory.merged(which, decision.memory)
        self.due[which], self.inspect[which] = np.minimum(age + wait, self.problem._retirement), inspect
        return replace, repair

    def _end(self, which: Bools | Ints, age: Floats) -> None:
        ids = self.ids[which]
        self.cycle.length[ids], self.cycle.time[ids] = age, annuity(age, self.problem.discount_rate)

    def _end_failed(self, failed: Bools, failed_at: Floats) -> None:
        ids, shows = self.ids[failed], self.problem.failure_shows
        found = failed_at if shows else self.due[failed]
        self.cycle.inspection[ids] += self._discount(found) * (self.inspect[failed] & (not shows))
        self.cycle.corrective[ids], self.cycle.down[ids] = self._discount(found), found - failed_at
        self.cycle.downtime[ids] = self._discount(failed_at) * annuity(found - failed_at, self.problem.discount_rate)
        self.cycle.failures[ids] = self.cycle.ended[ids] = 1.0
        self._end(failed, found)

    def visit(self, age: Floats, reading: Floats, failed_at: Floats, truth: Batch | None) -> Bools:
        """Settle the units that have failed or are due. Returns which are repaired; `drop` must follow."""
        self.done = failed = failed_at < np.inf
        self._end_failed(failed, failed_at[failed])
        arrived = ~failed & (self.due <= age * (1 + _SAME))
        seen = arrived & self.inspect
        self.cycle.inspection[self.ids[seen]] += self._discount(age[seen])
        asked = seen & (age < self.problem._retirement * (1 - _SAME))
        replaced, repaired = arrived & ~asked, np.zeros(age.size, bool)
        if asked.any():
            after = Batch(age=age[asked], level=reading[asked])
            if not self.policy.reads_level_only:
                before = self.known[asked]
                after = self.problem.process.update(before, age[asked] - before.age, reading[asked])
            self.known = self.known.merged(asked, after)
            replaced[asked], repaired[asked] = self._decide(asked, age[asked], truth and truth[asked])
        ids = self.ids[replaced]
        self.cycle.preventive[ids], self.cycle.ended[ids] = self._discount(age[replaced]), 1.0
        self._end(replaced, age[replaced])
        self.done = failed | replaced
        return repaired

    def repair(self, repaired: Bools, age: Floats, level: Floats, most: float) -> None:
        """A unit may be repaired for ever, so its cycle is cut short after `most` repairs."""
        ids = self.ids[repaired]
        self.cycle.repair[ids] += self._discount(age[repaired])
        self.repairs[ids] += 1
        self.known = self.known.but(level=np.where(repaired, level, self.known.level))
        cut = repaired & ((self.repairs[self.ids] >= most) | (self._discount(age) < 1e-9))
        self._end(cut, age[cut])
        self.done |= cut

    def drop(self) -> None:
        if self.done.any():
            stay = np.flatnonzero(~self.done)
            self.ids, self.due, self.inspect = self.ids[stay], self.due[stay], self.inspect[stay]
            self.known, self.memory = self.known[stay], self.memory[stay]


def with_lead_in(problem: Problem, cycle: Cycle, interval: Any) -> Cycle:
    """The cycle, or one for each unit, with the process's stage before age 0 put in front of it."""
    single = interval if isinstance(interval, float | int) else None
    length, time, inspections = problem.process.lead_in(problem.discount_rate, single)
    if not length:
        return cycle
    delayed = Cycle._fields[: Cycle._fields.index("length")]
    later = cycle._replace(**{name: (1 - problem.discount_rate * time) * getattr(cycle, name) for name in delayed})
    return later._replace(
        inspection=later.inspection + inspections, time=later.time + time, length=later.length + length
    )


def run_block(
    problem: Problem, policies: Sequence[Policy], n: int, seed: np.random.SeedSequence, most_repairs: float = np.inf
) -> tuple[list[Cycle], float]:
    """Each policy's `Cycle` with one entry for each unit, and the number of repairs in all.

    A path is drawn at every age at which some policy visits it, so policies with different intervals share it too.
    """
    process = problem.process
    nature, choices = seed.spawn(2)
    rng = np.random.default_rng(nature)
    units, ids, age = process.new_units(n, rng), np.arange(n), np.zeros(n)
    runs = [_Run(problem, policy, units, n, choices) for policy in policies]
    place = np.arange(n)
    for _ in range(_MOST_VISITS):
        going = [run for run in runs if run.ids.size]
        if not going:
            cycles = [with_lead_in(problem, run.cycle, getattr(run.policy, "interval", None)) for run in runs]
            return cycles, sum(run.repairs.sum() for run in runs)
        due = np.full(ids.size, np.inf)
        for run in going:
            rows = place[run.ids]
            due[rows] = np.minimum(due[rows], run.due)
        if (stay := np.flatnonzero(due < np.inf)).size < ids.size:
            units, ids, age, due = units[stay], ids[stay], age[stay], due[stay]
            place[ids] = np.arange(ids.size)
        units, reading, failed_after = process.advance(units, due - age, problem.failure, rng)
        failed_at, age = age + failed_after, due
        for run in going:
            at = place[run.ids] if run.ids.size < ids.size else slice(None)
            repaired = run.visit(age[at], reading[at], failed_at[at], units[at] if run.policy.clairvoyant else None)
            if problem.repair and repaired.any():
                units, level = process.repaired(units, np.where(repaired, problem.repair.remaining, 1.0))
                run.repair(repaired, age, level, most_repairs)
            run.drop()
    raise RuntimeError(f"A unit was visited {_MOST_VISITS:,} times. Use longer waits, or give the problem a max_age.")
