"""Kernels on laws that are held as Chebyshev series on panels.

Law ``k`` owns the panels ``offsets[k]:offsets[k + 1]``, in order. A panel's series gives a running integral, from
zero up to a point within the panel.
"""

import numpy as np
from numba import njit
from numpy.polynomial import chebyshev

from mdpcbm.common.arrays import Floats, Ints

# Both ends of a panel are nodes, so that a sharp peak cannot hide between two panels.
NODES = (1 - np.cos(np.linspace(0, np.pi, 17))) / 2
TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * NODES - 1, NODES.size - 1)).T
TO_INTEGRAL = chebyshev.chebint(TO_SERIES, lbnd=-1, scl=0.5, axis=1)
WEIGHTS = TO_INTEGRAL.sum(axis=1)

_GOLDEN, _SECTIONS, _SCANNED = (3 - 5**0.5) / 2, 26, 12


@njit(cache=True, nogil=True)
def carry(offsets: Ints, series: Floats) -> None:
    """Start each panel's integral where the last one of its law ended."""
    for law in range(offsets.size - 1):
        for panel in range(offsets[law] + 1, offsets[law + 1]):
            series[panel, 0] += series[panel - 1].sum()


@njit(cache=True, nogil=True, inline="always")
def _place(first: int, last: int, lows: Floats, widths: Floats, point: float) -> tuple[int, float]:
    while first < last and lows[first + 1] <= point:
        first += 1
    return first, min(1.0, max(-1.0, 2 * (point - lows[first]) / widths[first] - 1))


@njit(cache=True, nogil=True, inline="always")
def _sum(series: Floats, panel: int, x: float) -> float:
    ahead = behind = 0.0
    for order in range(series.shape[1] - 1, 0, -1):
        ahead, behind = (series[panel, order] - behind) + 2 * x * ahead, ahead
    return series[panel, 0] + x * ahead - behind


@njit(cache=True, nogil=True)
def integrals(offsets: Ints, lows: Floats, widths: Floats, series: Floats, laws: Ints, points: Floats) -> Floats:
    """The running integral of each of `laws`, at its row of `points`."""
    found = np.zeros(points.shape)
    for row, law in enumerate(laws):
        for column in range(points.shape[1]):
            if points[row, column] > lows[offsets[law]]:
                panel, x = _place(offsets[law], offsets[law + 1] - 1, lows, widths, points[row, column])
                found[row, column] = _sum(series, panel, x)
    return found


@njit(cache=True, nogil=True)
def _score(
    panels: tuple[Floats, Floats, Floats, Floats], first: int, last: int, rate: float, terms: Floats, wait: float
) -> float:
    lows, widths, chance, clock = panels
    failed = spent = 0.0
    if wait > lows[first]:
        panel, x = _place(first, last, lows, widths, wait)
        failed, spent = min(1.0, max(0.0, _sum(chance, panel, x))), max(0.0, _sum(clock, panel, x))
    lived = spent + (1 - failed) * (-np.expm1(-rate * wait) / rate if rate else wait)
    below = terms[3] + terms[4] * lived
    return (terms[0] + terms[1] * (failed - rate * spent) + terms[2] * lived) / below if below > 0 else np.inf


@njit(cache=True, nogil=True)
def least_scores(
    offsets: Ints,
    panels: tuple[Floats, Floats, Floats, Floats],
    laws: Ints,
    rate: float,
    terms: Floats,
    horizons: Floats,
) -> tuple[Floats, Floats]:
    """For each of `laws`, the wait up to its horizon that minimises ``(a + b F + c L) / (d + e L)``, and that least.

    `terms` holds a to e by row. F is the chance of failing and L the time lived, both discounted at `rate`.
    `panels` holds the lows, the widths, and the series of the chance and of the discounted time to failure.
    """
    waits, scores = np.empty(laws.size), np.empty(laws.size)
    lows, widths = panels[0], panels[1]
    for row, law in enumerate(laws):
        first, last, horizon, own = offsets[law], offsets[law + 1] - 1, horizons[row], terms[row]
        # The score may have several dips. Panels follow the law, so a scan of each finds them however sharp.
        best, least = 0.0, _score(panels, first, last, rate, own, 0.0)
        low = high = previous = 0.0
        for panel in range(first, last + 2):
            if panel <= last and lows[panel] >= horizon:
                continue
            reach = min(widths[panel], horizon - lows[panel]) if panel <= last else 0.0
            count = 2 + int(_SCANNED * reach / widths[panel]) if panel <= last else 1
            for step in range(count):
                wait = lows[panel] + reach * step / count if panel <= last else horizon
                if wait <= previous:
                    continue
                score = _score(panels, first, last, rate, own, wait)
                if previous == best:
                    high = wait
                if score <= least + 1e-12 * abs(score):
                    best, least, low, high = wait, score, previous, wait
                previous = wait
        if best == 0 or best == horizon:
            inner = best + 1e-4 * (high - low) * (1 if best == 0 else -1)
            score = _score(panels, first, last, rate, own, inner)
            if not score < least - 1e-12 * abs(least):
                waits[row], scores[row] = best, least
                continue
            best, least = inner, score
        for _ in range(_SECTIONS):
            wait = best + _GOLDEN * (high - best if high - best > best - low else low - best)
            score = _score(panels, first, last, rate, own, wait)
            if score < least:
                best, least, wait = wait, score, best
            low, high = (wait, high) if wait < best else (low, wait)
        waits[row], scores[row] = best, least
    return waits, scores
