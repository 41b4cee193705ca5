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
from mdpcbm.processes.convolution import INNER, Bands
from mdpcbm.processes.steps import Grid

_NODES, _WEIGHTS = (1 + np.sqrt(0.6) * np.array([-1.0, 0.0, 1.0])) / 2, np.array([5.0, 8.0, 5.0]) / 18
_LOG_WEIGHTS = np.log(_WEIGHTS)
# Two Gauss points in a cell, and the weights of the four nodes around in a cubic at the first.
_PAIR = (0.5 - math.sqrt(1 / 12), 0.5 + math.sqrt(1 / 12))
_CUBIC = tuple(math.prod((_PAIR[0] - j) / (i - j) for j in range(-1, 3) if j != i) for i in range(-1, 3))
# Weights below exp(-this), 1e-9, of their row's largest are dropped; in rare states, those below 1e-5.
_TAIL, _RARE_TAIL = 20.7, 11.5
# The range of a factor's logarithm that one block may hold.
_RANGE = 250.0
# How much the evidence's slope per cell may change across a block, which moves a row's mean by a twelfth as many
# cells. Where units go, it is in proportion to the tolerance, and moves the cost by under a quarter of that. It is
# larger in rare states, and largest in those that only a unit far slower than any could be in.
_BEND, _RARE_BEND, _IDLE_BEND = 300.0, 0.6, 6.0
_MOST_PANELS, _FIRST_PANELS = 12, 80

# The fields of an `Evidence` as plain numbers, with the inverse of its origin.
Terms = tuple[float, float, float, float, float, float, float]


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
    blocks, pool = np.empty((tables * 40 + grid.size, 5), np.int64), np.empty((tables + 8) * 8 * (grid.size + 100))
    done, bend = 0, min(_BEND * tol, 0.2) if tol else -1.0
    while (done := _integrate(terms, grid.new, bend, done, starts, blocks, pool, to_last)) < tables:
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
        at_nodes = cdf(grid.cell * np.arange(size, dtype=np.float64), span)
        in_cells = cdf(grid.cell * (np.arange(size)[:, None] + _NODES), span) @ _WEIGHTS
        in_cells[0] = halves @ cdf(grid.cell * halves[:, None] * (1 + _NODES), span) @ _WEIGHTS
        before = np.concatenate([[0.0], in_cells[:-1]])
        pool[table, :size], to_last[table] = np.maximum(in_cells - before, 0), np.maximum(at_nodes - before, 0)[::-1]
    blocks = np.array([(0, size, 0, band, table * pool.shape[1]) for table in range(spans.size)], np.int64)
    return Bands(np.arange(spans.size + 1), blocks, pool.ravel(), to_last, np.zeros(spans.size))


@njit(**INNER)
def _exponentiate(values: Floats, count: int, shift: float) -> None:
    """In place, ``exp(value - shift)`` of the first `count` values, to 1e-9. Unlike `math.exp`, this vectorises."""
    for i in range(count):
        x = max(values[i] - shift, -600.0) / 1024
        y = 1 + x * (
            1 + x / 2 + x * x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040 + x / 40320)))))
        )
        for _ in range(10):
            y *= y
        values[i] = y


@njit(cache=True, nogil=True, error_model="numpy", inline="always")
def _log_kernel(power: float, inverse: float, square: float, x: float, log_x: float) -> float:
    return square * x * x if square != 0 else power * log_x + inverse / x


@njit(cache=True, nogil=True, error_model="numpy")
def _log_evidence(term: Terms, y: float, log_u: float) -> float:
    linear, square, power, inverse, height, lift, per_origin = term
    value = (linear + square * y) * y
    if power != 0:
        u = 1 + y * per_origin
        value += power * log_u - inverse * y * per_origin / u
        top = height - lift * u
        if top < 0 or top * top < 25 * u:
            z = top / math.sqrt(u)
            if z > -30:
                value += math.log(math.erfc(-z * math.sqrt(0.5)) / 2)
            else:
                value += math.log((1 - (1 - 3 / z**2) / z**2) / (-z * math.sqrt(2 * math.pi))) - z * z / 2
    return value


@njit(**INNER)
def _lay_points(power: float, inverse: float, square: float, size: int, points: Floats, ends: Ints) -> None:
    """Quadrature points for every cell of rise: their place within it, and the log of their weight times the kernel.

    The points of cell c end at ``ends[size + c + 1]``.
    """
    count = 0
    for cell in range(-size if square != 0 else 0, size):
        ends[size + cell] = count
        if cell == 0 and square == 0:
            # Panels in log x that shrink toward zero, where a short step's density has a pole or a sharp peak.
            edge = 0.0
            for _ in range(_FIRST_PANELS):
                width = min(1.0, max(0.1, 1.5 / math.sqrt(abs(power) - 2 * inverse * math.exp(-edge))))
                for node in range(3):
                    log_x = edge - width * _NODES[node]
                    points[0, count] = math.exp(log_x)
                    points[1, count] = (
                        math.log(width * _WEIGHTS[node]) + (power + 1) * log_x + inverse / points[0, count]
                    )
                    count += 1
                edge -= width
                if inverse == 0 and edge < -12:
                    points[0, count], points[1, count] = 0.0, (power + 1) * edge - math.log(power + 1)
                    count += 1
                    break
            continue
        bend = -2 * square if square != 0 else (abs(power) - 2 * inverse / (cell + 0.5)) / cell**2
        if bend < 0.05 and (cell > 3 or square != 0):  # So flat that two points will do.
            for within in _PAIR:
                log_x = math.log(cell + within) if square == 0 else 0.0
                points[0, count] = within
                points[1, count] = _log_kernel(power, inverse, square, cell + within, log_x) - math.log(2)
                count += 1
            continue
        panels = 1 if bend < 2 else int(min(_MOST_PANELS, 1 + math.sqrt(bend / 2)))
        for panel in range(panels):
            for node in range(3):
                within = (panel + _NODES[node]) / panels
                x, weight = cell + within, _LOG_WEIGHTS[node] - (math.log(panels) if panels > 1 else 0.0)
                points[0, count] = within
                points[1, count] = weight + _log_kernel(power, inverse, square, x, math.log(x) if square == 0 else 0.0)
                count += 1
    ends[2 * size] = count


@njit(**INNER)
def _is_smooth(five: Floats) -> bool:
    return abs(five[0] - 4 * (five[1] + five[3]) + 6 * five[2] + five[4]) < 0.01


@njit(**INNER)
def _row_weights(
    term: Terms,
    signed: bool,
    y: int,
    rise: int,
    top: int,
    evidence: Floats,
    points: Floats,
    ends: Ints,
    weights: Floats,
) -> None:
    """From wear `y`: ``weights[0]`` for the rises `rise` to `top`, and ``weights[1]``, the part from the cell below.

    `evidence` begins two nodes below that of the lowest rise.
    """
    size = ends.size // 2
    lowest = rise - 1 if signed or rise > 0 else 0
    within, heights = points[0], points[2]
    # From here up, each cell has two points and smooth evidence, and is handled in loops that vectorise.
    flat = top + 1
    for cell in range(lowest if signed else max(lowest, 4), top - 6):
        around = evidence[cell - rise + 1 :]
        if ends[size + top + 1] - ends[size + cell] == 2 * (top + 1 - cell) and _is_smooth(around):
            flat = cell
            break
    count, largest, shallow = 0, -np.inf, 0
    for cell in range(lowest, flat):
        at = cell - rise + 1
        below, low, high, above = evidence[at], evidence[at + 1], evidence[at + 2], evidence[at + 3]
        # The evidence is a cubic through the nodes around, except near no wear, where it can bend sharply.
        smooth = _is_smooth(evidence[at:]) and (signed or y + cell > 0)
        square, cube = (below + high) / 2 - low, (above - below) / 6 + (low - high) / 2
        linear, peak = high - low - square - cube, -np.inf
        for point in range(np.uint64(ends[size + cell]), np.uint64(ends[size + cell + 1])):
            x = within[point]
            if smooth:
                height = points[1, point] + low + x * (linear + x * (square + x * cube))
            else:
                wear = y + cell + x
                height = points[1, point] + _log_evidence(term, wear, math.log1p(abs(wear) * term[6]))
            heights[count], count, peak = height, count + 1, max(peak, height)
            if height < peak - _TAIL and cell == 0 and not signed:
                shallow = ends[size + 1] - np.int64(point) - 1  # The first cell's deeper points hold nothing.
                break
        largest = max(largest, peak)
    cells, around = top + 1 - flat, evidence[flat - rise + 1 :]
    kernel, lower, higher = points[1, ends[size + flat] :], heights[count:], heights[count + cells :]
    for j in range(cells):
        lower[j] = (
            kernel[2 * j]
            + _CUBIC[0] * around[j]
            + _CUBIC[1] * around[j + 1]
            + _CUBIC[2] * around[j + 2]
            + _CUBIC[3] * around[j + 3]
        )
    for j in range(cells):
        higher[j] = (
            kernel[2 * j + 1]
            + _CUBIC[3] * around[j]
            + _CUBIC[2] * around[j + 1]
            + _CUBIC[1] * around[j + 2]
            + _CUBIC[0] * around[j + 3]
        )
    for j in range(0, 2 * cells, 2):
        largest = max(largest, lower[j])
    _exponentiate(heights, count + 2 * cells, largest)
    count, carried = 0, 0.0
    for cell in range(lowest, flat):
        mass = upper = 0.0
        for point in range(ends[size + cell], ends[size + cell + 1] - (shallow if cell == 0 else 0)):
            mass, upper, count = mass + heights[count], upper + heights[count] * within[point], count + 1
        if cell >= rise:
            weights[0, cell - rise], weights[1, cell - rise] = carried + mass - upper, carried
        carried = upper
    for j in range(cells):
        upper = _PAIR[0] * lower[j] + _PAIR[1] * higher[j]
        if flat + j >= rise:
            weights[0, flat + j - rise], weights[1, flat + j - rise] = carried + lower[j] + higher[j] - upper, carried
        carried = upper


@njit(**INNER)
def _support(
    kernel: Floats, evidence: Floats, pad: int, lowest: int, row: int, mode: int, tail: float
) -> tuple[int, int, int]:
    """The lowest, the likeliest and the highest rise that matter from a row, searching from the rise `mode`."""
    size, at = kernel.size // 2, pad + row
    low, high = max(lowest, -row), size - 1 - row
    mode = min(max(mode, low), high)
    while mode < high and kernel[size + mode + 1] + evidence[at + mode + 1] > kernel[size + mode] + evidence[at + mode]:
        mode += 1
    while mode > low and kernel[size + mode - 1] + evidence[at + mode - 1] > kernel[size + mode] + evidence[at + mode]:
        mode -= 1
    first, last, least = mode, mode, kernel[size + mode] + evidence[at + mode] - tail
    while first > low and kernel[size + first] + evidence[at + first] > least:
        first -= 1
    while last < high and kernel[size + last] + evidence[at + last] > least:
        last += 1
    return first, mode, last


@njit(**INNER)
def _rarity(terms: Floats, k: int, new: int, evidence: Floats, log_rise: Floats, rarity: Floats) -> int:
    """Fill in by how much the log density of a unit at each node falls short of its peak; return the likeliest."""
    size, peak = rarity.size, 0
    for node in range(size):
        wear = float(node - new if terms[k, 5] != 0 else max(node, 1))
        rarity[node] = _log_kernel(terms[k, 3], terms[k, 4], terms[k, 5], wear, log_rise[node]) + evidence[node]
        if rarity[node] > rarity[peak]:
            peak = node
    most = rarity[peak]
    if peak == size - 1:  # Most units have failed by this age, and the peak lies past the grid.
        slope, bend = most - rarity[peak - 1], 2 * rarity[peak - 1] - most - rarity[peak - 2]
        most += slope * slope / (2 * bend) if bend > 0 else 0.0
    for node in range(size):
        rarity[node] = most - rarity[node]
    return peak


@njit(cache=True, nogil=True, error_model="numpy")
def _integrate(
    terms: Floats, new: int, usual_bend: float, begin: int, starts: Ints, blocks: Ints, pool: Floats, to_last: Floats
) -> int:
    """Fill the tables from `begin` on. Returns the first that did not fit."""
    tables, size = to_last.shape
    most_rows = max(8, (size + 7) // 8)
    pad, signed = most_rows + 4, terms[0, 2] != 0
    lowest = 1 - size if signed else 0
    learning = usual_bend > 0 and (terms[0, 7] != 0 or terms[0, 8] != 0)
    kernel, evidence, rarity = np.empty(2 * size), np.zeros(size + 2 * pad), np.empty(size)
    log_rise, log_u, ends = np.empty(size), np.empty(evidence.size), np.empty(2 * size + 1, np.int64)
    points, weights = np.empty((3, 6 * _MOST_PANELS * size + 3 * _FIRST_PANELS + 1)), np.empty((2, 2 * size))
    for node in range(evidence.size):
        log_u[node] = math.log1p(max(0, node - pad - new) / terms[0, 12])
    for j in range(size):
        log_rise[j] = math.log(max(j, 1))
    for k in range(begin, tables):
        power, inverse, square = terms[k, 0], terms[k, 1], terms[k, 2]
        term = terms[k, 6], terms[k, 7], terms[k, 8], terms[k, 9], terms[k, 10], terms[k, 11], 1 / terms[k, 12]
        if k == begin or power != terms[k - 1, 0] or inverse != terms[k - 1, 1] or square != terms[k - 1, 2]:
            _lay_points(power, inverse, square, size, points, ends)
            for j in range(lowest, size):
                kernel[size + j] = _log_kernel(power, inverse, square, float(j), log_rise[abs(j)])
            if not signed:  # The density at no rise says nothing; that node matters if the next one does.
                kernel[size] = -np.inf
        for node in range(0 if signed else pad, evidence.size):
            evidence[node] = _log_evidence(term, float(node - pad - new), log_u[node])
        likeliest = _rarity(terms, k, new, evidence[pad:], log_rise, rarity)
        count, place = starts[k], 0
        if count:
            place = blocks[count - 1, 4] + 2 * blocks[count - 1, 3] + blocks[count - 1, 1] - blocks[count - 1, 0]
        first, rows = 0, most_rows
        low, mode, high = _support(kernel, evidence, pad, lowest, first, first, _TAIL)
        while first < size:
            # Every unit starts from one state, whose row must not lie at the edge of a block.
            stop = min(size if k or first > new else new + (first == new), first + rows)
            # An odd number of rows has a true middle, so that the errors on its two sides cancel.
            stop -= (stop - first + 1) % 2
            last = stop - 1
            near, far = pad + first + mode - 1, pad + last + mode - 1
            bend = abs(evidence[far + 1] - evidence[far] - evidence[near + 1] + evidence[near])
            if last > first and not bend <= usual_bend:
                rare = rarity[min(max(likeliest, first + mode), last + mode, size - 1)]
                idle = last + mode < likeliest and rare - rarity[likeliest] > 12
                if not bend <= min(usual_bend * math.exp(rare / 3), _IDLE_BEND if idle else _RARE_BEND):
                    rows = (stop - first) * 2 // 3
                    continue
            # A higher level means larger rises, so the block's two edges span the rises of all its rows.
            edge = min(stop, size - 1)
            # Rows that units rarely come near can spare more of their tails.
            near_edge = min(max(likeliest, edge + mode - most_rows), edge + mode + most_rows, size - 1)
            tail = max(_RARE_TAIL, _TAIL - rarity[max(0, near_edge)]) if learning else _TAIL
            next_low, next_mode, next_high = _support(kernel, evidence, pad, lowest, edge, mode, tail)
            rise, top = low, high
            if last > first:
                rise = max(lowest, -last) if low == -first else min(low, next_low)
                top = size - 1 - first if next_high == size - 1 - edge else max(high, next_high)
            band, middle, left = (top - rise + 4) // 4 * 4, (first + last) // 2, pad + first + rise
            if count == blocks.shape[0] or place + 2 * band + stop - first > pool.size:
                return k
            base, ahead = pool[place : place + band], pool[place + band : place + 2 * band + stop - first]
            reach = last - first + top - rise + 1
            slope = (evidence[left + reach - 1] - evidence[left]) / max(1, reach - 1)
            most = least = 0.0
            for j in range(reach):
                ahead[j] = evidence[left + j] - evidence[left] - slope * j if last > first else 0.0
                most, least = max(most, ahead[j]), min(least, ahead[j])
            other = next_mode if signed else max(next_mode, 1)
            apart = kernel[size + other] - kernel[size + mode] + slope * (other - mode)
            if last > first and max(most - least, abs(apart)) > _RANGE:
                rows = (stop - first) * 2 // 3
                continue
            blocks[count, 0], blocks[count, 1], blocks[count, 2] = first, stop, rise
            blocks[count, 3], blocks[count, 4] = band, place
            _exponentiate(ahead, reach, most)
            _row_weights(
                term, signed, middle - new, rise, top, evidence[pad + middle + rise - 2 :], points, ends, weights
            )
            at_middle = ahead[middle - first :]
            for j in range(top - rise + 1):
                base[j] = weights[0, j] / at_middle[j]
            for j in range(top - rise + 1, band):
                base[j] = 0.0
            # The last node has only the cell below it, and a path that can come back never rests there.
            end = size - 1 - first - rise
            for row in range(max(first, size - 1 - top), 0 if signed else min(stop, size - rise)):
                to_last[k, row] = weights[1, size - 1 - row - rise] / at_middle[size - 1 - row - rise] * ahead[end]
            for j in range(min(end, reach), ahead.size):
                ahead[j] = 0.0
            count, place = count + 1, place + 2 * band + stop - first
            first, rows = stop, min(most_rows, 2 * rows + 1)
            low, mode, high = next_low, next_mode, next_high
        starts[k + 1] = count
    return tables
