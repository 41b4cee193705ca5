"""Kernels for a Wiener path whose drift and volatility change once within a step.

`gap` is the distance to failure at the start of the step, and `noise` a squared volatility.
"""

import math

import numpy as np
from numba import njit

from mdpcbm.common.arrays import Floats

_LEGENDRE = np.array(np.polynomial.legendre.leggauss(24))
_ROOT_HALF, _ROOT_TWO_PI = math.sqrt(0.5), math.sqrt(2 * math.pi)
# A normal tail beyond this many standard deviations, or a term below exp(-_TINY), is dropped.
_FAR, _TINY = 6.2, 25.0


@njit(cache=True, nogil=True, error_model="numpy")
def _tilted_tail(log_factor: float, z: float) -> float:
    """exp(log_factor) Phi(z), where either factor alone may be out of range."""
    if z > _FAR:
        return math.exp(log_factor) if log_factor > -_TINY else 0.0
    if log_factor - min(z, 0.0) ** 2 / 2 < -_TINY:
        return 0.0
    if z > -25:
        return math.exp(log_factor) * math.erfc(-z * _ROOT_HALF) / 2
    w = 1 / (z * z)
    return math.exp(min(0.0, log_factor - z * z / 2)) * (1 - w * (1 - 3 * w * (1 - 5 * w))) / (-z * _ROOT_TWO_PI)


@njit(cache=True, nogil=True, error_model="numpy")
def _crossed_or_within(gap: float, near: float, rise: float, variance: float) -> float:
    """The chance that a path with this mean rise has crossed, or ends within `near` of the level."""
    sd = math.sqrt(variance)
    direct = _tilted_tail(0.0, (rise + near - gap) / sd)
    return min(1.0, direct + _tilted_tail(2 * rise * gap / variance, -(rise + near + gap) / sd))


@njit(cache=True, nogil=True, error_model="numpy")
def crossing(gap: Floats, before: Floats, after: Floats, drifts: Floats, noises: Floats) -> Floats:
    """The chance of failing within a time `before` in the first mode and then `after` in the second."""
    chances = np.zeros(gap.size)
    for i in range(gap.size):
        z, rise, later = gap[i], drifts[0] * before[i], drifts[1] * after[i]
        variance, later_variance = noises[0] * before[i], noises[1] * after[i]
        if not (variance > 0 and later_variance > 0):
            if variance + later_variance > 0:
                chances[i] = _crossed_or_within(z, 0.0, rise + later, variance + later_variance)
            continue
        # Integrate over the gap at the change, and only where neither its density nor the later chance is flat.
        sd, blur = math.sqrt(variance), _FAR * math.sqrt(later_variance)
        reach = later + blur if later >= 0 else min(blur, -_TINY / 2 * later_variance / later)
        low, high = max(0.0, z - rise - _FAR * sd, later - blur), min(z - rise + _FAR * sd, reach)
        # The density of survivors has a thin layer next to failure. The chance of surviving later vanishes there.
        from_above = low == 0 and high > 0
        chance = _crossed_or_within(z, high if from_above else max(0.0, min(low, reach)), rise, variance)
        if high > low:
            for node in range(_LEGENDRE.shape[1]):
                u = low + (high - low) * (1 + _LEGENDRE[0, node]) / 2
                density = math.exp(-((z - rise - u) ** 2) / (2 * variance)) / (sd * _ROOT_TWO_PI)
                if 2 * z * u < _TINY * variance:
                    density *= -math.expm1(-2 * z * u / variance)
                fails = _crossed_or_within(u, 0.0, later, later_variance)
                chance += (high - low) / 2 * _LEGENDRE[1, node] * density * (fails - from_above)
        chances[i] = min(1.0, max(0.0, chance))
    return chances


@njit(cache=True, nogil=True, error_model="numpy")
def _stays_below(z: float, y: float, rise: float, variance: float, later: float, later_variance: float) -> float:
    """The chance that a path which rose by `y` never closed the gap `z` on its way."""
    u, total = z - y, variance + later_variance
    if not (u > 0 and z > 0):
        return 0.0
    if not (variance > 0 and later_variance > 0):
        return -math.expm1(-2 * z * u / total)
    if z == np.inf:
        return 1.0
    # Given both ends, the gap at the change is normal; each of the two bridges then survives with 1 - exp(-r gap).
    centre, spread = z - rise - (y - rise - later) * variance / total, variance * later_variance / total
    sd, first, second = math.sqrt(spread), 2 * z / variance, 2 * u / later_variance
    chance = 0.0
    for r, sign in ((0.0, 1.0), (first, -1.0), (second, -1.0), (first + second, 1.0)):
        chance += sign * _tilted_tail(r * (r * spread / 2 - centre), centre / sd - r * sd)
    return min(1.0, max(0.0, chance))


@njit(cache=True, nogil=True, error_model="numpy")
def stays_below(gap: Floats, rises: Floats, before: float, after: float, drifts: Floats, noises: Floats) -> Floats:
    """By [gap, rise]: the chance that the path has not failed."""
    chances = np.empty((gap.size, rises.size))
    for i in range(gap.size):
        for q in range(rises.size):
            chances[i, q] = _stays_below(
                gap[i], rises[q], drifts[0] * before, noises[0] * before, drifts[1] * after, noises[1] * after
            )
    return chances


@njit(cache=True, nogil=True, error_model="numpy")
def log_mixture(
    rise: Floats, gap: Floats, wait: Floats, times: Floats, weights: Floats, drifts: Floats, noises: Floats
) -> Floats:
    """The log density of each rise with no failure, for a change at `times` with `weights`, by [unit, node]."""
    logs, exponents = np.empty(rise.size), np.empty(times.shape[1])
    for i in range(rise.size):
        for node in range(exponents.size):
            before, after = times[i, node], wait[i] - times[i, node]
            miss = rise[i] - drifts[0] * before - drifts[1] * after
            exponents[node] = -miss * miss / (2 * (noises[0] * before + noises[1] * after))
        largest, total = exponents.max(), 0.0
        for node in range(exponents.size):
            if exponents[node] > largest - _TINY:
                before, after = times[i, node], wait[i] - times[i, node]
                variance, later_variance = noises[0] * before, noises[1] * after
                alive = _stays_below(gap[i], rise[i], drifts[0] * before, variance, drifts[1] * after, later_variance)
                height = math.exp(exponents[node] - largest) / math.sqrt(variance + later_variance)
                total += weights[i, node] * height * max(alive, 1e-12)
        logs[i] = largest + math.log(total / _ROOT_TWO_PI) if total > 0 else -np.inf
    return logs
