"""Wald intervals: from the curvature at a peak, in any working coordinates, to the parameters that users see."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy import special

from mdpcbm.common.arrays import Floats
from mdpcbm.fitting.candidate import Estimate

# The 95 % interval reaches this many standard errors each way, where there are data enough for the normal law.
NORMAL_REACH = float(special.ndtri(0.975))
# An interval this wide on the log scale says nothing, and its ends still fit in a float.
_WIDEST = 200.0


def without_errors(values: Mapping[str, float]) -> dict[str, Estimate]:
    """For a peak whose curvature means nothing."""
    return {name: Estimate(value) for name, value in values.items()}


def slopes(
    parameters: Callable[[Floats], Mapping[str, float]], point: Floats, axes: Floats, step: float = 1e-6
) -> dict[str, Floats]:
    """Each parameter's slope along each row of `axes`, by central differences."""
    ends = [(parameters(point + step * axis), parameters(point - step * axis)) for axis in axes]
    return {name: np.array([ahead[name] - behind[name] for ahead, behind in ends]) / (2 * step) for name in ends[0][0]}


def standard_error(slope: Floats, information: Floats) -> float:
    """By the delta method. The slope is scaled first, since its square may be out of range in the user's units."""
    size = np.abs(slope).max() or 1.0
    return float(size * np.sqrt((slope / size) @ np.linalg.solve(information, slope / size)))


def symmetric(value: float, stderr: float, reach: float = NORMAL_REACH) -> Estimate:
    """The interval of a parameter that may have either sign. `reach` counts standard errors."""
    return Estimate(value, stderr, value - reach * stderr, value + reach * stderr)


def on_log_scale(value: float, stderr: float, reach: float = NORMAL_REACH) -> Estimate:
    """The interval of a parameter that keeps its sign."""
    logs = np.clip(np.array([-reach, reach]) * stderr / abs(value), -_WIDEST, _WIDEST)
    return Estimate(value, stderr, *np.sort(value * np.exp(logs)).tolist())


def on_logit_scale(value: float, stderr: float, reach: float = NORMAL_REACH) -> Estimate:
    """The interval of a chance."""
    logits = special.logit(value) + np.array([-reach, reach]) * stderr / (value * (1 - value))
    return Estimate(value, stderr, *special.expit(logits).tolist())
