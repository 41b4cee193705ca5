"""Value iteration by ordered Gauss-Seidel sweeps, with a Newton step on the level after each.

In the order of `ordering`, one sweep carries values through a whole renewal cycle, and only the moves that close the
cycle use old values. The sweep also carries each value's slope in the level. The level is then moved so that the
states where cycles close, weighted by the flow into them, agree with their old values. With one reset this is exact
for the current policy, so a handful of sweeps suffice at any discount and on nearly periodic cycles.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from mdpcbm.common.arrays import Floats, Ints
from mdpcbm.mdp.bellman import Bracket, answer_scale, bracket
from mdpcbm.mdp.budget import Budget
from mdpcbm.mdp.ordering import ordering
from mdpcbm.mdp.pairs import Pairs, Rows

# Sweeps allowed without the change halving. Newton steps have no guarantee, and plain sweeps can crawl.
_PATIENCE_WITH_NEWTON = 25
_PATIENCE_WITHOUT = 100
# A state left more rarely than this is treated as absorbing, and its self-loop is not divided out.
_RARE = 1e-14


def value_iteration(pairs: Pairs, budget: Budget, policy_sweeps: int = 0) -> Bracket:
    """Sweep until the bounds meet the tolerance or stop closing; the caller sees which from the bracket.

    Each optimising sweep is followed by `policy_sweeps` that keep its actions.
    """
    if pairs.criterion == "total":
        return _iterate(pairs, budget, policy_sweeps, newton=False)
    result = _iterate(pairs, budget, policy_sweeps, newton=True)
    if pairs.criterion == "average" or result.meets(pairs, budget.tol):
        return result
    if pairs.leak.min() * _PATIENCE_WITHOUT < 0.5:  # Plain sweeps would not halve the change in time either.
        return result
    return _iterate(pairs, budget, policy_sweeps, newton=False)


def _iterate(pairs: Pairs, budget: Budget, policy_sweeps: int, newton: bool) -> Bracket:
    sweeper = _Sweeper(pairs, newton)
    least_weight = float(pairs.weight.min())
    record, waited, hopeful = np.inf, 0, True
    while waited < (_PATIENCE_WITH_NEWTON if newton else _PATIENCE_WITHOUT):
        budget.spend()
        change, shift = sweeper.sweep(optimise=True)
        if not change < 1e290:
            return bracket(pairs, np.zeros(pairs.n_states), 0.0, budget)
        target = budget.tol * answer_scale(pairs, sweeper.relative, sweeper.level)
        # A settled level often means that all has settled, which one backup shows a sweep sooner than `change` does.
        if change <= target * least_weight or (newton and hopeful and abs(shift) <= target):
            result, hopeful = bracket(pairs, sweeper.relative, sweeper.level, budget), False
            if result.meets(pairs, budget.tol) or change == 0:
                return result
        record, waited = (change, 0) if change < record / 2 else (record, waited + 1)
        for _ in range(policy_sweeps):
            sweeper.sweep(optimise=False)
    return bracket(pairs, sweeper.relative, sweeper.level, budget)


class _Sweeper:
    def __init__(self, pairs: Pairs, newton: bool) -> None:
        self._pairs, self._newton, self._ordering = pairs, newton, ordering(pairs)
        n_states = pairs.n_states
        self.relative, self.level = np.zeros(n_states), 0.0
        self._step, self._slope, self._flow = np.empty(n_states), np.empty(n_states), np.zeros(n_states)
        self._chosen = np.empty(n_states, np.int64)
        self._resets = pairs.matrix[self._ordering.reset_pairs]
        self._flow[self._resets.indices if self._resets.nnz else self._ordering.order[-1]] = 1

    def sweep(self, optimise: bool) -> tuple[float, float]:
        """Returns the largest change of a value, and the shift of the level."""
        pairs, (order, reset, reset_pairs, stay) = self._pairs, self._ordering
        model = pairs.rows, pairs.leak, order, reset, stay, self._chosen
        self._slope.fill(0)
        point = self.relative, self.level, self._resets @ self.relative
        change = _sweep(*model, pairs.first, pairs.cost, pairs.weight, optimise, *point, self._step, self._slope)
        if not self._newton:
            return change, 0.0
        shift = _newton_step(*model, reset_pairs, self._flow, self._step, self._slope, self.relative)
        self.level += shift
        return change, shift


@njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})
def _sweep(
    rows: Rows,
    leak: Floats,
    order: Ints,
    reset: NDArray[np.int8],
    stay: Floats,
    chosen: Ints,
    first: Ints,
    cost: Floats,
    weight: Floats,
    optimise: bool,
    relative: Floats,
    level: float,
    after_reset: Floats,
    step: Floats,
    slope: Floats,
) -> float:
    indptr, indices, chances = rows
    change = 0.0
    for state in order:
        start, stop = (first[state], first[state + 1]) if optimise else (chosen[state], chosen[state] + 1)
        best, best_pair, best_slope = np.inf, start, 0.0
        for pair in range(start, stop):
            ahead, slope_ahead, factor = 0.0, 0.0, 1 - leak[pair]
            if reset[pair] >= 0:
                ahead = after_reset[reset[pair]]
            else:
                for entry in range(indptr[pair], indptr[pair + 1]):
                    ahead += chances[entry] * relative[indices[entry]]
                    slope_ahead += chances[entry] * slope[indices[entry]]
            residual = cost[pair] - level * weight[pair] + factor * ahead - relative[state]
            own_slope = weight[pair] + factor * slope_ahead
            leave = 1 - factor * stay[pair]
            if _RARE < leave < 1:
                residual, own_slope = residual / leave, own_slope / leave
            if residual < best:
                best, best_pair, best_slope = residual, pair, own_slope
        relative[state] += best
        chosen[state], step[state], slope[state] = best_pair, best, best_slope
        change = max(change, abs(best))
    return change


@njit(cache=True, nogil=True, error_model="numpy")
def _newton_step(
    rows: Rows,
    leak: Floats,
    order: Ints,
    reset: NDArray[np.int8],
    stay: Floats,
    chosen: Ints,
    reset_pairs: Ints,
    flow: Floats,
    step: Floats,
    slope: Floats,
    relative: Floats,
) -> float:
    """Push `flow` once round the cycle, then shift the level so that the flow's mean value has not changed."""
    indptr, indices, chances = rows
    into_reset = np.zeros(reset_pairs.size)
    for place in range(order.size - 1, -1, -1):
        state = order[place]
        if flow[state] < 1e-30:
            continue
        pair, mass = chosen[state], flow[state]
        factor = max(1 - leak[pair], 1e-6)
        leave = 1 - factor * stay[pair]
        if leave <= _RARE:
            continue
        if reset[pair] >= 0:
            into_reset[reset[pair]] += factor * mass
        else:
            mass *= factor / leave
            for entry in range(indptr[pair], indptr[pair + 1]):
                flow[indices[entry]] += mass * chances[entry]
        flow[state] = 0.0
    for number, pair in enumerate(reset_pairs):
        for entry in range(indptr[pair], indptr[pair + 1]):
            flow[indices[entry]] += into_reset[number] * chances[entry]

    total, mismatch, sensitivity = 0.0, 0.0, 0.0
    for state in range(flow.size):
        if flow[state] > 0:
            total += flow[state]
            mismatch += flow[state] * step[state]
            sensitivity += flow[state] * slope[state]
    if not sensitivity > 0:
        return 0.0
    shift, rescale = mismatch / sensitivity, 1 / total
    for state in range(flow.size):
        flow[state] *= rescale
        relative[state] -= shift * slope[state]
    return shift
