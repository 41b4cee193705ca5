"""Plans and tuned rules for units that fail by a hazard."""

from mdpcbm.planning import look_ahead  # noqa: F401
