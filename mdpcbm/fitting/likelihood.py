"""A wear model's log-likelihood from sufficient statistics, and a first guess at its peak."""

import numpy as np

from mdpcbm.common.arrays import Floats
from mdpcbm.fitting.model import Model
from mdpcbm.fitting.rounding import Rounded
from mdpcbm.fitting.sample import Groups, Sample

# Points are taken together while their arrays stay in the processor's cache.
_BATCH_ENTRIES = 60_000
_TRIAL_POWERS = np.array([[0.25], [0.5], [1.0], [1.5], [2.5], [5.0]])


class Likelihood:
    """Maps points [point, parameter] to the log density of the sample's rises."""

    def __init__(self, model: Model, sample: Sample) -> None:
        self.model, self.sample = model, sample
        self.rounded = None if sample.gauge is None else Rounded(model, sample)
        if self.rounded is None:
            self.groups, rise = sample.groups(model.power == 1), sample.rise
        else:
            exact = ~self.rounded.which
            self.groups, rise = Groups.of(sample.stretches[exact], model.power == 1), sample.rise[exact]
        self.summary = model.family.summarise(rise, self.groups) if rise.size else None
        self.fixed_clock = None if model.power is None else self._clock(model.power, self.groups)
        entries = self.groups.count.size + sample.units + (self.rounded.entries if self.rounded else 0)
        self.batch = max(1, _BATCH_ENTRIES // entries)

    def _clock(self, power: float | Floats, groups: Groups) -> tuple[Floats, Floats, Floats]:
        """Each unit's total span and each group's span, and the mean span that is their unit."""
        clocks, mean = self.sample.clocks(power)
        return clocks, groups.stretches.spans(power) / mean, mean

    def __call__(self, points: Floats) -> Floats:
        if len(points) > self.batch:
            return np.concatenate([self(points[at : at + self.batch]) for at in range(0, len(points), self.batch)])
        family, values = self.model.family, self.model.values(points)
        noise, drift, spread, power = values
        clocks, spans, mean_span = self.fixed_clock or self._clock(power, self.groups)
        total = np.zeros(len(points))
        if self.summary:
            total += family.log_density(self.summary, spans, noise, drift).sum(axis=-1)
        if spread is not None:
            total += family.evidence(clocks, self.sample.wear, noise, drift, spread).sum(axis=-1)
        if self.rounded:
            total += self.rounded.log_density(values, clocks, mean_span)
        return np.where(np.isfinite(total), total, -np.inf)

    def guesses(self) -> Floats:
        """Moment estimates, one for each trial power. For a plain Wiener or inverse Gaussian model they are exact."""
        model, sample, family = self.model, self.sample, self.model.family
        groups, summary, wear = self.groups, self.summary, sample.wear
        if sample.step is not None:
            rise = np.maximum(sample.rise, sample.step / 3) if model.monotone else sample.rise
            groups, wear = sample.groups(model.power == 1), np.add.reduceat(rise, sample.first)
            summary = family.summarise(rise, groups)
        assert summary is not None

        guesses = []
        for power in _TRIAL_POWERS[:, 0] if model.power is None else [model.power]:
            clocks, spans, _ = (sample.step is None and self.fixed_clock) or self._clock(power, groups)
            drift = wear.sum() / sample.size
            misfit = family.deviance(summary, spans, drift).sum()
            variances = [misfit / sample.size]
            if model.random_effect:
                between = family.deviance(family.alone(wear), clocks, drift).sum()
                within = (misfit - between) / (sample.size - sample.units)
                # From too small a spread, where the likelihood is flat, the climb would be slow.
                variances = [within, max(between - within * sample.units, between / 4, within) / sample.size]
            noise, *spread = np.log(np.maximum(variances, 1e-20)) / 2
            guess = [noise, np.log(drift) if model.monotone else drift, *spread]
            guesses.append(guess + [np.log(power)] * (model.power is None))
        return np.array(guesses)
