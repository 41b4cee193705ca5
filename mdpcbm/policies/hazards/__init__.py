"""The rules of Hu and Chen, for units that fail by a hazard."""

from mdpcbm.policies.hazards.predictive import PredictivePolicy
from mdpcbm.policies.hazards.simple import DegradationLimitPolicy, TimeBasedPolicy

__all__ = ["DegradationLimitPolicy", "PredictivePolicy", "TimeBasedPolicy"]
