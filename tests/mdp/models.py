"""Models that several test files share."""

import numpy as np
from scipy import sparse, special

from mdpcbm.mdp import MDP

METHODS = ["auto", "value-iteration", "policy-iteration", "modified-policy-iteration", "lp"]


def renewal(levels, ages, *, spread=0.25, both_ways=False, money=1.0, time=1.0, rate=0.0):
    """Keep or replace a unit with states (age, level); the last level is failure, and one age means no ageing."""
    level = np.arange(levels)
    drift = levels / max(0.6 * ages, 12)
    edges = np.append(level[:-1] + 0.5, np.inf) - level[:, None]
    blocks = []
    for age in range(ages):
        mean = drift * (0.7 + 0.6 * age / ages)
        if both_ways:
            below = special.ndtr((edges - mean) / (4 * spread * mean))
        else:
            below = special.gammainc(spread**-2, np.maximum(edges, 0) / (mean * spread**2))
        chances = np.diff(below, prepend=0)
        chances[chances < 1e-12] = 0
        block = sparse.coo_array(chances / chances.sum(axis=1, keepdims=True))
        columns = block.col + levels * min(age + 1, ages - 1)
        blocks.append(sparse.csr_array((block.data, (block.row, columns)), shape=(levels, levels * ages)))
    keep = sparse.vstack(blocks, format="csr")
    states = np.arange(levels * ages)
    failed = states % levels == levels - 1
    running = states[~failed & ((states < levels * (ages - 1)) | (ages == 1))]
    return MDP.from_pairs(
        np.concatenate([running, states]),
        np.repeat([0, 1], [running.size, states.size]),
        keep[np.concatenate([running, 0 * states])],
        costs=money * np.concatenate([np.full(running.size, 0.2), np.where(failed, 60.2, 20.2)]),
        durations=time,
        discount=np.exp(-rate / time),
    )


def machine(**options):
    """Tijms's machine: action 0 runs and 1 repairs; state 4 is a failure, which takes two days to repair."""
    transitions = np.zeros((2, 6, 6))
    transitions[0, :4, :5] = [
        [0.9, 0.1, 0, 0, 0],
        [0, 0.8, 0.1, 0.05, 0.05],
        [0, 0, 0.7, 0.1, 0.2],
        [0, 0, 0, 0.5, 0.5],
    ]
    transitions[1, [1, 2, 3, 4, 5], [0, 0, 0, 5, 0]] = 1
    return MDP(transitions, costs=[[0, np.inf], [0, 7], [0, 7], [0, 5], [np.inf, 10], [np.inf, 0]], **options)


def random_arrays(seed, states, actions, density=0.5):
    """Rows in eighths and whole costs: exact in binary, and full of ties, traps and separate classes."""
    rng = np.random.default_rng(seed)
    weights = rng.random((actions, states, states)) * (rng.random((actions, states, states)) < density)
    weights[np.arange(actions)[:, None], np.arange(states), rng.integers(states, size=(actions, states))] += 0.5
    transitions = rng.multinomial(8, weights / weights.sum(axis=2, keepdims=True)) / 8
    costs = rng.integers(-2, 6, (states, actions)).astype(float)
    forbidden = rng.random((states, actions)) < 0.2
    forbidden[np.arange(states), rng.integers(actions, size=states)] = False
    return transitions, np.where(forbidden, np.inf, costs)
