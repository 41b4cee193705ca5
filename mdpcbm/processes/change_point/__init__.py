"""Wear that changes mode once in each unit's life."""

from mdpcbm.processes.change_point.belief import ModeBelief
from mdpcbm.processes.change_point.process import ChangePointProcess

__all__ = ["ChangePointProcess", "ModeBelief"]
