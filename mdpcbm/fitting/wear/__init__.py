"""Fit the gamma, inverse Gaussian and Wiener families."""

from mdpcbm.fitting.wear.fitter import fit_wear

__all__ = ["fit_wear"]
