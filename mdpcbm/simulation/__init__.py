"""Exact continuous paths under any policy. Nothing here touches a grid."""

from mdpcbm.simulation.performance import Cycle, Performance
from mdpcbm.simulation.trials import CYCLES, Trial, simulate, simulate_together

__all__ = ["CYCLES", "Cycle", "Performance", "Trial", "simulate", "simulate_together"]
