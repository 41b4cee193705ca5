import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from mdpcbm.mdp import MDP

# The forest example of the MDP toolbox, whose values at a discount of 0.9 are published.
FOREST = np.array([[[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]], [[1, 0, 0]] * 3])
REWARDS = np.array([[0, 0], [0, 1], [4, 2.0]])
VALUE = [26.244, 29.484, 33.484]


def objects(matrices):
    array = np.empty(len(matrices), object)
    array[:] = matrices
    return array


def as_tensor(array, kind):
    import sparse as tensors

    return tensors.COO.from_numpy(array).asformat(kind)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        tuple,
        np.asfortranarray,
        lambda array: array.astype(np.float32),
        lambda array: array * (1 + 1e-9) - 1e-17,
        lambda array: [sparse.csc_matrix(each) for each in array],
        lambda array: [sparse.coo_array(each, dtype=np.float32) for each in array],
        lambda array: objects([sparse.csr_matrix(each) for each in array]),
        lambda array: as_tensor(array, "coo"),
    ],
)
def test_every_form_of_transitions_gives_the_same_model(convert):
    mdp = MDP(convert(FOREST), rewards=REWARDS, discount=0.9)
    np.testing.assert_allclose(mdp.solve().value, VALUE, rtol=1e-6)
    np.testing.assert_allclose(mdp.transitions.todense(), FOREST, atol=1e-7)
    np.testing.assert_array_equal(mdp.rewards, REWARDS)


@pytest.mark.parametrize("convert", [np.array, np.ndarray.tolist, lambda a: [sparse.csr_matrix(each) for each in a]])
def test_rewards_by_move_are_averaged(convert):
    by_move = REWARDS.T[:, :, None] + np.array([[[9, -1, 7], [9, 7, -1], [9, 7, -1]], [[0, 7, 7]] * 3])
    np.testing.assert_allclose(MDP(FOREST, rewards=convert(by_move), discount=0.9).solve().value, VALUE)


def test_pairs_may_come_in_any_order_with_split_entries_and_stay_untouched():
    order = [4, 0, 5, 2, 3, 1]
    actions, states = np.divmod(order, 3)
    rows = sparse.csr_array(np.hstack([FOREST.reshape(6, 3)[order] * (0.5 + 1e-9)] * 2))
    rows = sparse.csr_array((rows.data, rows.indices % 3, rows.indptr), shape=(6, 3))
    rewards = REWARDS[states, actions]
    given = [states, actions, rewards, rows.data, rows.indices]
    before = [each.copy() for each in given]
    mdp = MDP.from_pairs(states, actions, rows, rewards=rewards, discount=0.9)
    np.testing.assert_allclose(mdp.time_shares(mdp.solve()), [0.1, 0.09, 0.81])
    for now, then in zip(given, before, strict=True):
        np.testing.assert_array_equal(now, then)
    rewards[:] = rows.data[:] = 0
    np.testing.assert_allclose(mdp.solve().value, VALUE)


def changed(array, place, value):
    array = array.copy()
    array[place] = value
    return array


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transitions": changed(FOREST, (0, 2, 0), 0.2)}, "state 2, action 0 sum to 1.1"),
        ({"transitions": changed(FOREST, (1, 2), 0)}, "state 2, action 1 sum to 0"),
        ({"transitions": changed(FOREST, (1, 0), [1.5, -0.5, 0])}, "state 0, action 1 have a negative"),
        ({"transitions": changed(FOREST, (1, 2, 1), np.nan)}, "state 2, action 1 have a NaN"),
        ({"transitions": FOREST[0]}, "indexed .action, state, next state."),
        ({"transitions": FOREST.transpose(1, 0, 2)}, "square"),
        ({"transitions": []}, "one .* matrix for each action"),
        ({"rewards": changed(REWARDS, (1, 1), np.nan)}, "nan for state 1, action 1"),
        ({"rewards": changed(REWARDS, (1, 1), np.inf)}, "-inf to forbid"),
        ({"rewards": changed(REWARDS, 1, -np.inf)}, "no allowed action in state 1"),
        ({"rewards": REWARDS.T}, "Transpose"),
        ({"rewards": "abc"}, "real numbers"),
        ({"costs": REWARDS}, "exactly one"),
        ({"discount": 1.01}, "from 0 to 1"),
        ({"discount": np.nan}, "from 0 to 1"),
        ({"durations": changed(np.ones((3, 2)), (2, 1), 0)}, "state 2, action 1, but must be positive"),
        ({"horizon": 2.5}, "whole number"),
        ({"horizon": 2, "durations": 2}, "infinite horizon"),
        ({"horizon": 2, "terminal": [1, 2]}, "each of 3 states"),
        ({"terminal": [1, 2, 3]}, "Give horizon"),
        ({"criterion": "mean"}, "Choose from"),
        ({"criterion": "total", "discount": 0.9}, "needs discount=1"),
    ],
)
def test_bad_models_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        MDP(**{"transitions": FOREST, "rewards": REWARDS, **options})


@pytest.mark.parametrize(
    ("states", "actions", "message"),
    [
        ([0, 1, 1], [0, 1, 1], "state 1, action 1 is repeated, in rows 1 and 2"),
        ([0, 0, 2], [0, 1, 0], "no allowed action in state 1"),
        ([0, 1, 3], [0, 0, 0], "names state 3"),
        ([0, 1, 2], [0, -1, 0], "-1 in row 1"),
        ([0, 1], [0, 0], "3 rows"),
    ],
)
def test_bad_pairs_are_explained(states, actions, message):
    with pytest.raises(ValueError, match=message):
        MDP.from_pairs(states, actions, FOREST[0], costs=[1, 2, 3])


@pytest.mark.parametrize("options", [{"method": "vi"}, {"tol": 0}, {"threads": 0}, {"time_limit": -1}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        MDP(FOREST, REWARDS).solve(**options)


def test_importing_loads_no_heavy_package():
    code = "import sys, mdpcbm.mdp; print({'cvxpy', 'sparse', 'pandas', 'scipy.stats'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "set()"
