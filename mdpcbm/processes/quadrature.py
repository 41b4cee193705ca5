"""Fixed rules for integrals over (0, 1). Kernels keep their own, since numba's cache would not see a change here."""

from functools import cache

import numpy as np

from mdpcbm.common.arrays import Floats

# The seven-point Kronrod extension of four-point Lobatto, and the weights that give their difference. Both use the
# ends of a panel, so a failure chance that jumps late in a wait, as when lives vary little, cannot slip between nodes.
KRONROD_NODES = (1 + np.array([-1, -np.sqrt(2 / 3), -np.sqrt(0.2), 0, np.sqrt(0.2), np.sqrt(2 / 3), 1])) / 2
KRONROD = np.array([77, 432, 625, 672, 625, 432, 77]) / 2940
KRONROD_ERROR = KRONROD - np.array([1, 0, 5, 0, 5, 0, 1]) / 12


@cache
def legendre(count: int) -> tuple[Floats, Floats]:
    """Gauss's nodes, and weights that sum to 1. Finding them takes longer than most integrals, so they are shared."""
    roots, weights = np.polynomial.legendre.leggauss(count)
    nodes, weights = (1 + roots) / 2, weights / 2
    nodes.flags.writeable = weights.flags.writeable = False
    return nodes, weights


def crowded_at_start(count: int) -> tuple[Floats, Floats]:
    """For an integrand that is steep at 0, as a square root is."""
    x, weights = legendre(count)
    return x * x, 2 * x * weights


def crowded_at_ends(count: int) -> tuple[Floats, Floats]:
    """For an integrand that is steep at both ends."""
    x, weights = legendre(count)
    return x * x * (3 - 2 * x), 6 * x * (1 - x) * weights


def strata(count: int) -> Floats:
    """The middles of equal parts."""
    return (np.arange(count) + 0.5) / count
