"""Fit wear that changes mode: the modes, the law of the change time, and each unit's own change."""

from mdpcbm.fitting.change_point.fitter import fit_change_point

__all__ = ["fit_change_point"]
