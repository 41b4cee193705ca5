"""Brute force in rational arithmetic: every deterministic policy of a tiny model, with no rounding at all."""

from fractions import Fraction
from itertools import product

import numpy as np

# Within 1e-40 of 1, a discounted value shows the total, and times (1 - discount) the gain, to every digit of a float.
NEARLY_ONE = 1 - Fraction(1, 10**40)


def solve_linear(matrix, right):
    rows = [[*row, entry] for row, entry in zip(matrix, right, strict=True)]
    for pivot in range(len(rows)):  # The matrices are diagonally dominant, so no pivot is zero.
        rows[pivot] = [entry / rows[pivot][pivot] for entry in rows[pivot]]
        for other in set(range(len(rows))) - {pivot}:
            rows[other] = [a - rows[other][pivot] * b for a, b in zip(rows[other], rows[pivot], strict=True)]
    return np.array([row[-1] for row in rows])


def policy_value(transitions, costs, policy, criterion, discount=1, durations=None):
    """The value of one policy, or its gain, as fractions. Durations must be whole numbers."""
    discount = Fraction(discount) if criterion == "discounted" else NEARLY_ONE
    matrix = []
    for state, action in enumerate(policy):
        factor = discount ** (1 if durations is None else int(durations[state, action]))
        matrix.append([(state == to) - factor * Fraction(p) for to, p in enumerate(transitions[action, state])])
    value = solve_linear(matrix, [Fraction(costs[state, action]) for state, action in enumerate(policy)])
    return value * (1 - discount) if criterion == "average" else value


def optimum(transitions, costs, *arguments):
    policies = product(*(np.flatnonzero(np.isfinite(row)) for row in costs))
    return np.min([policy_value(transitions, costs, policy, *arguments) for policy in policies], axis=0)


def distance(floats, fractions):
    return max(abs(Fraction(a) - b) for a, b in zip(floats, fractions, strict=True)) - Fraction(1, 10**25)
