"""Fit a hazard that a signal scales, from histories with censoring."""

from mdpcbm.fitting.hazards.fitter import fit_hazards

__all__ = ["fit_hazards"]
