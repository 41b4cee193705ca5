"""The grid on (age, level), which is an exact state when all units share one volatility."""

import math
from typing import TYPE_CHECKING

import numpy as np
from numba import njit
from scipy import special

from mdpcbm.common import memory
from mdpcbm.common.arrays import Floats, Ints
from mdpcbm.processes.hazards import kernels
from mdpcbm.processes.hazards.paths import mean_shortfall
from mdpcbm.processes.hazards.signal import Signal
from mdpcbm.processes.laws import NormalLaw
from mdpcbm.processes.quadrature import crowded_at_start
from mdpcbm.processes.risks import wait_risks
from mdpcbm.processes.steps import Grid, Steps, Waits

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A working unit is found above the grid with about this chance.
_RARE = 1e-7
# Points this many standard deviations apart sum a normal density to 1e-4, and twice as many to rounding.
SPACING = 1.4
# A row reaches this many standard deviations each way; a cut drift has a longer tail upward.
_REACH, _CUT_REACH = 6.0, 14.0


def extent(signal: Signal, model: Floats, life: float, last_age: float) -> tuple[float, float]:
    """How far below its start, and how far above, a working unit may be by `last_age`."""
    ages = np.geomspace(1e-3 * min(life, last_age), min(1e3 * life, last_age), 400)[:, None]
    scores, shape, sigma = np.linspace(-1, 5.5, 53), model[kernels.SHAPE], model[kernels.VOLATILITY]
    rise = signal.drift_law.ppf(special.ndtr(scores)) * ages + np.maximum(scores, 0) * sigma * np.sqrt(ages)
    baseline = np.exp(np.minimum(shape * np.log(ages / model[kernels.SCALE]), 400))
    hazard = model[kernels.COEFFICIENT] * baseline * (signal.start + rise * shape / (shape + 1))
    top = float(rise[np.maximum(scores, 0) ** 2 / 2 + hazard < -math.log(_RARE)].max())
    fall = np.max(7 * sigma * np.sqrt(ages) - signal.drift_law.ppf(1e-7) * ages)
    # Limits are wanted down to a level of zero, where that does not take most of the cells.
    return max(float(fall), min(signal.start, top)), top


class HazardSteps(Steps):
    """A row is the density of the next level times the chance of surviving the way there, scaled to its exact sum."""

    def __init__(self, signal: Signal, model: Floats, grid: Grid, waits: Waits, coarser: Steps | None) -> None:
        def failed_by(age: Floats, wear: Floats, time: Floats) -> Floats:
            states = np.zeros((age.size, 7))
            states[:, kernels.AGE], states[:, kernels.LEVEL] = age, signal.start + wear
            states[:, kernels.RISE], states[:, kernels.COUNT] = wear * (age > 0), 1
            chances = kernels.failure_chances(model, states, np.ascontiguousarray(time[:, None]))[:, 0]
            low = np.flatnonzero(signal.start + wear < 5 * model[kernels.VOLATILITY] * np.sqrt(time))
            chances[low] = _near_zero(model, signal.start, age[low], wear[low], time[low], chances[low])
            return chances

        self.risks = wait_risks(failed_by, grid.wear, waits, coarser=coarser.risks if coarser else None)
        self._matrices: list[csr_array] = []
        stored = 0
        for age, wait, failure in zip(waits.ages.tolist(), waits.lengths.tolist(), self.risks.failure, strict=True):
            self._matrices.append(_matrix(model, signal.start, grid, age, wait, 1 - failure))
            stored += self._matrices[-1].nnz
            expected = stored + min(stored / len(self._matrices), self._matrices[-1].nnz / 4) * (
                waits.ages.size - len(self._matrices)
            )
            memory.require(
                12.0 * expected, f"The weights of {grid.size:,} levels", "Use fewer cells or a longer interval"
            )

    def expect(self, k: int, values: Floats) -> Floats:
        return self._matrices[k] @ values

    def push(self, k: int, mass: Floats) -> Floats:
        return mass @ self._matrices[k]

    def to_csr(self, k: int) -> "csr_array":
        return self._matrices[k]

    def entries(self) -> int:
        return sum(matrix.nnz for matrix in self._matrices)


def drift_given(model: Floats, age: Floats | float, wear: Floats) -> NormalLaw:
    """The posterior of a random drift, where the volatility is known."""
    ratio = (model[kernels.DRIFT_SD] / model[kernels.VOLATILITY]) ** 2
    shrink = 1 / (1 + ratio * age)
    location = (model[kernels.DRIFT] + ratio * wear * (np.asarray(age) > 0)) * shrink
    return NormalLaw(location, model[kernels.DRIFT_SD] * np.sqrt(shrink), model[kernels.DRIFT_LOWER])


def _drift_moments(model: Floats, age: Floats | float, wear: Floats) -> tuple[Floats, Floats]:
    """The mean and sd of the drift."""
    if not model[kernels.DRIFT_SD]:
        return np.full(wear.size, model[kernels.DRIFT]), np.zeros(wear.size)
    law = drift_given(model, age, wear)
    above = (law.location - law.lower) / law.scale
    # Far below the cut the law is exponential, and its exact moments cancel.
    near, scale = NormalLaw(np.maximum(above, -30.0), 1.0, 0.0), law.scale * 30 / np.maximum(-above, 30.0)
    return law.lower + scale * near.mean(), scale * near.std()


def _near_zero(model: Floats, start: float, age: Floats, wear: Floats, time: Floats, closed: Floats) -> Floats:
    """The chance of failing where the level may cross zero, which the `closed` form credits with a negative hazard.

    It comes from the mean and variance of the true hazard's integral, and gives way where that varies too much.
    """
    (drift, drift_sd), sigma, shape = _drift_moments(model, age, wear), model[kernels.VOLATILITY], model[kernels.SHAPE]
    shares, weights = crowded_at_start(6)
    ahead = time * shares[:, None]
    weights = weights[:, None] * ((age + ahead) / (age + time)) ** (shape - 1)
    weights /= weights.sum(axis=0)
    mean, sd = start + wear + drift * ahead, np.sqrt(sigma**2 * ahead + (drift_sd * ahead) ** 2)
    negative = special.ndtr(-mean / sd)
    clipped = (weights * mean_shortfall(mean, sd)).sum(axis=0)
    gain, first, second = kernels.all_integrals(model, age, time)
    hazard = model[kernels.COEFFICIENT] * np.maximum((start + wear + clipped) * gain + drift * first, 0)
    hazard *= (weights * negative).sum(axis=0) < 1 - 1e-9
    variance = model[kernels.COEFFICIENT] ** 2 * (sigma**2 * second + (drift_sd * first) ** 2)
    variance *= (weights * (1 - negative)).sum(axis=0) ** 2
    # A gamma law with these moments keeps the integral positive.
    skew = np.maximum(variance / np.maximum(hazard, 1e-300), 1e-300)
    true = -np.expm1(-hazard * np.log1p(skew) / skew)
    trust = np.maximum(np.exp(-(np.minimum(variance / 0.1, 30) ** 2)), special.ndtr(-(start + wear) / sd[-1] + 1))
    return closed + (true - closed) * trust


def _matrix(model: Floats, start: float, grid: Grid, age: float, wait: float, alive: Floats) -> "csr_array":
    """Lengths are in cells here. The density is a normal one, times Phi(score) of the next posterior if that is cut."""
    from scipy.sparse import csr_array

    size, cell, sigma, coefficient = grid.size, grid.cell, model[kernels.VOLATILITY], model[kernels.COEFFICIENT]
    noise = sigma * math.sqrt(wait) / cell
    mean, spread = (moment * wait / cell for moment in _drift_moments(model, age, grid.wear))
    centre, width, sd, score, score_slope = mean, noise, np.hypot(noise, spread), np.full(size, np.inf), 0.0
    if model[kernels.DRIFT_SD]:
        law = drift_given(model, age, grid.wear)
        centre, width = law.location * wait / cell, math.hypot(noise, law.scale * wait / cell)
        after = law.scale * noise / width
        score = after * ((law.location - law.lower) / law.scale**2 - law.lower * wait / sigma**2)
        score_slope = after * cell / sigma**2
    # Survival between readings tilts the density toward low levels, as long as they are positive.
    gain, lean, _, _ = kernels.integrals(model, age, wait)
    tilt, zero = coefficient * lean / wait * cell, -(start + grid.wear) / cell * (gain * wait / lean if lean else 1.0)
    shift = np.minimum(tilt * sd**2, np.maximum(mean - zero, 0))
    cut = score + score_slope * mean < _REACH
    low, high = mean - shift - _REACH * sd, mean - shift + _REACH * sd + (_CUT_REACH - _REACH) * cut * (sd - noise)
    rows = np.arange(size)
    first = np.clip(np.floor(rows + low), 0, size - 1).astype(np.int64)
    last = np.clip(np.ceil(rows + high), 0, size - 1).astype(np.int64)
    ends = np.concatenate([[0], np.cumsum(last - first + 1)])
    memory.require(12.0 * ends[-1], f"The weights of {size:,} levels", "Use fewer cells")
    # The density is summed over points that resolve it; those between nodes are shared by two.
    parts = np.ceil(1 / (SPACING * np.maximum(noise, sd / 16)))
    rules = np.stack([low, high, parts, centre, zero, score, alive], axis=1)
    weights, columns = _fill(rules, first, ends, width, tilt, score_slope)
    return csr_array((weights, columns, ends.astype(np.int32)), shape=(size, size))


@njit(cache=True, nogil=True)
def _fill(rules: Floats, first: Ints, ends: Ints, width: float, tilt: float, score_slope: float) -> tuple[Floats, Ints]:
    weights, columns = np.zeros(ends[-1]), np.empty(ends[-1], np.int32)
    logs = np.empty(int(((rules[:, 1] - rules[:, 0]) * rules[:, 2]).max()) + 3)
    for row in range(len(rules)):
        low, high, parts, centre, zero, score, alive = rules[row]
        begin, length = math.floor(low * parts), ends[row + 1] - ends[row]
        count = math.ceil(high * parts) - begin + 1
        for point in range(count):
            rise = (begin + point) / parts
            logs[point] = -(((rise - centre) / width) ** 2) / 2 - tilt * max(rise, zero)
            above = score + score_slope * rise
            if above < -30:
                logs[point] -= above * above / 2 + math.log(-above * math.sqrt(2 * math.pi)) + 1 / above**2
            elif above < 6:
                logs[point] += math.log(math.erfc(-above / math.sqrt(2)) / 2)
        top, total = logs[:count].max(), 0.0
        for point in range(count):
            weight = math.exp(logs[point] - top)
            place = min(max(row + (begin + point) / parts - first[row], 0.0), length - 1.0)
            share = place - int(place)
            weights[ends[row] + int(place)] += weight * (1 - share)
            if share:
                weights[ends[row] + int(place) + 1] += weight * share
            total += weight
        for entry in range(length):
            weights[ends[row] + entry] *= alive / total
            columns[ends[row] + entry] = first[row] + entry
    return weights, columns  # type: ignore[return-value]
