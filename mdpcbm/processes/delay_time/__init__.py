"""Residual life by filtering, after Wang: the delay-time model and its hidden Markov variant."""

from mdpcbm.processes.delay_time.hidden_wear import HiddenWear
from mdpcbm.processes.delay_time.onset import Onset
from mdpcbm.processes.delay_time.process import DelayTime
from mdpcbm.processes.delay_time.reading_laws import FloatingScaleWeibull, ReadingLaw
from mdpcbm.processes.delay_time.signals import PrincipalComponent, accumulate_load

__all__ = [
    "DelayTime",
    "FloatingScaleWeibull",
    "HiddenWear",
    "Onset",
    "PrincipalComponent",
    "ReadingLaw",
    "accumulate_load",
]
