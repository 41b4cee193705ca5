"""Plans for the delay-time model: exact without a floor in the reading law, and otherwise near-optimal."""

from mdpcbm.planning.delay_time.planner import DelayTimePlanner, HiddenWearPlanner

__all__ = ["DelayTimePlanner", "HiddenWearPlanner"]
