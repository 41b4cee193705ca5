"""Steps whose weights factor, so that they need not be stored.

The chance of moving from node i to node j is ``base[j - i] * evidence[j]``, scaled so that each row sums to its
exact chance of survival. Here base is the increment's law at one usual random effect, and evidence is the marginal
likelihood ratio of the next state. Far from the prior both factors overflow, so rows are grouped in blocks that each
tilt the two by opposite exponentials, and keep only the band of rises that matters to them.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numba import njit

from mdpcbm.common import memory
from mdpcbm.common.arrays import Floats, Ints
from mdpcbm.processes.steps import Risks, Steps

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Weights below exp(-this), 1e-10, of their row's largest are dropped.
_TAIL = 23.0
# The range of log evidence that one block may hold.
_RANGE = 300.0
# A block's row in the layout: its first and last row + 1, its lowest rise, its band, and its place in the pool.
_FIRST, _STOP, _RISE, _BAND, _PLACE = range(5)
_FAST = {"reassoc", "contract", "nsz"}


class Factors(NamedTuple):
    """Logarithms of the factors, each but for a constant in every row.

    Attributes
    ----------
    base, base_from_below : arrays
        By [span, rise in cells], as `mdpcbm.processes.increments` returns them.
    evidence : array or None
        By [wait, next node]; None without a random effect.
    bridge : array or None
        By span, for paths that can cross and come back: from i cells below failure to j below it,
        a path has crossed with chance ``exp(-bridge * i * j)``.
    """

    base: Floats
    base_from_below: Floats
    evidence: Floats | None = None
    bridge: Floats | None = None


class Convolution(Steps):
    def __init__(self, factors: Factors, span_of: Ints, risks: Risks) -> None:
        self.risks = risks
        waits, size = risks.failure.shape
        # Without evidence, waits over the same span have the same weights, and share them.
        if factors.evidence is None:
            _, distinct, self._table = np.unique(span_of, return_index=True, return_inverse=True)
            span_of, failure, evidence = span_of[distinct], risks.failure[distinct], np.zeros((distinct.size, size))
        else:
            self._table, failure, evidence = np.arange(waits), risks.failure, factors.evidence
        bridge = np.zeros(span_of.size) if factors.bridge is None else factors.bridge[span_of]
        starts, blocks, pooled = _lay_out(factors.base, span_of, evidence)
        memory.require(8.0 * pooled, f"The weights of {waits:,} ages by {size:,} levels", "Use fewer cells")
        pool, rows = _fill(factors.base, factors.base_from_below, span_of, evidence, bridge, starts, blocks, pooled)
        self._weights = starts, blocks, pool, rows, bridge
        _scale_rows(*self._weights, failure)

    def expect(self, k: int, values: Floats) -> Floats:
        means = np.empty(values.size)
        _expect(*self._weights, self._table[k], values, means, np.empty(4 * values.size + 32))
        return means

    def push(self, k: int, mass: Floats) -> Floats:
        moved = np.zeros(mass.size)
        _push(*self._weights, self._table[k], mass, moved, np.empty(4 * mass.size + 32))
        return moved

    def to_csr(self, k: int) -> "csr_array":
        from scipy.sparse import csr_array

        size = self.risks.failure.shape[1]
        return csr_array(_entries(*self._weights, self._table[k]), shape=(size, size))

    def entries(self) -> int:
        starts, blocks = self._weights[:2]
        size = self.risks.failure.shape[1]
        by_block = (blocks[:, _STOP] - blocks[:, _FIRST]) * (np.minimum(blocks[:, _BAND], size) + 1)
        return int(np.add.reduceat(by_block, starts[:-1])[self._table].sum())


@njit(cache=True, nogil=True, error_model="numpy")
def _support(base: Floats, evidence: Floats, row: int) -> tuple[int, int]:
    """The lowest and the highest rise that matter from a row."""
    size = evidence.size
    zero = base.size - size
    low, high = max(-zero, -row), size - 1 - row
    rises, ahead = base[zero + low : zero + high + 1], evidence[row + low :]
    largest = -np.inf
    for j in range(rises.size):
        largest = max(largest, rises[j] + ahead[j])
    first, last = 0, rises.size - 1
    while first < last and rises[first] + ahead[first] < largest - _TAIL:
        first += 1
    while last > first and rises[last] + ahead[last] < largest - _TAIL:
        last -= 1
    return low + first, low + last


@njit(cache=True, nogil=True, error_model="numpy")
def _tilt(evidence: Floats, first: int, last: int) -> tuple[float, float, float]:
    """The slope of the evidence between two nodes, and the least and most that is left of it without the slope."""
    slope = (evidence[last] - evidence[first]) / max(1, last - first)
    least, most = np.inf, -np.inf
    for node in range(first, last + 1):
        rest = evidence[node] - slope * (node - first)
        least, most = min(least, rest), max(most, rest)
    return slope, least, most


@njit(cache=True, nogil=True, error_model="numpy")
def _lay_out(base: Floats, span_of: Ints, evidence: Floats) -> tuple[Ints, Ints, int]:
    waits, size = evidence.shape
    usual = max(16, (size + 7) // 8)
    starts, blocks = np.zeros(waits + 1, np.int64), np.empty((waits * 9, 5), np.int64)
    count = pooled = 0
    for k in range(waits):
        first, rows = 0, usual
        low, high = _support(base[span_of[k]], evidence[k], 0)
        while first < size:
            stop = min(size, first + rows)
            # A higher level means larger rises, so the block's two edges span the rises of all its rows.
            edge = min(stop, size - 1)
            next_low, next_high = _support(base[span_of[k]], evidence[k], edge)
            rise, top = low, high
            if stop - first > 1:
                rise, top = min(low, next_low), max(high, next_high)
                if next_high == size - 1 - edge:
                    top = size - 1 - first
                if next_low == -edge or low == -first:
                    rise = max(size - base.shape[1], 1 - stop)
                _, least, most = _tilt(evidence[k], max(0, first + rise), min(size - 1, stop - 1 + top))
                if most - least > _RANGE:
                    rows = (stop - first) // 2
                    continue
            if count == blocks.shape[0]:
                blocks = np.concatenate((blocks, blocks))
            band = (top - rise + 4) // 4 * 4
            blocks[count, _FIRST], blocks[count, _STOP], blocks[count, _RISE] = first, stop, rise
            blocks[count, _BAND], blocks[count, _PLACE] = band, pooled
            count, pooled = count + 1, pooled + 2 * band + stop - first
            first, rows, low, high = stop, min(usual, 2 * rows), next_low, next_high
        starts[k + 1] = count
    return starts, blocks[:count], pooled


@njit(cache=True, nogil=True, error_model="numpy")
def _fill(
    base: Floats,
    from_below: Floats,
    span_of: Ints,
    evidence: Floats,
    bridge: Floats,
    starts: Ints,
    blocks: Ints,
    pooled: int,
) -> tuple[Floats, Floats]:
    """The pool holds each block's base and then its evidence. The last node has a weight of its own in each row."""
    waits, size = evidence.shape
    zero = base.shape[1] - size
    pool, rows = np.zeros(pooled), np.zeros((waits, 2, size))
    for k in range(waits):
        rises, ahead = base[span_of[k]], evidence[k]
        for block in range(starts[k], starts[k + 1]):
            first, stop, rise, band, place = blocks[block]
            origin, top = first + rise, min(rise + band, size - first) - 1
            left, right = max(0, origin), min(size - 1, stop - 1 + top)
            alone = stop - first == 1
            slope, _, most = _tilt(ahead, left, right)
            largest = -np.inf
            for j in range(top - rise + 1):
                pool[place + j] = rises[zero + rise + j] + (ahead[origin + j] if alone else slope * j)
                largest = max(largest, pool[place + j])
            for j in range(top - rise + 1):
                pool[place + j] = math.exp(pool[place + j] - largest)
            for node in range(left, right + 1):
                tilted = 1.0 if alone else math.exp(ahead[node] - slope * (node - left) - most)
                pool[place + band + node - origin] = tilted
            if right == size - 1:
                at_last, pool[place + band + right - origin] = pool[place + band + right - origin], 0.0
                for row in range(max(first, right - top), min(stop, right - rise + 1) if bridge[k] == 0 else 0):
                    share = math.exp(from_below[span_of[k], zero + right - row] - rises[zero + right - row])
                    rows[k, 1, row] = at_last * pool[place + right - row - rise] * share
    return pool, rows


@njit(cache=True, nogil=True, error_model="numpy")
def _crossed(bridge: float, size: int, row: int, origin: int, band: int) -> tuple[int, int, float, float]:
    """The part of a row's band where paths may have crossed, the chance at its top, and the factor for each step down."""
    decay = bridge * (size - 1 - row)
    top = min(band - 1, size - 2 - origin)
    reach = int(min(float(size), 36.0 / max(decay, 1e-300)))
    return top, max(0, size - 1 - reach - origin), math.exp(-decay * (size - 1 - origin - top)), math.exp(-decay)


@njit(cache=True, nogil=True, error_model="numpy", fastmath=_FAST)
def _expect(
    starts: Ints,
    blocks: Ints,
    pool: Floats,
    rows: Floats,
    bridge: Floats,
    k: int,
    values: Floats,
    means: Floats,
    work: Floats,
) -> None:
    size = values.size
    for block in range(starts[k], starts[k + 1]):
        first, stop, rise, band, place = blocks[block]
        origin, count = first + rise, stop - first
        base, ahead = pool[place : place + band], work[: count + band]
        left, right = max(0, -origin), min(count + band, size - origin)
        ahead[:] = 0.0
        evidence, source, target = pool[place + band + left :], values[origin + left :], ahead[left:right]
        for j in range(target.size):
            target[j] = evidence[j] * source[j]
        sums = means[first:stop]
        sums[:] = 0.0
        # Rows are the inner loop, which vectorises with no reduction; four rises a pass save loads and stores.
        for j in range(0, band, 4):
            w0, w1, w2, w3, shifted = base[j], base[j + 1], base[j + 2], base[j + 3], ahead[j:]
            for i in range(count):
                sums[i] += w0 * shifted[i] + w1 * shifted[i + 1] + w2 * shifted[i + 2] + w3 * shifted[i + 3]
        if bridge[k] > 0:
            for i in range(count):
                top, bottom, crossed, factor = _crossed(bridge[k], size, first + i, origin + i, band)
                for j in range(top, bottom - 1, -1):
                    sums[i] -= crossed * base[j] * ahead[i + j]
                    crossed *= factor
    scale, to_last = rows[k, 0], rows[k, 1]
    for row in range(size):
        means[row] = scale[row] * means[row] + to_last[row] * values[size - 1]


@njit(cache=True, nogil=True, error_model="numpy")
def _scale_rows(starts: Ints, blocks: Ints, pool: Floats, rows: Floats, bridge: Floats, failure: Floats) -> None:
    """Scale each row to its exact chance of survival, so that no dropped weight is ever read as a failure."""
    size = failure.shape[1]
    ones, sums, work = np.ones(size), np.empty(size), np.empty(4 * size + 32)
    for k in range(failure.shape[0]):
        rows[k, 0] = 1.0
        _expect(starts, blocks, pool, rows, bridge, k, ones, sums, work)
        for row in range(size):
            survival = 1 - failure[k, row]
            if sums[row] > 1e-290 and (row < size - 1 or bridge[k] == 0):
                rows[k, 0, row] = survival / sums[row]
                rows[k, 1, row] *= survival / sums[row]
            else:  # The survivors, if there are any, are within a cell of failure.
                rows[k, 0, row], rows[k, 1, row] = 0.0, survival


@njit(cache=True, nogil=True, error_model="numpy", fastmath=_FAST)
def _push(
    starts: Ints,
    blocks: Ints,
    pool: Floats,
    rows: Floats,
    bridge: Floats,
    k: int,
    mass: Floats,
    moved: Floats,
    work: Floats,
) -> None:
    """Adds to `moved`."""
    size = mass.size
    for block in range(starts[k], starts[k + 1]):
        first, stop, rise, band, place = blocks[block]
        origin, count = first + rise, stop - first
        if mass[first:stop].sum() < 1e-30:
            continue
        base, ahead, scaled = pool[place : place + band], work[: count + band], work[count + band :]
        ahead[:] = 0.0
        scaled[: count + 6] = 0.0
        for i in range(count):
            scaled[i + 3] = mass[first + i] * rows[k, 0, first + i]
            moved[size - 1] += mass[first + i] * rows[k, 1, first + i]
        for j in range(0, band, 4):
            w0, w1, w2, w3, shifted = base[j], base[j + 1], base[j + 2], base[j + 3], ahead[j:]
            for i in range(count + 3):
                shifted[i] += w3 * scaled[i] + w2 * scaled[i + 1] + w1 * scaled[i + 2] + w0 * scaled[i + 3]
        if bridge[k] > 0:
            for i in range(count):
                top, bottom, crossed, factor = _crossed(bridge[k], size, first + i, origin + i, band)
                for j in range(top, bottom - 1, -1):
                    ahead[i + j] -= crossed * base[j] * scaled[i + 3]
                    crossed *= factor
        left, right = max(0, -origin), min(count + band, size - origin)
        evidence, source, target = pool[place + band + left :], ahead[left:right], moved[origin + left :]
        for j in range(source.size):
            target[j] += evidence[j] * source[j]


@njit(cache=True, nogil=True, error_model="numpy")
def _entries(
    starts: Ints, blocks: Ints, pool: Floats, rows: Floats, bridge: Floats, k: int
) -> tuple[Floats, Ints, Ints]:
    size, most = rows.shape[2], 0
    for block in range(starts[k], starts[k + 1]):
        most += (blocks[block, _STOP] - blocks[block, _FIRST]) * (min(blocks[block, _BAND], size) + 1)
    weights, columns, ends = np.empty(most), np.empty(most, np.int32), np.zeros(size + 1, np.int32)
    count = 0
    for block in range(starts[k], starts[k + 1]):
        first, stop, rise, band, place = blocks[block]
        for row in range(first, stop):
            for j in range(max(0, -row - rise), min(band, size - 1 - row - rise)):
                weight = rows[k, 0, row] * pool[place + j] * pool[place + band + row - first + j]
                crossing = bridge[k] * (size - 1 - row) * (size - 1 - row - rise - j)
                if 0 < crossing < 36:
                    weight *= -math.expm1(-crossing)
                if weight > 0:
                    weights[count], columns[count] = weight, row + rise + j
                    count += 1
            if rows[k, 1, row] > 0:
                weights[count], columns[count] = rows[k, 1, row], size - 1
                count += 1
            ends[row + 1] = count
    return weights[:count], columns[:count], ends
