"""Finite horizons: one backup for each stage, from the last to the first."""

from dataclasses import replace

import numpy as np

from mdpcbm.common.arrays import Floats, Ints
from mdpcbm.mdp.bellman import backup
from mdpcbm.mdp.budget import Budget
from mdpcbm.mdp.pairs import EPSILON, Pairs, largest


def backward_induction(pairs: Pairs, horizon: int, terminal: Floats, budget: Budget) -> tuple[Floats, Ints, float]:
    """The value of the first stage, the chosen pairs by [stage, state], and a bound on the rounding error."""
    pairs = replace(pairs, weight=np.ones(pairs.cost.size))
    longest, factor = int(np.diff(pairs.matrix.indptr).max()), 1 - float(pairs.leak.min())
    value, chosen, bound = terminal, np.empty((horizon, pairs.n_states), np.int64), 0.0
    for stage in reversed(range(horizon)):
        budget.spend()
        chosen[stage], change, _, _ = backup(pairs, value, 0.0, budget)
        size = largest(value)
        value = value + change
        # A cost that is nearly the best is at most the two values together, so huge penalties do not enter.
        bound = factor * bound + EPSILON * ((longest + 24) * size + 10 * largest(value))
    return value, chosen, bound


def follow_stages(pairs: Pairs, chosen: Ints, terminal: Floats) -> tuple[Floats, float]:
    """The first-stage value of pairs chosen by [stage, state], and a bound on the rounding error."""
    value, bound = terminal, 0.0
    for stage in chosen[::-1]:
        value, _, rounding = backward_induction(pairs.only(stage), 1, value, Budget())
        bound += rounding
    return value, bound
