"""What follows from a wear model's peak: the process, intervals for its parameters, and residuals."""

from typing import Any

import numpy as np
from scipy import special

from mdpcbm.common.arrays import Floats
from mdpcbm.fitting.candidate import Estimate
from mdpcbm.fitting.goodness import Goodness, judge
from mdpcbm.fitting.model import Model
from mdpcbm.fitting.sample import Sample
from mdpcbm.fitting.search import HIGHEST_POWER, LOWEST_POWER, Outcome
from mdpcbm.processes import WearProcess

# More residuals than this do not sharpen the verdict.
_MOST_RESIDUALS = 3000
_SCORES = np.linspace(-5, 5, 67)


def build_process(model: Model, point: Floats, sample: Sample) -> WearProcess:
    readings = sample.readings
    spec: dict[str, Any] = {"time_power": model.power, "falling": readings.falling, "log_level": model.log_level}
    for name, value in model.parameters(point, sample).items():
        outer, _, inner = name.rpartition(".")
        (spec.setdefault(outer, {}) if outer else spec)[inner] = float(value)
    spec["time_power"] = min(max(spec["time_power"], LOWEST_POWER), HIGHEST_POWER)
    spec["start"] = _start(model, point, sample) if readings.start is None else readings.start
    return model.family.process(**spec)


def _start(model: Model, point: Floats, sample: Sample) -> float:
    """The mean level of a new unit: from readings at age 0, or else from each first reading, less its likely wear."""
    readings = sample.readings
    ages, levels = readings.times[readings.first], readings.levels[readings.first]
    levels = np.log(levels) if model.log_level else levels
    if ages.all():
        noise, drift, spread, power = model.values(point)
        clocks, mean_span = sample.clocks(power)
        drifts = np.full(ages.size, drift[0])
        if spread is not None:
            drifts[sample.source] = model.family.own_drift(clocks, sample.wear, noise, drift, spread, 0.5)
        spans = (ages / sample.oldest) ** power / mean_span
        new = levels - drifts * spans * (-sample.wear_unit if readings.falling else sample.wear_unit)
        # The unseen wear has a variance in proportion to its span.
        start = new @ (1 / spans) / np.sum(1 / spans)
    else:
        start = levels[ages == 0].mean()
    return float(np.exp(start) if model.log_level else start)


def estimates(outcome: Outcome, sample: Sample) -> dict[str, Estimate]:
    """Wald intervals from the observed information, on the log scale for a positive parameter."""
    model, point = outcome.model, outcome.peak.point
    values = {name: float(value) for name, value in model.parameters(point, sample).items()}
    if outcome.status != "ok":
        return {name: Estimate(value) for name, value in values.items()}

    covariance, nudge = np.linalg.inv(outcome.peak.information), 1e-6 * np.eye(model.size)
    ahead, behind = model.parameters(point + nudge, sample), model.parameters(point - nudge, sample)
    result = {}
    for name, value in values.items():
        slope = (ahead[name] - behind[name]) / 2e-6
        size = np.abs(slope).max()
        stderr = float(size * np.sqrt((slope / size) @ covariance @ (slope / size)))
        # Only the units tell of a random effect, and they may be few.
        terms, used = (sample.units, 1) if "." in name else (sample.size, model.size - 1)
        reach = float(special.stdtrit(terms - used, 0.975) * np.sqrt(terms / (terms - used))) * stderr
        if name in model.family.signed:
            # A fitted power scales the parameter, so its share of the error is a factor; the rest may change the sign.
            factor = np.append(np.zeros(model.size - 1), slope[-1] / size if model.power is None else 0.0)
            rest = slope / size - factor
            if model.power is not None or abs(value) < 3 * size * np.sqrt(rest @ covariance @ rest):
                result[name] = Estimate(value, stderr, value - reach, value + reach)
                continue
        low, high = sorted(value * np.exp(np.array([-reach, reach]) / value))
        result[name] = Estimate(value, stderr, float(low), float(high))
    return result


def goodness(outcome: Outcome, sample: Sample) -> Goodness:
    """Each increment's chance given the unit's earlier ones, which is uniform under the model."""
    family, (noise, drift, spread, power) = outcome.model.family, outcome.model.values(outcome.peak.point)
    span = sample.stretches.spans(power) / sample.clocks(power)[1]
    # Neighbouring pairs, spread over the whole sample, keep the test of independence.
    chosen = np.arange(sample.size)
    if sample.size > _MOST_RESIDUALS:
        starts = np.random.default_rng(0).choice(sample.size // 2, _MOST_RESIDUALS // 2, replace=False)
        chosen = (2 * np.sort(starts)[:, None] + np.arange(2)).ravel()
    run = np.cumsum(np.append(0, (np.diff(chosen) > 1) | (np.diff(sample.unit[chosen]) > 0)))

    def so_far(gains: Floats) -> Floats:
        before = np.cumsum(gains) - gains
        return (before[chosen] - before[sample.first[sample.unit[chosen]]])[:, None]

    own, weights = drift, np.ones(1)
    if spread is not None:
        own = family.own_drift(so_far(span), so_far(sample.rise), noise, drift, spread, special.ndtr(_SCORES))
        weights = special.softmax(-(_SCORES**2) / 2)

    def chance(rise: Floats) -> Floats:
        return family.cdf(rise[:, None], span[chosen, None], family.own_noise(noise, drift, own), own) @ weights

    rise, ages = sample.rise[chosen], sample.stretches.before[chosen]
    if sample.gauge is None or sample.step is None:
        return judge(chance(rise), ages, run)

    # A rounded increment has a range of chances, from which a seeded draw is uniform under the model.
    step = sample.step[chosen] * (sample.gauge.even | (rise == 0))
    shares = (np.arange(8) + 0.5) / 8
    from_start = (ages == 0) & (sample.readings.start is not None)
    low, high = (
        np.mean([chance(rise + step * (np.where(from_start, 0.5, share) - back)) for share in shares], axis=0)
        for back in (1, 0)
    )
    chances = low + np.random.default_rng(0).random(rise.size) * (high - low)
    # Neighbours share a rounding error, so on a coarse gauge they are not independent.
    return judge(chances, ages, run if sample.gauge.parts == 1 else None)
