"""A model of your own: a pump that wears, and a shelf of spares that can be restocked."""

import numpy as np

import mdpcbm as cbm

FAILED, SHELF = 5, 2


def actions(state):
    _, spares = state
    return ["run"] + ["order"] * (spares < SHELF) + ["swap"] * (spares > 0)


def transitions(state, action):
    wear, spares = state
    if action == "swap":
        return {(0, spares - 1): 1}
    wears = [(wear, 0.7), (min(wear + 1, FAILED), 0.2), (min(wear + 2, FAILED), 0.1)]
    shelves = [(spares, 0.5), (spares + 1, 0.5)] if action == "order" else [(spares, 1)]
    return [((worn, stock), p * q) for worn, p in wears for stock, q in shelves]


def costs(state, action):
    wear, spares = state
    return 0.3 * spares + 8 * (wear == FAILED) + {"run": 0, "order": 4, "swap": 6}[action]


states = [(wear, spares) for wear in range(FAILED + 1) for spares in range(SHELF + 1)]
mdp = cbm.MDP.from_function(states, actions, transitions, costs)
best = mdp.solve()
print(mdp)
print(best)
print("With a worn pump and an empty shelf:", best.by_label()[4, 0])

failed = np.array([wear == FAILED for wear, _ in mdp.states])
down = mdp.time_shares(best)[failed].sum()
print(f"\nThe pump is down {down:.2%} of the time. Halving that:")
print(mdp.solve(constraints=[cbm.Constraint(failed, at_most=down / 2)]))

lazy = mdp.evaluate(lambda state: "run" if state[0] < FAILED else "swap" if state[1] else "order")
print(f"\nWaiting for a failure costs {lazy.gain[0]:.4f} a day, against {best.gain[0]:.4f}.")
print(mdp.simulate(best, (0, 1), steps=100_000, seed=0))

print("\nAlong the wear axis:")
print(mdp.check_monotone(best, shape=(FAILED + 1, SHELF + 1), axis=0))
