"""Integrate the law of an increment into weights on the grid's nodes.

Rounding to the nearest node is biased when increments are small against a cell. So each cell's probability is
shared between its two ends in a way that keeps the mean, and the error falls with the square of the cell.

With a random effect, the density of a rise x from wear y factors as ``kernel(x) * evidence(y + x)``, where the
evidence is the marginal likelihood of the next state. Rows are grouped in blocks. The middle row of each is
integrated exactly, and the others borrow its weights, times the ratio of the evidence. A block ends where that
would start to move a row's mean, and it scales both factors, which would overflow far from the prior.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from mdpcbm.common import memory
from mdpcbm.common.arrays import Floats, Ints
from mdpcbm.processes.convolution import Bands
from mdpcbm.processes.steps import Grid

_NODES, _WEIGHTS = (1 + np.sqrt(0.6) * np.array([-1.0, 0.0, 1.0])) / 2, np.array([5.0, 8.0, 5.0]) / 18
# Weights below exp(-this), 1e-10, of their row's largest are dropped.
_TAIL = 23.0
# The range of a factor's logarithm that one block may hold.
_RANGE = 250.0
# How much the evidence's slope per cell may change across a block, which moves a row's mean by a twelfth as many
# cells. Where units go, it is in proportion to the tolerance, and moves the cost by under a tenth of that.
# Among states far slower than any unit, it is fixed.
_BEND, _IDLE_BEND = 300.0, 4.0
_MOST_PANELS = 12


class Kernel(NamedTuple):
    """``x**power * exp(inverse / x + square * x**2)``. The rise x may be negative if there is a `square`."""

    power: Any = 0.0
    inverse: Any = 0.0
    square: Any = 0.0


class Evidence(NamedTuple):
    """With u = 1 + y / origin: ``u**power * exp(inverse / u + linear * y + square * y**2)``,
    times the normal distribution function at ``(height - lift * u) / sqrt(u)``."""

    linear: Any = 0.0
    square: Any = 0.0
    power: Any = 0.0
    inverse: Any = 0.0
    height: Any = np.inf
    lift: Any = 0.0
    origin: Any = np.inf


def bands_from_density(grid: Grid, step: Kernel, whole_life: Kernel, evidence: Evidence, tol: float) -> Bands:
    """One table for each wait. `whole_life` is the kernel of all wear so far; at a `tol` of 0, no row borrows."""
    cell, tables = grid.cell, np.size(step.power + step.inverse + step.square)
    in_cells = [1, 1 / cell, cell**2] * 2 + [cell, cell**2, 1, 1, 1, 1, 1 / cell]
    terms = np.empty((tables, len(in_cells)))
    for column, term, scale in zip(terms.T, (*step, *whole_life, *evidence), in_cells, strict=True):
        column[:] = term * scale
    starts, to_last = np.zeros(tables + 1, np.int64), np.zeros((tables, grid.size))
    blocks, pool = np.empty((tables * 16 + grid.size, 5), np.int64), np.empty((tables + 8) * 6 * (grid.size + 16))
    done, bends = 0, (min(_BEND * tol, 0.2), _IDLE_BEND) if tol else (-1.0, -1.0)
    while (done := _integrate(terms, grid.new, *bends, done, starts, blocks, pool, to_last)) < tables:
        memory.require(24.0 * pool.size, f"The weights of {tables:,} ages by {grid.size:,} levels", "Use fewer cells")
        blocks, pool = np.concatenate([blocks, np.empty_like(blocks)]), np.concatenate([pool, np.empty_like(pool)])
    return Bands(starts, blocks[: starts[-1]], pool, to_last, -4 * terms[:, 2])


def bands_from_cdf(grid: Grid, cdf: Callable[[Floats, Floats], Floats], spans: Floats) -> Bands:
    """One table for each span, from any law of a rise that is never negative and the same from every state."""
    size, band = grid.size, (grid.size + 3) // 4 * 4
    pool, to_last = np.zeros((spans.size, 2 * band + size)), np.empty((spans.size, size))
    pool[:, band : band + size - 1] = 1.0
    # The first cell is halved again and again, since a short step puts nearly all its mass close to zero.
    halves = 0.5 ** np.arange(1, 41)
    for table, span in enumerate(spans[:, None]):
        at_nodes = cdf(grid.cell * np.arange(size), span)
        if not (np.all(np.diff(at_nodes) >= -1e-9) and at_nodes[0] >= 0 and at_nodes[-1] <= 1 + 1e-9):
            raise ValueError("increment_cdf must return chances between 0 and 1 that never fall as the rise grows.")
        in_cells = cdf(grid.cell * (np.arange(size)[:, None] + _NODES), span) @ _WEIGHTS
        in_cells[0] = halves @ cdf(grid.cell * halves[:, None] * (1 + _NODES), span) @ _WEIGHTS
        before = np.concatenate([[0.0], in_cells[:-1]])
        pool[table, :size], to_last[table] = np.maximum(in_cells - before, 0), np.maximum(at_nodes - before, 0)[::-1]
    blocks = np.array([(0, size, 0, band, table * pool.shape[1]) for table in range(spans.size)], np.int64)
    return Bands(np.arange(spans.size + 1), blocks, pool.ravel(), to_last, np.zeros(spans.size))


@njit(cache=True, nogil=True, error_model="numpy")
def _log_kernel(power: float, inverse: float, square: float, x: float, log_x: float) -> float:
    return square * x * x if square != 0 else power * log_x + inverse / x


@njit(cache=True, nogil=True, error_model="numpy")
def _log_evidence(terms: Floats, k: int, y: float, log_u: float) -> float:
    value = (terms[k, 6] + terms[k, 7] * y) * y
    if terms[k, 8] != 0:
        ratio = y / terms[k, 12]
        value += terms[k, 8] * log_u - terms[k, 9] * ratio / (1 + ratio)
        top = terms[k, 10] - terms[k, 11] * (1 + ratio)
        if top < 0 or top * top < 36 * (1 + ratio):
            z = top / math.sqrt(1 + ratio)
            if z > -30:
                value += math.log(math.erfc(-z * math.sqrt(0.5)) / 2)
            else:
                value += math.log((1 - (1 - 3 / z**2) / z**2) / (-z * math.sqrt(2 * math.pi))) - z * z / 2
    return value


@njit(cache=True, nogil=True, error_model="numpy")
def _log_density(terms: Floats, k: int, y: float, x: float, log_x: float) -> float:
    log_u = math.log1p((y + x) / terms[k, 12]) if terms[k, 8] != 0 else 0.0
    return _log_kernel(terms[k, 0], terms[k, 1], terms[k, 2], x, log_x) + _log_evidence(terms, k, y + x, log_u)


@njit(cache=True, nogil=True, error_model="numpy")
def _row_weights(terms: Floats, k: int, y: float, rise: int, top: int, points: Floats, weights: Floats) -> None:
    """From wear `y`: ``weights[0]`` for the rises `rise` to `top`, and ``weights[1]``, the part from the cell below."""
    power, inverse, square = terms[k, 0], terms[k, 1], terms[k, 2]
    count, largest = 0, -np.inf
    for cell in range(rise - 1 if square != 0 else max(rise - 1, 0), top + 1):
        if cell == 0 and square == 0:
            # Panels in log x that shrink toward zero, where a short step's density has a pole or a sharp peak.
            edge, before = 0.0, -np.inf
            for _ in range(400):
                width = min(1.0, max(0.05, 1.5 / math.sqrt(abs(power) - 2 * inverse * math.exp(-edge))))
                for node in range(3):
                    log_x = edge - width * _NODES[node]
                    x = math.exp(log_x)
                    height = _log_density(terms, k, y, x, log_x) + log_x
                    points[0, count], points[1, count], points[2, count] = x, height, width * _WEIGHTS[node]
                    count, largest = count + 1, max(largest, height)
                edge -= width
                if height < before and height < largest - _TAIL:
                    break
                if inverse == 0 and edge < -12:
                    height = _log_density(terms, k, y, math.exp(edge), edge) + edge
                    points[0, count], points[1, count], points[2, count] = 0.0, height, 1 / (power + 1)
                    count, largest = count + 1, max(largest, height)
                    break
                before = height
            continue
        bend = -2 * square if square != 0 else (abs(power) - 2 * inverse / (cell + 0.5)) / cell**2
        panels = 1 if bend < 2 else int(min(_MOST_PANELS, 1 + math.sqrt(bend / 2)))
        for panel in range(panels):
            for node in range(3):
                x = cell + (panel + _NODES[node]) / panels
                height = _log_density(terms, k, y, x, math.log(x) if square == 0 else 0.0)
                points[0, count], points[1, count], points[2, count] = x, height, _WEIGHTS[node] / panels
                count, largest = count + 1, max(largest, height)
    for j in range(top - rise + 1):
        weights[0, j] = weights[1, j] = 0.0
    for point in range(count):
        mass, cell = points[2, point] * math.exp(points[1, point] - largest), math.floor(points[0, point])
        upper = mass * (points[0, point] - cell)
        if cell >= rise:
            weights[0, cell - rise] += mass - upper
        if cell < top:
            weights[0, cell + 1 - rise] += upper
            weights[1, cell + 1 - rise] += upper


@njit(cache=True, nogil=True, error_model="numpy")
def _support(kernel: Floats, evidence: Floats, size: int, pad: int, lowest: int, row: int) -> tuple[int, int, int]:
    """The lowest, the likeliest and the highest rise that matter from a row."""
    low = max(lowest, -row)
    rises, ahead = kernel[size + low : 2 * size - row], evidence[pad + row + low :]
    largest, mode = -np.inf, 0
    for j in range(rises.size):
        if rises[j] + ahead[j] > largest:
            largest, mode = rises[j] + ahead[j], j
    first, last = mode, mode
    while first > 0 and rises[first] + ahead[first] > largest - _TAIL:
        first -= 1
    while last < rises.size - 1 and rises[last] + ahead[last] > largest - _TAIL:
        last += 1
    return low + first, low + mode, low + last


@njit(cache=True, nogil=True, error_model="numpy")
def _integrate(
    terms: Floats,
    new: int,
    bend_limit: float,
    idle_limit: float,
    begin: int,
    starts: Ints,
    blocks: Ints,
    pool: Floats,
    to_last: Floats,
) -> int:
    """Fill the tables from `begin` on. Returns the first that did not fit."""
    tables, size = to_last.shape
    pad = max(8, (size + 7) // 8)
    signed = terms[0, 2] != 0
    lowest = 1 - size if signed else 0
    kernel, evidence = np.empty(2 * size), np.empty(size + 2 * pad + 2)
    log_rise, log_u = np.empty(size), np.empty(evidence.size)
    points, weights = np.empty((3, 3 * _MOST_PANELS * (2 * size + 2) + 1204)), np.empty((2, 2 * size + 2))
    for node in range(evidence.size):
        log_u[node] = math.log1p(max(0, node - pad - new) / terms[0, 12])
    for j in range(size):
        log_rise[j] = math.log(max(j, 1))
    for k in range(begin, tables):
        for j in range(lowest, size):
            kernel[size + j] = _log_kernel(terms[k, 0], terms[k, 1], terms[k, 2], float(j), log_rise[abs(j)])
        if not signed:  # The density at no rise says nothing; that node matters if the next one does.
            kernel[size] = -np.inf
        for node in range(0 if signed else pad, evidence.size):
            evidence[node] = _log_evidence(terms, k, float(node - pad - new), log_u[node])
        # Below this node lie states that only a unit far slower than the prior allows could be in.
        slowest, likeliest = 0, -np.inf
        for node in range(size - 1, -1 if signed else 0, -1):
            joint = _log_kernel(terms[k, 3], terms[k, 4], terms[k, 5], float(node - new), log_rise[node])
            likeliest = max(likeliest, joint + evidence[pad + node])
            if joint + evidence[pad + node] < likeliest - 16:
                slowest = node
                break
        count = starts[k]
        place = (
            blocks[count - 1, 4] + 2 * blocks[count - 1, 3] + blocks[count - 1, 1] - blocks[count - 1, 0]
            if count
            else 0
        )
        first, rows = 0, pad
        low, mode, high = _support(kernel, evidence, size, pad, lowest, 0)
        while first < size:
            # Every unit starts from one state, whose row must not lie at the edge of a block.
            stop = min(size if k or first > new else new + (first == new), first + rows)
            # An odd number of rows has a true middle, so that the errors on its two sides cancel.
            stop -= (stop - first + 1) % 2
            last = stop - 1
            near, far = pad + first + mode - 1, pad + last + mode - 1
            bend = abs(evidence[far + 1] - evidence[far] - evidence[near + 1] + evidence[near])
            if last > first and not bend <= (idle_limit if last + mode < slowest else bend_limit):
                rows = (stop - first) * 2 // 3
                continue
            # A higher level means larger rises, so the block's two edges span the rises of all its rows.
            edge = min(stop, size - 1)
            next_low, next_mode, next_high = _support(kernel, evidence, size, pad, lowest, edge)
            rise, top = low, high
            if last > first:
                rise = max(lowest, -last) if low == -first else min(low, next_low)
                top = size - 1 - first if next_high == size - 1 - edge else max(high, next_high)
            left, right = pad + first + rise, pad + last + top
            slope = (evidence[right] - evidence[left]) / max(1, right - left)
            most = least = 0.0
            for node in range(left, right + 1):
                rest = evidence[node] - evidence[left] - slope * (node - left)
                most, least = max(most, rest), min(least, rest)
            other = next_mode if signed else max(next_mode, 1)
            apart = kernel[size + other] - kernel[size + mode] + slope * (other - mode)
            if last > first and max(most - least, abs(apart)) > _RANGE:
                rows = (stop - first) * 2 // 3
                continue
            band, middle = (top - rise + 4) // 4 * 4, (first + last) // 2
            if count == blocks.shape[0] or place + 2 * band + stop - first > pool.size:
                return k
            blocks[count, 0], blocks[count, 1], blocks[count, 2] = first, stop, rise
            blocks[count, 3], blocks[count, 4] = band, place
            base, ahead = pool[place : place + band], pool[place + band : place + 2 * band + stop - first]
            for j in range(ahead.size):
                ahead[j] = 0.0 if j > right - left else 1.0
                if last > first and j <= right - left and most - least > 1e-9:
                    ahead[j] = math.exp(evidence[left + j] - evidence[left] - slope * j - most)
            _row_weights(terms, k, float(middle - new), rise, top, points, weights)
            for j in range(band):
                base[j] = weights[0, j] / ahead[middle - first + j] if j <= top - rise else 0.0
            # The last node has only the cell below it, and a path that can come back never rests there.
            end = size - 1 - first - rise
            if not signed:
                for row in range(max(first, size - 1 - top), min(stop, size - rise)):
                    j = size - 1 - row - rise
                    to_last[k, row] = weights[1, j] / ahead[middle - first + j] * ahead[end]
            for j in range(ahead.size):
                if j >= end or first + rise + j < 0:
                    ahead[j] = 0.0
            count, place = count + 1, place + 2 * band + stop - first
            first, rows = stop, min(pad, 2 * rows + 1)
            low, mode, high = next_low, next_mode, next_high
        starts[k + 1] = count
    return tables
