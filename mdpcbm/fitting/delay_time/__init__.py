"""Fit Wang's delay-time model."""

from mdpcbm.fitting.delay_time.fitter import fit_delay_time

__all__ = ["fit_delay_time"]
