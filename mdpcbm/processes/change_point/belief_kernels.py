"""Kernels for the rises that leave the mode in doubt.

`stay`, `change` and `changed` are, by [level, rise], the chances of a rise with no change, with a change during the
wait, and after an earlier one. A rise lands `share` of the way from the level `below` to the next. The new belief is
shared between the two `beliefs` around it so that its mean is kept; it grows with the old one, so one walk finds all.
"""

import numpy as np
from numba import njit

from mdpcbm.common.arrays import Floats, Ints


@njit(cache=True, nogil=True, error_model="numpy")
def expect(
    stay: Floats, change: Floats, changed: Floats, below: Ints, share: Floats, beliefs: Floats, values: Floats
) -> Floats:
    """`values` and the result are by [belief, level]."""
    lines, size = values.shape
    # Between two beliefs, the value is a straight line: one height at belief 0 and one at belief 1.
    heights = np.empty((size, lines - 1, 2))
    for line in range(lines - 1):
        for j in range(size):
            slope = (values[line + 1, j] - values[line, j]) / (beliefs[line + 1] - beliefs[line])
            heights[j, line, 0] = values[line, j] - slope * beliefs[line]
            heights[j, line, 1] = heights[j, line, 0] + slope
    means = np.zeros((size, lines))
    for i in range(size):
        for q in range(below.shape[1]):
            if stay[i, q] + change[i, q] + changed[i, q] == 0:
                continue
            j, up, line = below[i, q], share[i, q], 0
            for b in range(lines):
                old, new = (1 - beliefs[b]) * stay[i, q], change[i, q] + beliefs[b] * (changed[i, q] - change[i, q])
                while line < lines - 2 and new > beliefs[line + 1] * (old + new):
                    line += 1
                lower = old * heights[j, line, 0] + new * heights[j, line, 1]
                upper = old * heights[j + 1, line, 0] + new * heights[j + 1, line, 1]
                means[i, b] += lower + up * (upper - lower)
    return means.T


@njit(cache=True, nogil=True, error_model="numpy")
def push(
    stay: Floats, change: Floats, changed: Floats, below: Ints, share: Floats, beliefs: Floats, mass: Floats
) -> Floats:
    """The transpose of `expect`."""
    lines, size = mass.shape
    landed, column = np.zeros((size, lines - 1, 2)), np.empty(lines)
    for i in range(size):
        column[:] = mass[:, i]
        if np.abs(column).sum() < 1e-30:
            continue
        for q in range(below.shape[1]):
            j, up, line = below[i, q], share[i, q], 0
            for b in range(lines):
                if column[b] == 0:
                    continue
                old, new = (1 - beliefs[b]) * stay[i, q], change[i, q] + beliefs[b] * (changed[i, q] - change[i, q])
                while line < lines - 2 and new > beliefs[line + 1] * (old + new):
                    line += 1
                old, new = old * column[b], new * column[b]
                landed[j, line, 0] += (1 - up) * old
                landed[j, line, 1] += (1 - up) * new
                landed[j + 1, line, 0] += up * old
                landed[j + 1, line, 1] += up * new
    moved = np.zeros((lines, size))
    for line in range(lines - 1):
        for j in range(size):
            total = landed[j, line, 0] + landed[j, line, 1]
            higher = (landed[j, line, 1] - beliefs[line] * total) / (beliefs[line + 1] - beliefs[line])
            higher = min(max(higher, 0.0), total)
            moved[line, j] += total - higher
            moved[line + 1, j] += higher
    return moved
