"""The chance of failing during a wait, and the downtime that follows, for every state of a grid."""

from collections.abc import Callable

import numpy as np

from mdpcbm.common.arrays import Floats
from mdpcbm.processes.steps import Risks, Waits

FailedBy = Callable[[Floats, Floats, Floats], Floats]

# Four-point Lobatto with its seven-point Kronrod extension. Both use the ends of a panel, so a failure chance that
# jumps late in the wait, as it does when lives vary little, cannot slip between the nodes.
_NODES = (1 + np.array([-1, -np.sqrt(2 / 3), -np.sqrt(0.2), 0, np.sqrt(0.2), np.sqrt(2 / 3), 1])) / 2
_KRONROD = np.array([77, 432, 625, 672, 625, 432, 77]) / 2940
_DIFFERENCE = _KRONROD - np.array([1, 0, 5, 0, 5, 0, 1]) / 12
_CHUNK = 1 << 16


def wait_risks(
    failed_by: FailedBy, wear: Floats, waits: Waits, *, ageless: bool = False, coarser: Risks | None = None
) -> Risks:
    """Tabulate ``failed_by(age, wear, time)``, which takes flat arrays, and integrate it over each wait.

    `coarser` holds the same tables on every second node.
    """
    ages, lengths = waits.ages, waits.lengths
    rows = copies = np.arange(ages.size)
    if ageless:
        _, rows, copies = np.unique(lengths, return_index=True, return_inverse=True)
    tables = np.empty((3, rows.size, wear.size))
    fresh = slice(None)
    if coarser is not None and 2 * coarser.failure.shape[1] == wear.size + 1:
        fresh = slice(1, None, 2)
        for table, coarse in zip(tables, coarser, strict=True):
            table[:, ::2] = coarse[rows]
    nodes = wear[fresh]
    chunk = max(1, _CHUNK // nodes.size)
    for first in range(0, rows.size, chunk):
        some = rows[first : first + chunk]
        states = np.repeat(ages[some], nodes.size), np.tile(nodes, some.size), np.repeat(lengths[some], nodes.size)
        tables[:, first : first + chunk, fresh] = _integrate(failed_by, *states, waits).reshape(3, some.size, -1)
    return Risks(*(tables[:, copies] if ageless else tables))


def _integrate(failed_by: FailedBy, age: Floats, wear: Floats, length: Floats, waits: Waits) -> Floats:
    """Adaptive quadrature, on all states at once."""
    totals = np.zeros((3, age.size))
    totals[0] = failed_by(age, wear, length)
    state = np.flatnonzero(totals[0] > waits.accuracy / 100)
    begin, at_begin, at_end = np.zeros(state.size), np.zeros(state.size), totals[0, state]
    width, allowed = 1.0, None
    while state.size:
        times = (begin + width * _NODES[:, None]) * length[state]
        chances = np.empty(times.shape)
        chances[1:6] = failed_by(np.tile(age[state], 5), np.tile(wear[state], 5), times[1:6].ravel()).reshape(5, -1)
        # A unit at the failure level fails at once: its chance does not start from zero.
        chances[0], chances[6] = np.where(chances[1] == 1, 1.0, at_begin) if width == 1 else at_begin, at_end
        plain, error = _KRONROD @ chances, np.abs(_DIFFERENCE @ chances)
        discounted = plain
        if waits.discount_rate:
            weighted = chances * np.exp(-waits.discount_rate * times)
            discounted, error = _KRONROD @ weighted, np.maximum(error, np.abs(_DIFFERENCE @ weighted))
        if allowed is None:
            # The difference is the error of the cruder rule; on a smooth integrand the finer one is far closer.
            allowed = waits.accuracy + max(1e-8, waits.tol) * np.minimum(discounted, 1 - plain)
        rough = (width * error > allowed) & (width > 1e-9)
        for total, panel in zip(totals[1:], (plain, discounted), strict=True):
            total += np.bincount(state, width * panel * ~rough, age.size)
        width /= 2
        state, allowed = np.tile(state[rough], 2), np.tile(allowed[rough], 2) / (10 if width == 0.5 else 1)
        begin = np.concatenate([begin[rough], begin[rough] + width])
        at_begin, at_end = chances[[0, 3]][:, rough].ravel(), chances[[3, 6]][:, rough].ravel()
    totals[1:] *= length
    return totals
