"""Proportional hazards with a Wiener signal."""

from mdpcbm.processes.hazards.process import ProportionalHazards
from mdpcbm.processes.hazards.sampler import gelman_rubin

__all__ = ["ProportionalHazards", "gelman_rubin"]
