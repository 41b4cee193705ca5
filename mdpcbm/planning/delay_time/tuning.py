"""Tune Wang's rule, and price the unit that is never replaced early."""

import math
from dataclasses import replace

from mdpcbm.common.arrays import Floats
from mdpcbm.planning.evaluation import evaluate
from mdpcbm.planning.pattern_search import tune_by_simulation
from mdpcbm.planning.simulated import within_cap
from mdpcbm.planning.tuned import Tuned
from mdpcbm.planning.tuning import TUNERS
from mdpcbm.policies import AgePolicy
from mdpcbm.policies.delay_time import ResidualLifePolicy
from mdpcbm.policies.delay_time.timed import delay_time
from mdpcbm.problem import Problem
from mdpcbm.simulation import CYCLES, simulate


def best_residual_life(problem: Problem, interval: float | None = None, cycles: int = CYCLES) -> Tuned:
    """Wang's rule has nothing to tune but its interval."""
    life = min(delay_time(problem, "ResidualLifePolicy").typical_life(None), problem._retirement)
    if interval is not None:
        policy = ResidualLifePolicy(interval)
        return Tuned(policy, within_cap(problem, policy, simulate(problem, policy, cycles)))
    shortest, longest = math.log(1 / 50), math.log(4)

    def build(point: Floats) -> ResidualLifePolicy:
        return ResidualLifePolicy(life * math.exp(min(max(point[0], shortest), longest)))

    tuned = tune_by_simulation(problem, build, [[-0.7 * step] for step in range(5)], [0.35], cycles // 2)
    if shortest + 1e-9 < math.log(tuned.interval / life) < longest - 1e-9:
        return tuned
    edge = f"The interval {tuned.interval:.4g} is at the edge of those tried, and a better one may lie beyond it."
    return replace(tuned, notes=(*tuned.notes, edge))


def run_to_failure(problem: Problem, interval: float | None = None) -> Tuned:
    policy = AgePolicy(min(2 * problem._lifetime.horizon, problem._retirement))
    return Tuned(policy, evaluate(problem, policy))


TUNERS[ResidualLifePolicy] = best_residual_life
