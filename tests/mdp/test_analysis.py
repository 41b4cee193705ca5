import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mdpcbm.mdp import MDP
from tests.mdp.models import machine, random_arrays


@given(st.integers(0, 10**6))
def test_a_randomised_semi_markov_policy_matches_dense_algebra(seed):
    rng = np.random.default_rng(seed)
    transitions, costs = rng.dirichlet(np.ones(4), (2, 4)), rng.random((4, 2))
    durations, policy = rng.uniform(0.1, 3, (4, 2)), rng.dirichlet(np.ones(2), 4)
    cost, time = (policy * costs).sum(axis=1), (policy * durations).sum(axis=1)

    discounted = np.einsum("sa,ast->st", policy * 0.8**durations, transitions)
    value = MDP(transitions, costs, discount=0.8, durations=durations).evaluate(policy).value
    np.testing.assert_allclose(value, np.linalg.solve(np.eye(4) - discounted, cost))

    visits = np.linalg.matrix_power(np.einsum("sa,ast->st", policy, transitions), 1000)[0]
    mdp = MDP(transitions, costs, durations=durations)
    np.testing.assert_allclose(mdp.evaluate(policy).gain, visits @ cost / (visits @ time))
    np.testing.assert_allclose(mdp.time_shares(policy), visits * time / (visits @ time))


@given(st.integers(0, 10**6))
def test_time_shares_of_periodic_and_multichain_policies_are_the_cesaro_limit(seed):
    transitions, _ = random_arrays(seed, 7, 1, density=0.1)
    initial = np.random.default_rng(seed).dirichlet(np.ones(7))
    limit = np.linalg.matrix_power((np.eye(7) + transitions[0]) / 2, 2**20)
    shares = MDP(transitions, np.zeros(7), discount=0.5).time_shares([0] * 7, initial)
    np.testing.assert_allclose(shares, initial @ limit, atol=1e-8)


def test_an_action_that_leads_to_a_worse_gain_is_infinitely_bad():
    mdp = MDP([np.eye(2), [[0, 1], [0, 1]]], rewards=[[3, 100], [1, 1]])
    np.testing.assert_array_equal(mdp.action_values(mdp.solve()), [[0, -np.inf], [0, 0]])


@pytest.mark.parametrize(
    "options", [{"discount": 0.9, "durations": [1, 1, 2, 2, 3, 1]}, {"horizon": 20, "terminal": np.arange(6)}]
)
def test_simulated_totals_match_the_value(options):
    mdp = machine(**options)
    solution = mdp.solve()
    paths = mdp.simulate(solution, 1, options.get("horizon", 150), paths=4000, seed=0)
    assert abs(paths.totals.mean() - solution.value[1]) < 4 * paths.totals.std() / 4000**0.5
    assert (mdp.transitions.todense()[paths.actions, paths.states[:, :-1], paths.states[:, 1:]] > 0).all()


def test_a_simulated_randomised_policy_has_its_gain_and_repeats_with_the_seed():
    mdp, policy = machine(), [[1, 0], [0.7, 0.3], [0.5, 0.5], [0, 1], [0, 1], [0, 1]]
    paths = mdp.simulate(policy, 0, 200_000, seed=1)
    assert paths.payoffs.mean() == pytest.approx(mdp.evaluate(policy).gain[0], rel=0.02)
    np.testing.assert_array_equal(paths.states, mdp.simulate(policy, 0, 200_000, seed=1).states)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ([0] * 6, r"action 0 in state 4, where it is not allowed. Choose from \[1\]"),
        ([0, 2, 0, 0, 1, 1], "action 2 in state 1"),
        ([0, 0.5, 0, 0, 1, 1], "action 0.5 in state 1"),
        ([0, 1], "each of the 6 states"),
        (np.full((6, 2), 0.5), "in state 0"),
        ({0: 0}, "None for state 1"),
    ],
)
def test_bad_policies_are_explained(policy, message):
    with pytest.raises(ValueError, match=message):
        machine().evaluate(policy)
