"""Rules for the delay-time model: Wang's cost rule, and those that `solve` computes."""

from mdpcbm.policies.delay_time.planned import LifeLimitPolicy, NearOptimalPolicy
from mdpcbm.policies.delay_time.residual_life import ResidualLifePolicy

__all__ = ["LifeLimitPolicy", "NearOptimalPolicy", "ResidualLifePolicy"]
