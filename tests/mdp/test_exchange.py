"""Models from functions over labels, and from and to other libraries."""

import numpy as np
import pytest

from mdpcbm.mdp import MDP
from tests.mdp.models import METHODS, machine, random_arrays


def from_gymnasium(table, **options):
    moves = {**table, "end": {action: [(1, "end", 0, True)] for action in table[0]}}
    return MDP.from_function(
        list(table),
        list(table[0]),
        lambda s, a: [("end" if done else to, p) for p, to, _, done in moves[s][a]],
        rewards=lambda s, a: sum(p * reward for p, _, reward, _ in moves[s][a]),
        **options,
    )


def gymnasium_table(name):
    gymnasium = pytest.importorskip("gymnasium")
    latest = max(key for key in gymnasium.registry if key.startswith(f"{name}-v"))
    return gymnasium.make(latest).unwrapped.P


@pytest.mark.parametrize("name", ["FrozenLake8x8", "Taxi", "CliffWalking"])
def test_gymnasium_models_agree_with_quantecon(name):
    markov, table = pytest.importorskip("quantecon.markov"), gymnasium_table(name)
    size, actions = len(table) + 1, len(table[0])
    rewards, moves = np.zeros((size, actions)), np.zeros((size, actions, size))
    moves[-1, :, -1] = 1
    for state, action in np.ndindex(size - 1, actions):
        for chance, to, reward, done in table[state][action]:
            rewards[state, action] += chance * reward
            moves[state, action, -1 if done else to] += chance
    expected = markov.DiscreteDP(rewards, moves, 0.99).solve("policy_iteration").v
    mdp = from_gymnasium(table, discount=0.99)
    for method in METHODS:
        solution = mdp.solve(method)
        assert np.abs(solution.value - expected).max() <= solution.error_bound + 1e-12


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("name", "start", "total"), [("FrozenLake8x8", 0, 1), ("CliffWalking", 36, -13)])
def test_undiscounted_gymnasium_policies_arrive(method, name, start, total):
    mdp = from_gymnasium(gymnasium_table(name), criterion="total")
    solution = mdp.solve(method)
    assert solution.by_label("value")[start] == pytest.approx(total, abs=1e-9)
    assert mdp.evaluate(solution).by_label("value")[start] == pytest.approx(total, abs=1e-9)


def test_quantecon_round_trip():
    markov = pytest.importorskip("quantecon.markov")
    transitions, costs = random_arrays(3, 8, 3)
    dense = markov.DiscreteDP(-costs, transitions.transpose(1, 0, 2), 0.9)
    expected, paired = dense.solve().v, MDP(transitions, costs, discount=0.9).to_quantecon()
    np.testing.assert_allclose(paired.solve().v, expected)
    for peer in (dense, paired):
        np.testing.assert_allclose(MDP.from_quantecon(peer).solve().value, expected)
    with pytest.raises(ValueError, match="no durations"):
        machine(durations=2).to_quantecon()


def toymaker(**options):
    chance = {("good", "rest"): 0.5, ("good", "push"): 0.8, ("bad", "rest"): 0.4, ("bad", "push"): 0.7}
    reward = {("good", "rest"): 6, ("good", "push"): 4, ("bad", "rest"): -3, ("bad", "push"): -5}
    arguments = {
        "states": ["good"],
        "actions": lambda state: ["rest", "push"],
        "transitions": lambda *pair: {"good": chance[pair], "bad": 1 - chance[pair], "never": 0},
        "rewards": lambda *pair: reward[pair],
    }
    return MDP.from_function(**{**arguments, **options})


def test_results_come_by_label():
    mdp = toymaker(durations=lambda state, action: 2)
    solution = mdp.solve()
    assert solution.by_label() == {"good": "push", "bad": "push"}
    assert solution.by_label("gain") == pytest.approx({"good": 1, "bad": 1})
    assert mdp.evaluate({"good": "rest", "bad": "rest"}).gain == pytest.approx(0.5)
    assert "bad    push" in str(solution)
    staged = toymaker(horizon=4, terminal=lambda state: 0).solve()
    assert [staged.by_label(stage=stage)["good"] for stage in range(4)] == ["push", "push", "push", "rest"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transitions": lambda state, action: {"good": 0.9}}, "state 'good', action 'rest' sum to 0.9"),
        ({"transitions": lambda state, action: "good"}, "Return .next state: probability"),
        ({"transitions": lambda state, action: [(["good"], 1)]}, "not hashable"),
        ({"transitions": lambda s, a: {s + "!": 1}, "rewards": lambda s, a: 0, "max_states": 9}, "max_states=9"),
        ({"actions": lambda state: ["rest"] * (state == "good")}, "no allowed action in state 'bad'"),
        ({"actions": ["rest", "rest"]}, "repeated"),
        ({"states": "good"}, r"pass \['good'\]"),
        ({"rewards": [1, 2]}, "must be a function"),
    ],
)
def test_bad_functions_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        toymaker(**options)
