"""The residual lives of many units, each resolved on panels of its own.

No fixed grid serves: a posterior may be as wide as the prior or a thousand times sharper, and a unit may outlive the
prior's range. So panels are halved where the density is rough, and added where its tail is not yet negligible.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from mdpcbm.common.arrays import Floats, Ints
from mdpcbm.processes.ages import AgeLaw
from mdpcbm.processes.delay_time import chebyshev
from mdpcbm.processes.delay_time.chebyshev import NODES, TO_INTEGRAL, TO_SERIES, WEIGHTS
from mdpcbm.processes.lifetime import annuity

# ``(units, lows, widths)`` -> the log density by [panel, node], up to a constant for each unit.
# Where units have the same age, equal panels come in runs.
LogDensity = Callable[[Ints, Floats, Floats], Floats]

_FIRST_EDGES = np.array([0, 0.25, 0.5, 1, 2])
# The last two terms of a series overstate the error of its integral about thirtyfold.
_TOLERANCE, _TAIL, _NEGLIGIBLE, _MOST_ROUNDS = 1e-6, 1e-9, 1e-16, 500
_CHECKS = np.column_stack([WEIGHTS, TO_SERIES[:, -2:]])


class Stretch(NamedTuple):
    """By unit, for a wait: the chance of failing and the time lived; then both discounted to the wait's start."""

    failure: Floats
    length: Floats
    discounted_failure: Floats
    time: Floats


@dataclass(frozen=True, eq=False)
class Lives:
    """Unit ``u`` follows law ``laws[u]``, whose panels are ``offsets[law]:offsets[law + 1]``.

    `density` is by [panel, node], times the panel's width. `log_totals` holds each law's normalising constant, and is
    -inf, with a placeholder for a density, where nothing is possible.
    """

    laws: Ints
    offsets: Ints
    lows: Floats
    widths: Floats
    density: Floats
    log_totals: Floats
    _tables: dict[Any, Any] = field(default_factory=dict)

    def __getitem__(self, which: Any) -> "Lives":
        return replace(self, laws=self.laws[which])

    @classmethod
    def joined(cls, parts: Sequence[tuple[Ints, "Lives"]]) -> "Lives":
        """The lives of all units, from those of some groups and each group's positions."""
        if len(parts) == 1:
            return parts[0][1]
        laws, counted = np.empty(sum(units.size for units, _ in parts), np.int64), 0
        for units, part in parts:
            laws[units], counted = part.laws + counted, counted + part.log_totals.size
        offsets = np.cumsum(np.concatenate([[0], *(np.diff(part.offsets) for _, part in parts)]))
        names = "lows", "widths", "density", "log_totals"
        lows, widths, density, totals = (np.concatenate([getattr(part, name) for _, part in parts]) for name in names)
        return cls(laws, offsets, lows, widths, density, totals)

    @property
    def log_evidence(self) -> Floats:
        return self.log_totals[self.laws]

    @property
    def nodes(self) -> Floats:
        return self.lows[:, None] + self.widths[:, None] * NODES

    def _series(self, rate: float | None) -> Floats:
        """The running integral of the density; with a `rate`, of the density times the discounted time."""
        if rate not in self._tables:
            series = (self.density if rate is None else self.density * annuity(self.nodes, rate)) @ TO_INTEGRAL
            chebyshev.carry(self.offsets, series)
            self._tables[rate] = series
        return self._tables[rate]

    def _integral(self, rate: float | None, horizons: Floats) -> Floats:
        points = np.array(horizons[:, None] if horizons.ndim == 1 else horizons, dtype=float, order="C")
        found = chebyshev.integrals(self.offsets, self.lows, self.widths, self._series(rate), self.laws, points)
        return np.maximum(found.reshape(horizons.shape), 0)

    def cdf(self, horizons: Floats) -> Floats:
        """`horizons` is by unit, or by [unit, horizon]."""
        chances = self._integral(None, horizons)
        return np.where(chances > 1 - 1e-14, 1.0, chances)

    def moments(self) -> tuple[Floats, Floats]:
        """Each unit's mean and standard deviation."""
        if "moments" not in self._tables:
            mass, first, second = (self.density @ (WEIGHTS * NODES ** np.arange(3)[:, None]).T).T
            starts = self.offsets[:-1]
            mean = np.add.reduceat(self.lows * mass + self.widths * first, starts)
            gap = self.lows - np.repeat(mean, np.diff(self.offsets))
            variance = np.add.reduceat(gap**2 * mass + 2 * gap * self.widths * first + self.widths**2 * second, starts)
            self._tables["moments"] = mean, np.sqrt(variance)
        mean, sd = self._tables["moments"]
        return mean[self.laws], sd[self.laws]

    def within(self, horizon: float) -> "Lives":
        """The same lives in less memory, for their moments and for questions up to `horizon`."""
        self.moments()
        kept = self.lows < horizon
        kept[self.offsets[:-1]] = True
        panels = np.append(0, kept.cumsum())[self.offsets], self.lows[kept], self.widths[kept], self.density[kept]
        return Lives(self.laws, *panels, self.log_totals, {"moments": self._tables["moments"]})

    def stretch(self, waits: Floats, rate: float) -> Stretch:
        failure = self.cdf(waits)
        length = self._integral(0.0, waits) + (1 - failure) * waits
        if not rate:
            return Stretch(failure, length, failure, length)
        spent = self._integral(rate, waits)
        return Stretch(failure, length, failure - rate * spent, spent + (1 - failure) * annuity(waits, rate))

    def least(self, terms: Sequence[Any], horizons: Floats, rate: float = 0.0) -> tuple[Floats, Floats]:
        """The wait up to each horizon that minimises ``(a + b F + c L) / (d + e L)``, and the least value.

        `terms` are a to e. F and L are the discounted chance of failing and time lived. Of equals, the last counts.
        """
        table = np.column_stack([np.broadcast_to(np.asarray(term, float), self.laws.shape) for term in terms])
        panels = self.lows, self.widths, self._series(None), self._series(rate)
        return chebyshev.least_scores(self.offsets, panels, self.laws, rate, table, np.array(horizons, dtype=float))


def resolve(log_density: LogDensity, delay: AgeLaw, ages: Floats) -> Lives:
    """Normalise densities of residual life that lie within the range of `delay`, less `ages`."""
    n, earliest = ages.size, float(delay.isf(1.0))
    scale, begins = float(delay.isf(0.05)) - earliest, np.maximum(earliest - ages, 0)
    ends = np.maximum(delay.isf(0.0) - ages, begins + 1e-9 * scale)
    edges = np.minimum(begins + scale * _FIRST_EDGES[:, None], ends)
    inside = edges[1:] > edges[:-1]
    fresh = np.nonzero(inside)[1], edges[:-1][inside], np.diff(edges, axis=0)[inside]
    reach, shapes, stored = edges[-1].copy(), [], 0
    units, rows, table = np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((6, 0))
    for _ in range(_MOST_ROUNDS):
        with np.errstate(over="ignore", invalid="ignore"):
            logs = log_density(*fresh)
        peaks = np.maximum(logs.max(axis=1), -1e300)
        if not (peaks < np.inf).all():
            raise ValueError("The reading law or the delay law gave NaN or inf. Their logpdf must be a number or -inf.")
        # Denormal numbers are slow, and nothing this small matters.
        shape = np.exp(np.maximum(logs - peaks[:, None], -300.0))
        mass, odd, even = (shape @ _CHECKS).T
        part = np.array([*fresh[1:], peaks, mass, np.abs(odd) + np.abs(even), shape[:, -1]])
        units, table = np.append(units, fresh[0]), np.hstack([table, part])
        rows, stored = np.append(rows, stored + np.arange(peaks.size)), stored + peaks.size
        shapes.append(shape)

        # Panels are judged afresh in each round, because an unresolved peak misstates its unit's total.
        lows, widths, peaks, mass, roughness, at_end = table
        top = np.full(n, -np.inf)
        np.maximum.at(top, units, peaks)
        weights = widths * np.exp(peaks - top[units])
        totals = np.bincount(units, weights * mass, n)
        weights /= totals[units]
        possible = (top > -1e300)[units]
        rough = (weights * roughness > _TOLERANCE) & (widths > 1e-11 * lows) & possible
        open_end = (weights * at_end * np.maximum(1, lows / scale) ** 2 > _TAIL * widths / (lows + widths)) & possible
        longer = units[open_end & (lows + widths >= reach[units] * (1 - 1e-13)) & (reach < ends)[units]]
        if not (rough.any() or longer.size):
            break
        longer, halves = np.unique(longer), widths[rough] / 2
        further = np.minimum(2 * reach[longer], ends[longer])
        fresh = (
            np.concatenate([units[rough], units[rough], longer]),
            np.concatenate([lows[rough], lows[rough] + halves, reach[longer]]),
            np.concatenate([halves, halves, further - reach[longer]]),
        )
        reach[longer], units, rows, table = further, units[~rough], rows[~rough], table[:, ~rough]
    else:
        raise ValueError("The residual life is out of numerical range. Check the laws, and the readings' units.")
    kept = np.flatnonzero(weights * mass > _NEGLIGIBLE)
    kept = kept[np.lexsort((lows[kept], units[kept]))]
    offsets = np.append(0, np.bincount(units[kept], minlength=n).cumsum())
    density = np.concatenate(shapes)[rows[kept]] * weights[kept, None]
    log_totals = np.where(top > -1e300, top + np.log(totals), -np.inf)
    return Lives(np.arange(n), offsets, lows[kept], widths[kept], density, log_totals)


def runs(lows: Floats, widths: Floats) -> tuple[Ints, Floats]:
    """The bounds of each run of equal panels, and its nodes."""
    starts = np.flatnonzero((np.diff(lows, prepend=-1) != 0) | (np.diff(widths, prepend=-1) != 0))
    return np.append(starts, lows.size), lows[starts, None] + widths[starts, None] * NODES


def prior_logpdf(delay: AgeLaw, ages: Any, lives: Floats) -> Floats:
    """The delay's log density at ``ages + lives``, by [panel, node], kept clear of a pole or a cut at its ends."""
    delays = ages + lives
    inside = np.clip(delays, delay.isf(1.0), delay.isf(0.0))
    delays = np.where(np.abs(delays - inside) <= 1e-13 * inside, inside, delays)
    return delay.logpdf(np.where(delays > 0, delays, 1e-9 * delays[..., 1:2]))
