"""Detectors of a change in wear, the papers' rules, and the rules that `solve` returns."""

from mdpcbm.policies.change_point.bayesian import BeliefPolicy, ModeValuePolicy
from mdpcbm.policies.change_point.detectors import Cusum, Detection, Isolation
from mdpcbm.policies.change_point.rules import ChangeBlindPolicy, CusumPolicy, IsolationPolicy, OfflinePolicy

__all__ = [
    "BeliefPolicy",
    "ChangeBlindPolicy",
    "Cusum",
    "CusumPolicy",
    "Detection",
    "Isolation",
    "IsolationPolicy",
    "ModeValuePolicy",
    "OfflinePolicy",
]
