"""Plans, bounds and tuners for wear that changes mode."""

from mdpcbm.planning.change_point.bounds import lower_bounds
from mdpcbm.planning.change_point.planner import ChangePointPlanner

__all__ = ["ChangePointPlanner", "lower_bounds"]
