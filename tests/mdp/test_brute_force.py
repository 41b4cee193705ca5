"""Every method against exact enumeration of all policies."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from mdpcbm.mdp import MDP
from tests.mdp.exact import distance, optimum, policy_value
from tests.mdp.models import METHODS, random_arrays

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

arrays = st.builds(
    random_arrays, st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 3), st.sampled_from([0, 0.2, 0.6])
)


def assert_all_methods_are_exact(transitions, costs, criterion, discount=1, durations=None):
    best = optimum(transitions, costs, criterion, discount, durations)
    mdp = MDP(transitions, costs, discount=discount, durations=durations, criterion=criterion)
    for method in METHODS:
        solution = mdp.solve(method)
        found = solution.gain if criterion == "average" else solution.value
        attained = policy_value(transitions, costs, solution.policy, criterion, discount, durations)
        assert distance(found, best) <= solution.error_bound <= 1e-8 * max(np.abs(found).max(), 5)
        assert distance(found, attained) <= solution.error_bound


@settings(max_examples=40)
@given(arrays, st.sampled_from([0, 0.5, 0.99, 0.999999, 1]), st.booleans(), st.booleans())
def test_discounted_and_average_optima_lie_within_the_bound(model, discount, timed, trapped):
    transitions, costs = model
    durations = np.arange(costs.size).reshape(costs.shape) % 3 + 1 if timed else None
    if trapped:
        transitions[:, -1], costs[-1] = np.eye(len(costs))[-1], 1e6
    assert_all_methods_are_exact(transitions, costs, "discounted" if discount < 1 else "average", discount, durations)


@given(arrays, st.sampled_from([1, -1]))
def test_total_optimum_lies_within_the_bound(model, sign):
    transitions, costs = model
    costs = np.where(np.isfinite(costs), sign * np.maximum(costs - 2, 0), np.inf)
    transitions[:, 0], costs[0] = np.eye(len(costs))[0], 0
    assume(max(abs(optimum(transitions, costs, "total"))) < 1e20)
    assert_all_methods_are_exact(transitions, costs, "total")


@pytest.mark.parametrize("discount", [0, 0.9, 0.999999, 1])
@pytest.mark.parametrize(("states", "actions", "cost"), [(1, 1, 3), (1, 3, 0), (4, 1, -1), (4, 3, 2), (3, 2, 0)])
def test_equal_costs_give_the_geometric_sum(states, actions, cost, discount):
    transitions, _ = random_arrays(1, states, actions)
    costs = np.full((states, actions), float(cost))
    assert_all_methods_are_exact(transitions, costs, "discounted" if discount < 1 else "average", discount)


@given(arrays, st.integers(1, 5), st.sampled_from([0.5, 1]))
def test_finite_horizon_matches_dense_recursion(model, horizon, discount):
    transitions, costs = model
    value = terminal = np.arange(len(costs), dtype=float)
    mdp = MDP(transitions, rewards=-costs, discount=discount, horizon=horizon, terminal=-terminal)
    solution = mdp.solve()
    for stage in reversed(range(horizon)):  # Eighths and halves: this arithmetic is exact.
        by_action = costs + discount * (transitions @ value).T
        value = by_action.min(axis=1)
        np.testing.assert_allclose(mdp.action_values(solution, stage), -by_action, atol=1e-12)
    assert np.abs(solution.value + value).max() <= solution.error_bound
    np.testing.assert_allclose(mdp.evaluate(solution).value, -value, atol=1e-12)
