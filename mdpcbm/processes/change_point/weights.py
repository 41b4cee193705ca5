"""The weights of one wait on a grid of levels: within each mode, and across a change at given times.

The rise is integrated on nodes of its own, since a quiet mode may move far less than a cell and still be told from a
noisy one. Each node's chance is shared between the two levels around where it lands.
"""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numba import njit

from mdpcbm.common import memory
from mdpcbm.common.arrays import Floats, Ints
from mdpcbm.processes.change_point.modes import Modes
from mdpcbm.processes.downtime import FailedBy, integrate_downtime
from mdpcbm.processes.steps import Grid, Risks, Waits

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_GAUSS = (1 + np.array([-1.0, 1.0]) / np.sqrt(3)) / 2


class Weights(NamedTuple):
    """The moves of survivors. Leading axes, if any, run over modes and change times.

    Attributes
    ----------
    plain : array
        The entries of a matrix from level to level, for the rises that leave no doubt of the mode.
    doubtful : array
        By [level, rise], for those that mode 0 could give. Empty where the mode is seen.
    risks : array
        By [field of Risks, level].
    """

    plain: Floats
    doubtful: Floats
    risks: Floats


class WaitWeights:
    """For waits of one length. With `hidden`, the rises that leave doubt are kept apart, to move the belief."""

    def __init__(self, modes: Modes, live: list[int], grid: Grid, length: float, waits: Waits, hidden: bool) -> None:
        self.modes, self.live, self.length, self._waits = modes, live, length, waits
        self._wear, self._gap = grid.wear, grid.wear[-1] - grid.wear
        self._rises, self._widths = _rise_nodes(modes, live, grid, length)
        size, stretches = grid.wear.size, 2 * len(live) * modes.nodes(length)
        memory.require(
            8.0 * size * self._rises.size * (8 + stretches), f"The weights of {size:,} levels", "Use fewer cells"
        )
        place = np.interp(grid.wear[:, None] + self._rises, grid.wear, np.arange(size))
        below = np.minimum(place.astype(np.int64), size - 2)
        low, high, _ = modes.extent(0, length, 0.0)
        self._doubtful = slice(*np.searchsorted(self._rises, [low, high])) if hidden else slice(0, 0)
        self.below, self.share = below[:, self._doubtful].copy(), (place - below)[:, self._doubtful].copy()
        # All matrices share one pattern: a run of levels in each row.
        counts = below[:, -1] - below[:, 0] + 2
        self.ends = np.append(0, counts.cumsum())
        offset = self.ends[:-1] - below[:, 0]
        self.columns = np.arange(self.ends[-1]) - np.repeat(offset, counts)
        self._entry, self._upper = (below + offset[:, None]).ravel(), (place - below).ravel()
        self.staying = [self._stretches(0, np.array([length])), *(self._stretches(k, np.zeros(1)) for k in live)]
        self.staying = [Weights(*(part[0] for part in weights)) for weights in self.staying]
        self._changing: dict[bytes, Weights] = {}
        self.matrices = [self.matrix(weights.plain) for weights in self.staying]

    def matrix(self, entries: Floats) -> "csr_array":
        from scipy.sparse import csr_array

        return csr_array((entries, self.columns, self.ends), shape=(self._wear.size,) * 2)

    @cached_property
    def whole(self) -> "csr_array":
        """All the moves within the first after-mode, those that leave doubt included."""
        plain, doubtful, _ = self.staying[1]
        entry = self._entry.reshape(self._wear.size, -1)[:, self._doubtful].ravel()
        lower = np.bincount(entry, (doubtful * (1 - self.share)).ravel(), plain.size)
        return self.matrix(plain + lower + np.bincount(entry + 1, (doubtful * self.share).ravel(), plain.size))

    def push(self, matrix: "csr_array", mass: Floats) -> Floats:
        """``mass @ matrix``, without SciPy's cost of transposing at every age."""
        return _push(self.ends, self.columns, matrix.data, mass)

    def changing(self, times: Floats) -> Weights:
        """By [after-mode, change time]. Many ages have the same times."""
        if (key := (times / self.length).round(10).tobytes()) not in self._changing:
            each = (self._stretches(mode, np.minimum(times, self.length)) for mode in self.live)
            self._changing[key] = weights = Weights(*map(np.stack, zip(*each, strict=True)))
            size = len(self._changing) * (weights.plain.nbytes + weights.doubtful.nbytes)
            memory.require(size, f"The weights of a change on {self._wear.size:,} levels", "Use fewer cells")
        return self._changing[key]

    def _stretches(self, mode: int, times: Floats) -> Weights:
        risks, plain, doubtful = self._risks(mode, times), [], []
        for time, failure in zip(times.tolist(), risks[:, 0], strict=True):
            masses = self.modes.masses(mode, self._gap, self._rises, self._widths, time, self.length - time)
            # Rows are scaled to the exact chance of survival, so that no missing weight is read as a failure.
            lost = np.flatnonzero(masses.sum(axis=1) < 1e-200)
            masses[lost, np.minimum(np.searchsorted(self._rises, self._gap[lost]), self._rises.size - 1)] = 1.0
            masses *= ((1 - failure) / masses.sum(axis=1))[:, None]
            doubtful.append(masses[:, self._doubtful].copy())
            masses[:, self._doubtful] = 0.0
            upper = np.bincount(self._entry, masses.ravel() * self._upper, self.ends[-1])
            plain.append(np.maximum(np.bincount(self._entry, masses.ravel(), self.ends[-1]) - upper, 0))
            plain[-1][1:] += upper[:-1]
        return Weights(np.array(plain), np.array(doubtful), risks)

    def _risks(self, mode: int, times: Floats) -> Floats:
        """By [change time, field of Risks, level]. The two sides of the change are integrated apart."""
        top, rate, left = self._wear[-1], self._waits.discount_rate, self.length - times

        def unchanged(_: Floats, wear: Floats, time: Floats) -> Floats:
            return self.modes.crossing(mode, top - wear, time, 0.0 * time)

        def changed(before: Floats, wear: Floats, after: Floats) -> Floats:
            return np.maximum(self.modes.crossing(mode, top - wear, before, after) - unchanged(before, wear, before), 0)

        def over(failed_by: FailedBy, lengths: Floats) -> Risks:
            size = self._wear.size
            states = times.repeat(size), np.tile(self._wear, times.size), lengths.repeat(size)
            return Risks(*integrate_downtime(failed_by, *states, self._waits).reshape(3, -1, size))

        early, late = over(unchanged, times), over(changed, left)
        rest, discount = (-np.expm1(-rate * left) / rate if rate else left)[:, None], np.exp(-rate * times)[:, None]
        failure = np.minimum(early.failure + late.failure, 1)
        downtime = early.downtime + early.failure * left[:, None] + late.downtime
        discounted = early.discounted_downtime + discount * (early.failure * rest + late.discounted_downtime)
        return np.stack([failure, downtime, discounted], axis=1)


@njit(cache=True, nogil=True)
def _push(ends: Ints, columns: Ints, entries: Floats, mass: Floats) -> Floats:
    moved = np.zeros(mass.size)
    for row in range(mass.size):
        if mass[row] != 0:
            run, target = entries[ends[row] : ends[row + 1]], moved[columns[ends[row]] :]
            for j in range(run.size):
                target[j] += mass[row] * run[j]
    return moved


def _rise_nodes(modes: Modes, live: list[int], grid: Grid, length: float) -> tuple[Floats, Floats]:
    """Rising nodes and their widths: two for each panel, and panels that are cells, or halves of halves of them."""
    shares = np.concatenate([[0.0, 1.0], 0.5 ** np.arange(1, 16), 1 - 0.5 ** np.arange(2, 16), np.arange(1, 32) / 32])
    extents = [modes.extent(mode, share * length, (1 - share) * length) for mode in live for share in shares]
    low, high, feature = np.array(extents).T[:, :, None]
    top, cell = grid.wear[-1], grid.cell
    low, high = np.minimum(low, top - grid.wear[0] - cell), np.minimum(high, top - grid.wear[0])
    width = cell * 2.0 ** np.ceil(np.log2(max(cell, -low.min(), high.max()) / cell))
    begin, begins, widths, pole = np.array([-width, 0.0]), [], [], 0.0
    while begin.size:
        within = (low < begin + width) & (high > begin)
        begin, within = begin[within.any(axis=0)], within[:, within.any(axis=0)]
        # Rises far beyond the failure level start or end among the grid's long cells.
        allowed = cell * np.maximum(1, 4 * (np.minimum(np.abs(begin), np.abs(begin + width)) / top - 1))
        split = width > np.minimum(1.001 * allowed, 0.6 * np.where(within, feature, np.inf).min(axis=0, initial=np.inf))
        if modes.monotone and begin.size and begin[0] == 0:
            # A gamma density is a power near zero, and tells the modes apart by the logarithm of the rise.
            likely = max(modes.cdf(mode, *np.array([[width], [0.0], [length]]))[0] for mode in (0, *live)) > 1e-6
            split[0] |= likely and width > 1e-9 * min(cell, feature.min())
            if not split[0]:
                begin, split, pole = begin[1:], split[1:], width
        begins.append(begin[~split])
        widths.append(np.full(begins[-1].size, width))
        width /= 2
        begin = np.sort(np.concatenate([begin[split], begin[split] + width]))
    begin, sizes = np.concatenate(begins), np.concatenate(widths)
    rises, sizes = (begin[:, None] + sizes[:, None] * _GAUSS).ravel(), np.repeat(sizes / 2, 2)
    if pole:
        rises, sizes = np.append(rises, pole), np.append(sizes, 0.0)
    return np.sort(rises), sizes[rises.argsort()]
