"""Closed-form survival, and its mean over a unit's posterior. Compiled, and in one file so that caching is safe.

With D, J and K as `integrals` gives them, a unit at level x with drift mu and volatility sigma survives with chance
``exp(-b (x D + mu J) + b**2 sigma**2 K / 2)``. That lets the hazard go negative, so it is held at its turning point.
Given sigma, the drift's posterior is a cut normal law; sigma is integrated by the trapezoid rule in its logarithm.
"""

import math

import numpy as np
from numba import njit

from mdpcbm.common.arrays import Floats

# The entries of `model`. A parameter that all units share has an sd of 0.
COEFFICIENT, SHAPE, SCALE, DRIFT, DRIFT_SD, DRIFT_LOWER, VOLATILITY, VOLATILITY_SD, VOLATILITY_LOWER = range(9)
# The entries of a `state`. The past of a unit that has survived had the chance exp(-exposure + bend * sigma**2).
AGE, LEVEL, RISE, COUNT, SCATTER, EXPOSURE, BEND = range(7)
# The rows of `nodes`: a volatility and its weight, and the drift's law given it, before and after the cut.
SIGMA, WEIGHT, LOCATION, SPREAD, MEAN, VARIANCE = range(6)

MOST_NODES = 2048
_LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)
# A perfectly straight signal would drive the volatility to 0; it stops at this share of the prior's size.
FLOOR = 1e-7
_DRIFT_POINTS, _DRIFT_WEIGHTS = np.polynomial.legendre.leggauss(24)
_LIFE_POINTS, _LIFE_WEIGHTS = np.polynomial.legendre.leggauss(48)

kernel = njit(cache=True, nogil=True, error_model="numpy")


@kernel
def integrals(model: Floats, age: float, wait: float) -> tuple[float, float, float, float]:
    """The baseline's gain D over a wait; the integrals J and K of the gain still to come and of its square; h0."""
    shape, end = model[SHAPE], age + wait
    if end <= 0:
        return 0.0, 0.0, 0.0, 0.0
    total, share = (end / model[SCALE]) ** shape, wait / end
    if share * max(shape, 1.0) < 0.02:  # The closed forms cancel here.
        gain, first, second = -math.expm1(shape * math.log1p(-share)), 0.0, 0.0
        for point, weight in ((0.5 - math.sqrt(0.15), 5 / 18), (0.5, 8 / 18), (0.5 + math.sqrt(0.15), 5 / 18)):
            ahead = -math.expm1(shape * math.log1p(-share * point))
            first, second = first + weight * share * ahead, second + weight * share * ahead * ahead
    else:
        past = (age / end) ** shape
        once, twice = (1 - past * (1 - share)) / (shape + 1), (1 - past * past * (1 - share)) / (2 * shape + 1)
        gain, first, second = 1 - past, share - once, share - 2 * once + twice
    return total * gain, total * end * first, total * total * end * second, shape * total / end


@kernel
def all_integrals(model: Floats, ages: Floats, waits: Floats) -> Floats:
    found, latest = np.empty((3, ages.size)), (0.0, 0.0, 0.0, 0.0)
    for unit in range(ages.size):
        if unit == 0 or ages[unit] != ages[unit - 1] or waits[unit] != waits[unit - 1]:
            latest = integrals(model, ages[unit], waits[unit])
        found[0, unit], found[1, unit], found[2, unit] = latest[:3]
    return found


@kernel
def _farthest(model: Floats) -> float:
    """A horizon that stands for infinity, and at which nothing overflows."""
    return model[SCALE] * 10 ** min(30.0, 60 / model[SHAPE])


@kernel
def _turning_point(model: Floats, age: float, level: float, drift: float, sigma: float, guess: float) -> float:
    """The last root of the survivors' mean level, which is concave in the horizon; 0 if it is never positive."""
    pull, horizon, farthest = model[COEFFICIENT] * sigma * sigma, guess, _farthest(model)
    for _ in range(600):
        _, first, _, hazard = integrals(model, age, horizon)
        mean, slope = level + drift * horizon - pull * first, drift - pull * horizon * hazard
        if slope >= 0 or mean > -slope * horizon:
            if horizon < guess and mean < 0:
                return 0.0
            if horizon >= farthest:
                return farthest
            horizon = guess = 2 * horizon
            continue
        step = mean / slope
        if step >= horizon:
            return 0.0
        horizon -= step
        if abs(step) < 1e-6 * horizon:
            return horizon
    return 0.0


@kernel
def _log_survival(model: Floats, age: float, level: float, drift: float, sigma: float, horizon: float) -> float:
    gain, first, second, _ = integrals(model, age, horizon)
    return min(0.0, model[COEFFICIENT] * (model[COEFFICIENT] * sigma**2 * second / 2 - level * gain - drift * first))


@kernel
def turning_points(model: Floats, age: float, level: float, drifts: Floats, sigmas: Floats) -> Floats:
    """For each pair of parameters: the turning point, and the log of the survival there."""
    found, turn = np.empty((2, drifts.size)), 0.0
    for pair in range(drifts.size):
        turn = _turning_point(model, age, level, drifts[pair], sigmas[pair], turn if turn else model[SCALE])
        found[0, pair], found[1, pair] = turn, _log_survival(model, age, level, drifts[pair], sigmas[pair], turn)
    return found


@kernel
def mean_lives(model: Floats, age: float, level: float, drifts: Floats, sigmas: Floats, turns: Floats) -> Floats:
    """For each pair of parameters, the integral of survival up to the turning point."""
    means, end = np.zeros(drifts.size), model[SCALE]
    for pair in range(drifts.size):
        drift, sigma = drifts[pair], sigmas[pair]
        if turns[pair] > 0:
            while end < turns[pair] and _log_survival(model, age, level, drift, sigma, end) > -30:
                end *= 1.2
            end = min(end, turns[pair])
            while _log_survival(model, age, level, drift, sigma, end / 1.2) < -30:
                end /= 1.2
            for index in range(_LIFE_POINTS.size):
                # Points crowd at the start, where a falling baseline makes survival steep.
                root = (1 + _LIFE_POINTS[index]) / 2
                alive = math.exp(_log_survival(model, age, level, drift, sigma, end * root * root))
                means[pair] += _LIFE_WEIGHTS[index] * end * root * alive
    return means


@kernel
def _log_mills(score: float) -> float:
    """log Phi(score) + score**2 / 2."""
    if score > -25:
        return (math.log(math.erfc(-score / math.sqrt(2)) / 2) if score < 8 else 0.0) + score * score / 2
    small = 1 / (score * score)
    return math.log((1 - small * (1 - 3 * small * (1 - 5 * small))) / -score) - _LOG_ROOT_TAU


@kernel
def _cut_moments(location: float, spread: float, lower: float) -> tuple[float, float]:
    if location - lower >= 8 * spread:
        return location, spread * spread
    score = (location - lower) / spread
    if score < -25:
        small = 1 / (score * score)
        return lower - spread / score * (1 - small * (2 - 10 * small)), spread * spread * small * (1 - 6 * small)
    hazard = math.exp(-score * score / 2 - _LOG_ROOT_TAU) / (math.erfc(-score / math.sqrt(2)) / 2)
    return location + spread * hazard, spread * spread * (1 - hazard * (score + hazard))


@kernel
def _log_laplace(location: float, spread: float, lower: float, tilt: float) -> float:
    """log E[exp(-tilt * drift)] under a cut normal law."""
    if location - lower >= spread * (8 + tilt * spread):
        return tilt * (tilt * spread * spread / 2 - location)
    score = (location - lower) / spread
    return _log_mills(score - tilt * spread) - _log_mills(score) - tilt * lower


@kernel
def _drift_given(model: Floats, state: Floats, sigma: float) -> tuple[float, float]:
    ratio = (model[DRIFT_SD] / sigma) ** 2
    shrink = 1 / (1 + ratio * state[AGE])
    return (model[DRIFT] + ratio * state[RISE]) * shrink, model[DRIFT_SD] * math.sqrt(shrink)


@kernel
def _log_evidence(model: Floats, state: Floats, sigma: float, log_sigma: float) -> float:
    """The chance of a unit's past given its volatility, but for factors that do not depend on it."""
    age, variance = state[AGE], sigma * sigma
    if age == 0:
        return 0.0
    floor = FLOOR * (max(model[VOLATILITY], 0.0) + model[VOLATILITY_SD])
    both = model[DRIFT_SD] ** 2 * age + variance
    total = -(state[COUNT] - 1) * log_sigma - (state[SCATTER] + floor * floor) / (2 * variance)
    total -= (math.log(both) + (state[RISE] - model[DRIFT] * age) ** 2 / (age * both)) / 2
    location, spread = _drift_given(model, state, sigma)
    if location - model[DRIFT_LOWER] < 8 * spread:
        score = (location - model[DRIFT_LOWER]) / spread
        total += _log_mills(score) - score * score / 2
    # As ahead, so behind: past this point the closed form would reward a volatility that drives the hazard negative.
    return total + min(variance * state[BEND], state[EXPOSURE] / 2)


@kernel
def _log_weight(model: Floats, state: Floats, place: float) -> float:
    """The posterior density, up to a factor, of `place`: the log of the volatility's excess over its lower end."""
    sigma = model[VOLATILITY_LOWER] + math.exp(place)
    prior = place - ((sigma - model[VOLATILITY]) / model[VOLATILITY_SD]) ** 2 / 2
    return prior + _log_evidence(model, state, sigma, math.log(sigma) if model[VOLATILITY_LOWER] else place)


@kernel
def _peak(model: Floats, state: Floats, place: float) -> tuple[float, float, float]:
    """Climb from `place`: a point near the peak, its log weight, and the peak's width."""
    step, top, bend = 0.3, _log_weight(model, state, place), 0.0
    for _ in range(200):
        below, above = _log_weight(model, state, place - step), _log_weight(model, state, place + step)
        bend = 2 * top - below - above
        if max(below, above) > top + 0.1:
            place, top = (place - step, below) if below > above else (place + step, above)
            step = min(1.5 * step, 3.0)
        elif bend > 2.5:
            step /= min(8.0, math.sqrt(bend))
        else:
            break
    return place, top, step / math.sqrt(max(bend, 1e-6))


@kernel
def fill_nodes(model: Floats, state: Floats, fineness: float, nodes: Floats) -> tuple[int, float]:
    """Lay nodes over the volatility's posterior. Returns their number, and the log of the weights' sum."""
    count, log_total = 1, 0.0
    if model[VOLATILITY_SD] == 0:
        nodes[SIGMA, 0], nodes[WEIGHT, 0] = model[VOLATILITY], 1.0
        log_total = _log_evidence(model, state, model[VOLATILITY], math.log(model[VOLATILITY]))
    else:
        excess, lower = model[VOLATILITY] - model[VOLATILITY_LOWER], model[VOLATILITY_LOWER]
        centre = other = math.log((excess + math.hypot(excess, 2 * model[VOLATILITY_SD])) / 2)
        if state[COUNT] > 1:
            seen = math.sqrt(state[SCATTER] / (state[COUNT] - 1)) - lower
            centre = math.log(max(seen, 0.1 * lower, FLOOR * math.exp(other)))
        # Prior and readings may each make a peak. Nodes begin at the higher, and run on to the other if it counts.
        first, rival = _log_weight(model, state, centre), _log_weight(model, state, other)
        if rival > first:
            centre, other, rival = other, centre, first
        centre, top, width = _peak(model, state, centre)
        depth = 14 * min(fineness, 2.5)
        other = other if rival > top - depth else centre
        count, step = 0, min(0.35, 0.85 * width) / fineness
        for side in (-1, 1):
            place = centre + step * (side > 0)
            for _ in range(MOST_NODES // 2):
                log_weight = _log_weight(model, state, place)
                if not log_weight > top - depth and side * (place - other) > 0:
                    break
                nodes[SIGMA, count], nodes[WEIGHT, count] = lower + math.exp(place), log_weight
                count, place, top = count + 1, place + side * step, max(top, log_weight)
        total = 0.0
        for node in range(count):
            nodes[WEIGHT, node] = math.exp(nodes[WEIGHT, node] - top)
            total += nodes[WEIGHT, node]
        for node in range(count):
            nodes[WEIGHT, node] /= total
        log_total = top + math.log(total * step)
    for node in range(count):
        location, spread = _drift_given(model, state, nodes[SIGMA, node])
        nodes[LOCATION, node], nodes[SPREAD, node] = location, spread
        nodes[MEAN, node], nodes[VARIANCE, node] = _cut_moments(location, spread, model[DRIFT_LOWER])
    return count, log_total


@kernel
def _failing_given(model: Floats, state: Floats, nodes: Floats, node: int, horizon: float, ahead: Floats) -> float:
    """The chance of failing within the horizon, whose `integrals` are `ahead`, at one volatility."""
    coefficient, age, level, lower = model[COEFFICIENT], state[AGE], state[LEVEL], model[DRIFT_LOWER]
    sigma, location, spread = nodes[SIGMA, node], nodes[LOCATION, node], nodes[SPREAD, node]
    pull, slowest = coefficient * sigma * sigma, max(lower, location - 5.5 * spread)
    fixed = coefficient * (pull * ahead[2] / 2 - level * ahead[0])
    if level >= 0 and level + slowest * horizon >= pull * ahead[1]:
        return -math.expm1(min(0.0, fixed + _log_laplace(location, spread, lower, coefficient * ahead[1])))
    turn = _turning_point(model, age, level, slowest, sigma, min(horizon, model[SCALE]))
    most = math.exp(_log_survival(model, age, level, slowest, sigma, min(horizon, turn)))
    if spread == 0 or most * nodes[WEIGHT, node] < 1e-10:
        return 1 - most
    fastest = location + math.hypot(max(lower - location, 0.0), 5.5 * spread)
    failing = total = 0.0
    for index in range(_DRIFT_POINTS.size):
        above = (fastest - slowest) * (1 + _DRIFT_POINTS[index]) / 2
        drift, log_alive = slowest + above, min(0.0, fixed - coefficient * (slowest + above) * ahead[1])
        if level + drift * horizon < pull * ahead[1] and drift < pull * horizon * ahead[3] and most > 1e-12:
            turn = _turning_point(model, age, level, drift, sigma, turn if turn else model[SCALE])
            log_alive = _log_survival(model, age, level, drift, sigma, turn)
        most = math.exp(log_alive) if most > 1e-12 else 0.0
        weight = _DRIFT_WEIGHTS[index] * math.exp(-above * (above / 2 + slowest - location) / spread**2)
        failing, total = failing + weight * (1 - most), total + weight
    return failing / total


@kernel
def _moments(nodes: Floats, count: int) -> tuple[float, float, float, float, float, float]:
    """The means of the drift and of sigma**2, their variances and covariance, and the largest sigma**2."""
    drift = square = drift_variance = square_variance = covariance = largest = 0.0
    for node in range(count):
        drift += nodes[WEIGHT, node] * nodes[MEAN, node]
        square += nodes[WEIGHT, node] * nodes[SIGMA, node] ** 2
    for node in range(count):
        faster, wilder = nodes[MEAN, node] - drift, nodes[SIGMA, node] ** 2 - square
        drift_variance += nodes[WEIGHT, node] * (faster * faster + nodes[VARIANCE, node])
        square_variance += nodes[WEIGHT, node] * wilder * wilder
        covariance += nodes[WEIGHT, node] * faster * wilder
        largest = max(largest, wilder + square)
    return drift, square, drift_variance, square_variance, covariance, largest


@kernel
def _same(states: Floats, unit: int) -> bool:
    for entry in range(states.shape[1]):  # noqa: SIM110
        if states[unit, entry] != states[unit - 1, entry]:
            return False
    return True


@kernel
def failure_chances(model: Floats, states: Floats, horizons: Floats) -> Floats:
    """By [unit, horizon]. `horizons` has a row for each unit, or one for all."""
    chances, nodes = np.empty((len(states), horizons.shape[1])), np.empty((6, MOST_NODES))
    ahead, farthest = np.empty((horizons.shape[1], 4)), _farthest(model)
    coefficient, count, shared = model[COEFFICIENT], 0, len(horizons) == 1
    drift = square = drift_variance = square_variance = covariance = largest = 0.0
    for unit in range(len(states)):
        state = states[unit]
        if unit == 0 or not _same(states, unit):
            count, _ = fill_nodes(model, state, 1.0, nodes)
            drift, square, drift_variance, square_variance, covariance, largest = _moments(nodes, count)
        elif shared:
            chances[unit] = chances[unit - 1]
            continue
        for column in range(horizons.shape[1]):
            horizon, row = min(horizons[0 if shared else unit, column], farthest), ahead[column]
            if unit == 0 or not shared or state[AGE] != states[unit - 1, AGE]:
                row[0], row[1], row[2], row[3] = integrals(model, state[AGE], horizon)
            tilt, bend = coefficient * row[1], coefficient * coefficient * row[2] / 2
            variance = tilt * tilt * drift_variance - 2 * tilt * bend * covariance + bend * bend * square_variance
            if count > 1 and variance < 1e-4 and bend * largest < 0.1 and state[LEVEL] >= largest * tilt:
                # The exponent hardly varies and never turns, so two cumulants are good to under a millionth.
                mean = bend * square - tilt * drift - coefficient * state[LEVEL] * row[0]
                chances[unit, column] = -math.expm1(mean + variance / 2)
                continue
            chance = 0.0
            for node in range(count if horizon > 0 else 0):
                chance += nodes[WEIGHT, node] * _failing_given(model, state, nodes, node, horizon, row)
            chances[unit, column] = min(chance, 1.0)
    return chances


@kernel
def posterior_means(model: Floats, states: Floats) -> Floats:
    """The mean drift and the mean volatility of each unit."""
    means, nodes = np.zeros((2, len(states))), np.empty((6, MOST_NODES))
    for unit in range(len(states)):
        for node in range(fill_nodes(model, states[unit], 1.0, nodes)[0]):
            means[0, unit] += nodes[WEIGHT, node] * nodes[MEAN, node]
            means[1, unit] += nodes[WEIGHT, node] * nodes[SIGMA, node]
    return means


@kernel
def log_likelihoods(model: Floats, states: Floats, waits: Floats, failed: Floats) -> Floats:
    """Each unit's readings, and its outcome `waits` after the last; but for constants and the exposure."""
    found, nodes, logs = np.empty(len(states)), np.empty((6, MOST_NODES)), np.empty(MOST_NODES)
    coefficient, lower = model[COEFFICIENT], model[DRIFT_LOWER]
    for unit in range(len(states)):
        age, level, wait = states[unit, AGE], states[unit, LEVEL], waits[unit]
        count, log_total = fill_nodes(model, states[unit], 2.0, nodes)
        gain, first, second, hazard = integrals(model, age, wait)
        for node in range(count):
            sigma, location, spread = nodes[SIGMA, node], nodes[LOCATION, node], nodes[SPREAD, node]
            pull, drift = coefficient * sigma * sigma, nodes[MEAN, node]
            log_alive = _log_laplace(location, spread, lower, coefficient * first)
            log_alive = min(0.0, log_alive + coefficient * (pull * second / 2 - level * gain))
            if wait > 0 and level + drift * wait < pull * first and drift < pull * wait * hazard:
                turn = _turning_point(model, age, level, drift, sigma, wait)
                log_alive = _log_survival(model, age, level, drift, sigma, turn)
            logs[node] = log_alive + math.log(max(nodes[WEIGHT, node], 1e-300))
            if failed[unit]:
                drift = _cut_moments(location - coefficient * first * spread * spread, spread, lower)[0]
                # Where the survivors' mean level is not positive, some of them still are.
                mean = max(level + drift * wait - pull * first, 0.01 * sigma * math.sqrt(wait), 0.0)
                logs[node] += np.log(coefficient * hazard * mean)
        top = logs[:count].max()
        found[unit] = log_total + top + (math.log(np.exp(logs[:count] - top).sum()) if top > -np.inf else 0.0)
    return found
