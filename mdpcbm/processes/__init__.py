"""Models of degradation: each one's law, posterior, sampler and step weights. They know no costs."""

from mdpcbm.processes.base import Process
from mdpcbm.processes.gamma import GammaProcess
from mdpcbm.processes.inverse_gaussian import InverseGaussianProcess
from mdpcbm.processes.priors import GammaPrior, Normal, TruncatedNormal
from mdpcbm.processes.wear import WearProcess
from mdpcbm.processes.wiener import WienerProcess

# isort: split
# Importing a model registers it under its kind.
from mdpcbm.processes import change_point, delay_time, hazards  # noqa: F401

__all__ = [
    "GammaPrior",
    "GammaProcess",
    "InverseGaussianProcess",
    "Normal",
    "Process",
    "TruncatedNormal",
    "WearProcess",
    "WienerProcess",
]
