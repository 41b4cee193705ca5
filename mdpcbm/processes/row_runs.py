"""A square matrix in which each row's entries lie side by side, as those of a step between levels do."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mdpcbm.common.arrays import Floats, Ints
from mdpcbm.common.kernels import in_place

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class RowRuns(NamedTuple):
    """Row i holds ``entries[ends[i]:ends[i + 1]]``, from the column ``first[i]`` on."""

    ends: Ints
    first: Ints
    entries: Floats

    @property
    def columns(self) -> Ints:
        return np.arange(self.ends[-1]) - np.repeat(self.ends[:-1] - self.first, np.diff(self.ends))

    def expect(self, values: Floats) -> Floats:
        """``matrix @ values``."""
        _expect(*self, np.ascontiguousarray(values), means := np.empty(self.first.size))
        return means

    def push(self, mass: Floats) -> Floats:
        """``mass @ matrix``."""
        _push(*self, np.ascontiguousarray(mass), moved := np.zeros(self.first.size))
        return moved

    def to_csr(self) -> "csr_array":
        from scipy.sparse import csr_array

        return csr_array((self.entries, self.columns, self.ends), shape=(self.first.size,) * 2, copy=True)


@in_place
def _expect(ends: Ints, first: Ints, entries: Floats, values: Floats, means: Floats) -> None:
    for row in range(means.size):
        run, ahead = entries[ends[row] : ends[row + 1]], values[first[row] :]
        # Four sums, so that no addition waits for the one before.
        a = b = c = d = 0.0
        for j in range(run.size // 4):
            a, b = a + run[4 * j] * ahead[4 * j], b + run[4 * j + 1] * ahead[4 * j + 1]
            c, d = c + run[4 * j + 2] * ahead[4 * j + 2], d + run[4 * j + 3] * ahead[4 * j + 3]
        for j in range(run.size // 4 * 4, run.size):
            a += run[j] * ahead[j]
        means[row] = (a + b) + (c + d)


@in_place
def _push(ends: Ints, first: Ints, entries: Floats, mass: Floats, moved: Floats) -> None:
    for row in range(mass.size):
        here = mass[row]
        if here != 0:
            run, target = entries[ends[row] : ends[row + 1]], moved[first[row] :]
            for j in range(run.size):
                target[j] += here * run[j]
