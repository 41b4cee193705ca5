"""An increment's law as weights on whole cells.

Rounding to the nearest node is biased when increments are small against a cell. So each cell's probability is
shared between its two ends in a way that keeps the mean, and the error falls with the square of the cell.
Both functions return logarithms by [span, rise in cells], each row but for a constant: the whole weight of a node,
and the part that it gets from the cell below it, which is all that the last node before failure has.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

from mdpcbm.common import memory
from mdpcbm.common.arrays import Floats
from mdpcbm.processes.steps import Grid

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_NODES, _WEIGHTS = (1 + _NODES) / 2, _WEIGHTS / 2
_NEGLIGIBLE = 40.0


def weights_from_density(
    grid: Grid, *, power: Any = 0.0, linear: Any = 0.0, inverse: Any = 0.0, square: Any = None
) -> tuple[Floats, Floats]:
    """For the density ``x**power * exp(linear * x + inverse / x + square * x**2)`` of a rise of x cells.

    With `square` the rise may be negative, and the columns run from ``1 - grid.size``; otherwise from 0.
    """
    terms = np.column_stack(np.broadcast_arrays(power, linear, inverse, 0.0 if square is None else square))
    lowest = 0 if square is None else 1 - grid.size
    memory.require(16.0 * len(terms) * (grid.size - lowest), "The increments' weights", "Use fewer cells")
    return _integrate(terms, lowest, grid.size)


def weights_from_cdf(
    cdf: Callable[[Floats, Floats], Floats], spans: Floats, cell: float, size: int
) -> tuple[Floats, Floats]:
    """For any law of a rise that is never negative."""
    mean_cdf = np.empty((spans.size, size))
    # The first cell is halved again and again, since a short step puts nearly all its mass close to zero.
    halves = 0.5 ** np.arange(1, 41)
    for row, span in enumerate(spans[:, None]):
        mean_cdf[row] = cdf(cell * (np.arange(size)[:, None] + _NODES), span) @ _WEIGHTS
        mean_cdf[row, 0] = halves @ cdf(cell * halves[:, None] * (1 + _NODES), span) @ _WEIGHTS
    before = np.pad(mean_cdf[:, :-1], ((0, 0), (1, 0)))
    at_nodes = cdf(cell * np.arange(size), spans[:, None])
    if not (np.all(np.diff(at_nodes) >= -1e-9) and at_nodes.min() >= 0 and at_nodes.max() <= 1 + 1e-9):
        raise ValueError("increment_cdf must return chances between 0 and 1 that never fall as the rise grows.")
    return np.log(np.maximum(mean_cdf - before, 1e-300)), np.log(np.maximum(at_nodes - before, 1e-300))


@njit(cache=True, nogil=True, error_model="numpy")
def _log_density(terms: Floats, x: float) -> float:
    if terms[3] != 0:
        return (terms[1] + terms[3] * x) * x
    return terms[0] * math.log(x) + terms[1] * x + terms[2] / x


@njit(cache=True, nogil=True, error_model="numpy")
def _add_panel(terms: Floats, cell: int, low: float, width: float, sums: Floats) -> None:
    """Add a panel to `sums`: a log scale, then the mass for the cell's lower and upper end on that scale."""
    for node in range(_NODES.size):
        within = low + width * _NODES[node]
        height = _log_density(terms, cell + within)
        mass = width * _WEIGHTS[node]
        if height > sums[0]:
            rescale = math.exp(sums[0] - height)
            sums[0], sums[1], sums[2] = height, sums[1] * rescale, sums[2] * rescale
        else:
            mass *= math.exp(height - sums[0])
        sums[1] += mass * (1 - within)
        sums[2] += mass * within


@njit(cache=True, nogil=True, error_model="numpy")
def _add_first_cell(terms: Floats, sums: Floats) -> None:
    """Panels that shrink toward zero, where a short step's density has a pole or a sharp peak."""
    power, linear, inverse = terms[0], terms[1], terms[2]
    x = 1.0
    for _ in range(5000):
        slope = power + 1 + linear * x - inverse / x
        step = min(0.7, 1.5 / math.sqrt(abs(linear * x + inverse / x)), 3 / max(slope, 1.0))
        if slope < -200:
            step = 0.2  # Far above the peak, where there is no mass to resolve.
        low = x * math.exp(-step)
        _add_panel(terms, 0, low, x - low, sums)
        x = low
        rest = _log_density(terms, x) + math.log(x) - sums[0]
        if inverse == 0 and x * (1 - linear) < 1e-7:
            sums[1] += math.exp(rest) / (power + 1)
            return
        if slope > 1 and rest < math.log(sums[1] + sums[2]) - _NEGLIGIBLE:
            return


@njit(cache=True, nogil=True, error_model="numpy")
def _integrate(terms: Floats, lowest: int, size: int) -> tuple[Floats, Floats]:
    whole, from_below = np.empty((terms.shape[0], size - lowest)), np.empty((terms.shape[0], size - lowest))
    sums = np.empty(3)
    for row in range(terms.shape[0]):
        power, inverse, square = terms[row, 0], terms[row, 2], terms[row, 3]
        carried = -np.inf
        for cell in range(lowest, size):
            sums[0], sums[1], sums[2] = -np.inf, 0.0, 0.0
            if cell == 0 and square == 0:
                _add_first_cell(terms[row], sums)
            else:
                bend = -2 * square if square != 0 else (abs(power) - 2 * inverse / cell) / cell**2
                panels = int(min(32.0, 1 + math.sqrt(bend)))
                for panel in range(panels):
                    _add_panel(terms[row], cell, panel / panels, 1 / panels, sums)
            own = sums[0] + math.log(sums[1])
            whole[row, cell - lowest] = max(own, carried) + math.log1p(math.exp(-abs(own - carried)))
            from_below[row, cell - lowest] = carried
            carried = sums[0] + math.log(sums[2])
    return whole, from_below
