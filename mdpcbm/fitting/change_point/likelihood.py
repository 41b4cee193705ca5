"""Maximise the likelihood in which each unit's change time and after-mode are integrated out."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy import special

from mdpcbm.common.arrays import Floats, Ints
from mdpcbm.fitting import wald
from mdpcbm.fitting.candidate import Estimate
from mdpcbm.fitting.change_point.splits import Records
from mdpcbm.processes import WearProcess
from mdpcbm.processes.ages import AgeLaw, Exponential, Uniform, Weibull
from mdpcbm.processes.change_point import ChangePointProcess
from mdpcbm.processes.change_point.belief import Explanations

LAWS = ("exponential", "weibull", "uniform")
# No parameter moves further than this many e-folds from its first estimate; one that tries has no maximum.
_REACH = 8.0
# Differences are taken over this share of a standard error.
_PROBE = 0.1


def explain(process: ChangePointProcess, records: Records) -> Explanations:
    return process._filter.explain(records.first, records.age, records.wait, records.rise)


def first_guess(records: Records, modes: list[WearProcess], labels: Ints, law: str | AgeLaw) -> ChangePointProcess:
    """The process that a cut of the records suggests."""
    after, ends = labels[records.last], (records.age + records.wait)[records.last]
    cut = records.best(np.where(labels > 0, -records.age, -np.inf))[after > 0]
    changes, slack = records.age[cut] + records.wait[cut] / 2, records.wait[cut].max()
    mean = (changes.sum() + ends[after == 0].sum()) / changes.size
    laws = {
        "exponential": Exponential(mean),
        "weibull": Weibull(float(np.clip(1.28 / max(np.log(changes).std(), 1e-3), 0.5, 10)), max(mean, changes.max())),
        "uniform": Uniform(max(0.0, changes.min() - slack), max(changes.max(), *ends[after == 0], mean) + 2 * slack),
    }
    weights = np.bincount(after, minlength=len(modes))[1:] / changes.size
    return ChangePointProcess(modes[0], tuple(modes[1:]), tuple(weights), laws[law] if isinstance(law, str) else law)


@dataclass(frozen=True, eq=False)
class Surface:
    """The likelihood around `centre`. A step of 1 in a coordinate is about a standard error, in any units."""

    centre: ChangePointProcess
    records: Records
    fits_law: bool
    widths: Floats

    @classmethod
    def around(cls, centre: ChangePointProcess, records: Records, labels: Ints, fits_law: bool) -> "Surface":
        modes, changed = centre._filter.modes, np.count_nonzero(labels[records.last])
        counts, times = np.bincount(labels), np.bincount(labels, records.wait)
        pace = np.sqrt(modes.noises / times) / (modes.drifts if modes.monotone else 1.0)
        others = len(centre.after) - 1 + len(fields(centre.change_time)) * fits_law
        widths = np.append(np.column_stack([pace, counts**-0.5]), [0.5 * changed**-0.5] * others)
        return cls(centre, records, fits_law, widths)

    @property
    def _law_size(self) -> int:
        return len(fields(self.centre.change_time)) * self.fits_law

    @property
    def _rough(self) -> int:
        """The number of last coordinates in which the likelihood has corners: the ends of a uniform law."""
        return self._law_size * (self.centre.change_time.kind == "uniform")

    def process(self, point: Floats) -> ChangePointProcess:
        centre, steps, count = self.centre, point * self.widths, 1 + len(self.centre.after)
        pairs = steps[: 2 * count].reshape(count, 2).tolist()
        before, *after = (_moved(mode, *pair) for mode, pair in zip((centre.before, *centre.after), pairs, strict=True))
        weights = special.softmax(np.log(centre.weights) + np.append(0.0, steps[2 * count : 3 * count - 2]))
        law = _moved_law(centre.change_time, steps[3 * count - 2 :]) if self.fits_law else centre.change_time
        return ChangePointProcess(before, tuple(after), tuple(weights), law)

    def height(self, point: Floats) -> float:
        with np.errstate(all="ignore"):
            total = float(explain(self.process(point), self.records).total.sum())
        return total if total > -np.inf else -np.inf

    @property
    def _reach(self) -> Floats:
        reach = _REACH / self.widths
        if not self.centre.before.monotone:  # A drift has no scale of its own.
            reach[: 2 + 2 * len(self.centre.after) : 2] = 1e4
        return reach

    def climb(self) -> tuple[Floats, bool]:
        """The highest point, and whether it is a proper maximum."""
        from scipy.optimize import minimize

        point, reach, smooth = np.zeros(self.widths.size), self._reach, self.widths.size - self._rough
        base = best = self.height(point)
        blocks: list[tuple[slice, str, dict[str, Any]]] = [(slice(smooth), "L-BFGS-B", {"eps": 1e-4, "gtol": 2e-3})]
        if self._rough:
            simplex = {"initial_simplex": np.vstack([np.zeros(2), np.eye(2) / 2]), "xatol": 1e-3, "fatol": 1e-4}
            blocks.insert(0, (slice(smooth, None), "Nelder-Mead", simplex))
        for _ in range(8):
            for block, method, options in blocks:

                def depth(step: Floats, block: slice = block) -> float:
                    moved = point.copy()
                    moved[block] += step
                    return min(base - self.height(moved), 1e6)

                bounds = np.column_stack([-reach - point, reach - point])[block]
                point[block] += minimize(depth, 0 * point[block], method=method, bounds=bounds, options=options).x
            before, best = best, self.height(point)
            if best - before < 1e-3:
                return point, bool((np.abs(point) < 0.999 * reach).all())
        return point, False

    def estimates(self, point: Floats) -> dict[str, Estimate]:
        """From the curvature at the peak. Intervals are symmetric in the log of a positive number."""
        values, axes = self._named(point), np.eye(point.size)[: point.size - self._rough]
        result, information = wald.without_errors(values), self._information(point, axes)
        if not (np.isfinite(information).all() and np.linalg.eigvalsh(information).min() > 0):
            return result
        for name, slope in wald.slopes(self._named, point, axes, _PROBE).items():
            if (stderr := wald.standard_error(slope, information)) > 0:
                result[name] = _interval(name)(values[name], stderr)
        return result

    def _information(self, point: Floats, axes: Floats) -> Floats:
        """Minus the Hessian along some axes."""
        steps, bends = _PROBE * axes, np.zeros((len(axes), len(axes)))
        for i, j in zip(*np.triu_indices(len(steps)), strict=True):
            corners = [self.height(point + a * steps[i] + b * steps[j]) * a * b for a in (1, -1) for b in (1, -1)]
            bends[i, j] = bends[j, i] = -sum(corners) / 4
        return bends / _PROBE**2

    def _named(self, point: Floats) -> dict[str, float]:
        process = self.process(point)
        keys = ("shape", "scale") if process.before.monotone else ("drift", "volatility")
        modes = {"before": process.before, **{f"after.{index}": mode for index, mode in enumerate(process.after)}}
        named = {f"{place}.{key}": getattr(mode, key) for place, mode in modes.items() for key in keys}
        if process.after[1:]:
            named |= {f"weights.{index}": weight for index, weight in enumerate(process.weights)}
        law = fields(process.change_time) if self.fits_law else ()
        return named | {f"change_time.{field.name}": getattr(process.change_time, field.name) for field in law}


def _moved(mode: Any, pace: float, scatter: float) -> WearProcess:
    if mode.monotone:
        return replace(mode, shape=mode.shape * np.exp(-scatter), scale=mode.scale * np.exp(pace + scatter))
    return replace(mode, drift=mode.drift + pace, volatility=mode.volatility * np.exp(scatter))


def _moved_law(law: Any, steps: Floats) -> AgeLaw:
    if law.kind == "uniform":
        width = law.high - law.low
        low = abs(law.low + width * steps[0])
        return Uniform(low, low + width * np.exp(steps[1]))
    pairs = zip(fields(law), steps, strict=True)
    return replace(law, **{field.name: getattr(law, field.name) * np.exp(step) for field, step in pairs})


def _interval(name: str) -> Callable[[float, float], Estimate]:
    if name.startswith("weights"):
        return wald.on_logit_scale
    return wald.symmetric if name.endswith("drift") else wald.on_log_scale
