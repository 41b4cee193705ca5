"""Plans and tuned rules for units that fail by a hazard."""

from mdpcbm.planning.hazards import planner  # noqa: F401
