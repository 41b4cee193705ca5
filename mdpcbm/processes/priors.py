"""How a random effect varies across units."""

import math
from dataclasses import dataclass

from mdpcbm.common import checks
from mdpcbm.common.specs import Spec


@dataclass(frozen=True)
class GammaPrior(Spec):
    """A gamma law with mean ``shape / rate``."""

    shape: float
    rate: float

    def __post_init__(self) -> None:
        self._check(checks.positive, "shape", "rate")


@dataclass(frozen=True)
class Normal(Spec):
    """A normal law; `sd` is its standard deviation."""

    mean: float
    sd: float

    def __post_init__(self) -> None:
        self._check(checks.finite, "mean")
        self._check(checks.positive, "sd")


@dataclass(frozen=True)
class TruncatedNormal(Spec):
    """A normal law cut off below `lower`. `mean` and `sd` are those before the cut."""

    mean: float
    sd: float
    lower: float = 0.0

    def __post_init__(self) -> None:
        self._check(checks.finite, "mean")
        self._check(checks.positive, "sd")
        self._check(checks.non_negative, "lower")
        if not math.isfinite(self.mean / self.sd) or (self.lower - self.mean) / self.sd > 1e4:
            raise ValueError(f"mean={self.mean:g} lies too many sd={self.sd:g} below the cut. Raise mean or sd.")
