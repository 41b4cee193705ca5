"""Tune a policy that can only be simulated."""

from collections.abc import Callable, Sequence

import numpy as np

from mdpcbm.common import progress
from mdpcbm.common.arrays import Floats
from mdpcbm.discretize.failure_cap import CapOutOfReach
from mdpcbm.planning.tuned import Tuned
from mdpcbm.policies import Policy
from mdpcbm.problem import Problem
from mdpcbm.simulation import CYCLES, simulate, simulate_together

_HALVINGS, _MOST_ROUNDS = 4, 40


def tune_by_simulation(
    problem: Problem,
    build: Callable[[Floats], Policy],
    starts: Sequence[Sequence[float]],
    steps: Sequence[float],
    cycles: int = CYCLES,
) -> Tuned:
    """Compass search over the points that `build` turns into policies, from the best of `starts`.

    The candidates of a round share their paths. The winner is priced on fresh ones, so that its cost owes nothing
    to having been picked. A coordinate whose step is zero stays as it starts.
    """
    cap = problem.max_failure_rate or np.inf

    def best_of(points: Floats, size: int, seed: int) -> int:
        """The first point keeps its place unless another beats it by more than chance."""
        trial = simulate_together(problem, [build(point) for point in points], size, seed)
        gains = [np.subtract(*trial.saving(index, 0)) for index in range(len(points))]
        return min(range(len(points)), key=lambda index: (max(trial.results[index].failure_rate, cap), -gains[index]))

    points, step = np.array(starts, dtype=float), np.array(steps, dtype=float)
    point, halvings = points[best_of(points, max(2, cycles // 16), 1)], 0
    for round_ in range(_MOST_ROUNDS):
        moves = np.diag(step)[step != 0]
        points = np.vstack([point, point + moves, point - moves])
        best = best_of(points, max(2, cycles >> (_HALVINGS - 1 - halvings)), 2 + round_)
        point, step, halvings = points[best], step if best else step / 2, halvings + (not best)
        progress.report("Tuning by simulation", halvings / _HALVINGS)
        if halvings == _HALVINGS:
            break
    policy = build(point)
    result = simulate(problem, policy, 2 * cycles, seed=0)
    if result.failure_rate > cap + 3 * np.sqrt(cap / (2 * cycles * result.cycle_length)):
        raise CapOutOfReach(f"No {type(policy).__name__} was found that meets max_failure_rate={cap:g}.")
    unsettled = f"The search was still moving after {_MOST_ROUNDS} rounds, so a cheaper policy may exist."
    return Tuned(policy, result, (unsettled,) * (halvings < _HALVINGS))
