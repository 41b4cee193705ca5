"""One model's outcome, in terms that suit any family."""

import math
from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from mdpcbm.fitting.goodness import Goodness
from mdpcbm.processes.base import Process
from mdpcbm.readings.readings import Readings

if TYPE_CHECKING:
    from mdpcbm.fitting.result import Fit

Status = Literal["ok", "boundary", "no maximum", "failed", "ruled out"]


class Estimate(NamedTuple):
    """A fitted parameter, its standard error and its 95 % interval. The last three are NaN where none is valid."""

    value: float
    stderr: float = math.nan
    low: float = math.nan
    high: float = math.nan


class Solution(ABC):
    """What a fitter keeps of a candidate, to answer later questions. It must pickle, and should be small."""

    @abstractmethod
    def estimates(self, readings: Readings) -> dict[str, Estimate]:
        """The fitted parameters, by their keys in the process's dict; a nested key reads ``rate.shape``."""

    @abstractmethod
    def refit(self, readings: Readings) -> "Fit":
        """This model alone, fitted to other readings."""

    def goodness(self, readings: Readings) -> Goodness | None:
        return None


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model that was considered.

    Attributes
    ----------
    name : str
        The model in plain words.
    parameters : int
        How many parameters it fits.
    process : Process or None
        None if the model gave nothing usable.
    log_likelihood : float or None
        Over the same increments as every other candidate of the fit. None if there is none.
    status : {"ok", "boundary", "no maximum", "failed", "ruled out"}
        Only "ok" is a proper maximum of the likelihood. For any other, `reason` says what happened.
    """

    name: str
    parameters: int
    _: KW_ONLY
    process: Process | None = None
    log_likelihood: float | None = None
    status: Status = "ok"
    reason: str = ""
    solution: Solution | None = field(default=None, repr=False)

    @property
    def aic(self) -> float | None:
        return None if self.log_likelihood is None else 2 * (self.parameters - self.log_likelihood)

    def to_dict(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "process": self.process and self.process.to_dict(),
            "log_likelihood": self.log_likelihood,
            "aic": self.aic,
            "parameters": self.parameters,
            "status": self.status,
            "reason": self.reason,
        }
