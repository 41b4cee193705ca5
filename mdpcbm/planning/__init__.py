"""Solve, check, price, tune and compare plans, and put them to work."""

from mdpcbm.planning.comparison import compare
from mdpcbm.planning.evaluation import evaluate
from mdpcbm.planning.plan import Plan, load_plan
from mdpcbm.planning.planners import check_structure
from mdpcbm.planning.solver import solve
from mdpcbm.planning.tuning import tune

# isort: split
# Importing a model registers it under its kind.
from mdpcbm.planning import change_point, delay_time, hazards  # noqa: F401

__all__ = ["Plan", "check_structure", "compare", "evaluate", "load_plan", "solve", "tune"]
