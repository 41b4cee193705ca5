"""Steps whose weights factor, so that they need not be stored.

Within a block of rows, the chance of moving from node i to node j is ``base[j - i] * evidence[j]``, scaled so that
each row sums to its exact chance of survival. A sweep is then a convolution.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numba import njit

from mdpcbm.common.arrays import Floats, Ints
from mdpcbm.processes.steps import Risks, Steps

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_FIRST, _STOP, _BAND = 0, 1, 3
# Loops run on to a multiple of this, since what a vector loop leaves over costs more than the rest of it.
_LANES = 16
# For a kernel that allocates nothing: counting references to its arrays would cost more than its arithmetic.
# There is no fastmath, with which freshly compiled and cached code round differently.
INNER: dict[str, Any] = {
    "cache": True,
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
}


class Bands(NamedTuple):
    """Tables of weights, each but for a constant in every row.

    Attributes
    ----------
    starts : array
        Each table's first block, and the end of the last.
    blocks : array
        For each block of rows: its first row and last row + 1, its lowest rise, its band (a multiple of 4),
        and its place in the pool.
    pool : array
        For each block: the base by rise, then the evidence by next node from ``first row + lowest rise`` on.
    to_last : array
        By [table, row]: the weight of the last node, for which the evidence holds a zero.
    bridge : array
        By table; positive for paths that can cross and come back. From i cells below failure to j below it,
        a path has crossed with chance ``exp(-bridge * i * j)``.
    """

    starts: Ints
    blocks: Ints
    pool: Floats
    to_last: Floats
    bridge: Floats


class Convolution(Steps):
    """`table` names the table of each wait."""

    def __init__(self, bands: Bands, table: Ints, risks: Risks) -> None:
        self.risks, self._table = risks, table
        rows = np.empty((len(bands.to_last), 2, bands.to_last.shape[1]))
        rows[:, 0], rows[:, 1] = 1.0, bands.to_last
        self._weights = bands.starts, bands.blocks, bands.pool, rows, bands.bridge
        wait_of = np.empty(len(rows), np.int64)
        wait_of[table] = np.arange(table.size)
        _scale_rows(*self._weights, wait_of, risks.failure)

    def expect(self, k: int, values: Floats) -> Floats:
        means, values = np.empty(values.size), np.ascontiguousarray(values)
        _expect(*self._weights, self._table[k], values, means, np.empty(_work_size(values.size)))
        return means

    def push(self, k: int, mass: Floats) -> Floats:
        moved, mass = np.zeros(mass.size), np.ascontiguousarray(mass)
        _push(*self._weights, self._table[k], mass, moved, np.empty(_work_size(mass.size)))
        return moved

    def add_continuation(self, worth: Floats, discounts: Floats, stop: float) -> None:
        _add_continuation(*self._weights, self._table, worth, discounts, stop)

    def flow(self, going_on: Floats, mass: Floats) -> None:
        _flow(*self._weights, self._table, going_on, mass)

    def to_csr(self, k: int) -> "csr_array":
        from scipy.sparse import csr_array

        size = self.risks.failure.shape[1]
        return csr_array(_entries(*self._weights, self._table[k]), shape=(size, size))

    def entries(self) -> int:
        starts, blocks = self._weights[:2]
        size = self.risks.failure.shape[1]
        by_block = (blocks[:, _STOP] - blocks[:, _FIRST]) * (np.minimum(blocks[:, _BAND], size) + 1)
        return int(np.add.reduceat(by_block, starts[:-1])[self._table].sum())


@njit(**INNER)
def _whole_lanes(count: int) -> int:
    return (count + _LANES - 1) // _LANES * _LANES


@njit(**INNER)
def _work_size(size: int) -> int:
    return 6 * size + 4 * _LANES


@njit(**INNER)
def _add_four(sums: Floats, values: Floats, w0: float, w1: float, w2: float, w3: float) -> None:
    """Four taps of a convolution. This vectorises with no reduction, and saves loads and stores."""
    for i in range(sums.size):
        sums[i] += w0 * values[i] + w1 * values[i + 1] + w2 * values[i + 2] + w3 * values[i + 3]


@njit(**INNER)
def _block(blocks: Ints, block: int) -> tuple[int, int, int, int, int]:
    return blocks[block, 0], blocks[block, 1], blocks[block, 2], blocks[block, 3], blocks[block, 4]


@njit(cache=True, nogil=True, error_model="numpy")
def _crossed(bridge: float, size: int, row: int, origin: int, band: int) -> tuple[int, int, float, float]:
    """Where in a row's band paths may have crossed, the chance at its top, and the factor for each step down."""
    decay = bridge * (size - 1 - row)
    top = min(band - 1, size - 2 - origin)
    reach = int(min(float(size), 36.0 / max(decay, 1e-300)))
    return top, max(0, size - 1 - reach - origin), math.exp(-decay * (size - 1 - origin - top)), math.exp(-decay)


@njit(**INNER)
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
        first, stop, rise, band, place = _block(blocks, block)
        origin, count = first + rise, stop - first
        base, ahead = pool[place : place + band], work[: count + band + _LANES]
        left, right = max(0, -origin), min(count + band, size - origin)
        for j in range(ahead.size):
            ahead[j] = 0.0
        evidence, source, target = pool[place + band + left :], values[origin + left :], ahead[left:right]
        for j in range(target.size):
            target[j] = evidence[j] * source[j]
        sums = work[ahead.size : ahead.size + _whole_lanes(count)]
        for i in range(sums.size):
            sums[i] = 0.0
        for j in range(0, band, 4):
            _add_four(sums, ahead[j:], base[j], base[j + 1], base[j + 2], base[j + 3])
        if bridge[k] > 0:
            for i in range(count):
                top, bottom, crossed, factor = _crossed(bridge[k], size, first + i, origin + i, band)
                for j in range(top, bottom - 1, -1):
                    sums[i] -= crossed * base[j] * ahead[i + j]
                    crossed *= factor
        scale, to_last, target = rows[k, 0, first:], rows[k, 1, first:], means[first:stop]
        for i in range(count):
            target[i] = scale[i] * sums[i] + to_last[i] * values[size - 1]


@njit(cache=True, nogil=True, error_model="numpy")
def _scale_rows(
    starts: Ints, blocks: Ints, pool: Floats, rows: Floats, bridge: Floats, wait_of: Ints, failure: Floats
) -> None:
    """Scale each row to its exact chance of survival, so that no dropped weight is ever read as a failure."""
    size = failure.shape[1]
    ones, sums, work = np.ones(size), np.empty(size), np.empty(_work_size(size))
    for k in range(wait_of.size):
        _expect(starts, blocks, pool, rows, bridge, k, ones, sums, work)
        for row in range(size):
            survival = 1 - failure[wait_of[k], row]
            if sums[row] > 1e-290 and (row < size - 1 or bridge[k] == 0):
                rows[k, 0, row] = survival / sums[row]
                rows[k, 1, row] *= survival / sums[row]
            else:  # The survivors, if there are any, are within a cell of failure.
                rows[k, 0, row], rows[k, 1, row] = 0.0, survival


@njit(**INNER)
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
        first, stop, rise, band, place = _block(blocks, block)
        origin, count = first + rise, stop - first
        if mass[first:stop].sum() < 1e-16:
            continue
        base, reach = pool[place : place + band], _whole_lanes(band + 3)
        ahead, padded = work[: count + reach], work[count + reach : count + 2 * reach + 3]
        scaled = work[count + 2 * reach + 3 : 2 * count + 2 * reach + 6]
        for j in range(2 * count + 2 * reach + 6):
            work[j] = 0.0
        for j in range(band):
            padded[j + 3] = base[j]
        for i in range(count):
            scaled[i] = mass[first + i] * rows[k, 0, first + i]
            moved[size - 1] += mass[first + i] * rows[k, 1, first + i]
        for i in range(0, count, 4):
            _add_four(ahead[i : i + reach], padded, scaled[i + 3], scaled[i + 2], scaled[i + 1], scaled[i])
        if bridge[k] > 0:
            for i in range(count):
                top, bottom, crossed, factor = _crossed(bridge[k], size, first + i, origin + i, band)
                for j in range(top, bottom - 1, -1):
                    ahead[i + j] -= crossed * base[j] * scaled[i]
                    crossed *= factor
        left, right = max(0, -origin), min(count + band, size - origin)
        evidence, source, target = pool[place + band + left :], ahead[left:right], moved[origin + left :]
        for j in range(source.size):
            target[j] += evidence[j] * source[j]


@njit(cache=True, nogil=True, error_model="numpy")
def _entries(starts: Ints, blocks: Ints, pool: Floats, rows: Floats, bridge: Floats, k: int) -> tuple[Floats, Any, Any]:
    size, most = rows.shape[2], 0
    for block in range(starts[k], starts[k + 1]):
        most += (blocks[block, _STOP] - blocks[block, _FIRST]) * (min(blocks[block, _BAND], size) + 1)
    weights, columns, ends = np.empty(most), np.empty(most, np.int32), np.zeros(size + 1, np.int32)
    count = 0
    for block in range(starts[k], starts[k + 1]):
        first, stop, rise, band, place = _block(blocks, block)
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


@njit(cache=True, nogil=True, error_model="numpy")
def _add_continuation(
    starts: Ints,
    blocks: Ints,
    pool: Floats,
    rows: Floats,
    bridge: Floats,
    table: Ints,
    worth: Floats,
    discounts: Floats,
    stop: float,
) -> None:
    size = worth.shape[1]
    values, means, work = np.full(size, stop), np.empty(size), np.empty(_work_size(size))
    for k in range(worth.shape[0] - 1, -1, -1):
        _expect(starts, blocks, pool, rows, bridge, table[k], values, means, work)
        for i in range(size):
            worth[k, i] += discounts[k] * means[i]
            values[i] = min(worth[k, i], stop)


@njit(cache=True, nogil=True, error_model="numpy")
def _flow(
    starts: Ints, blocks: Ints, pool: Floats, rows: Floats, bridge: Floats, table: Ints, going_on: Floats, mass: Floats
) -> None:
    size = mass.shape[1]
    setting_out, work = np.empty(size), np.empty(_work_size(size))
    for k in range(going_on.shape[0]):
        for i in range(size):
            setting_out[i] = mass[k, i] * going_on[k, i]
        _push(starts, blocks, pool, rows, bridge, table[k], setting_out, mass[k + 1], work)
