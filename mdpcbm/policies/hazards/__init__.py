"""Decision rules for units that fail by a hazard."""

from mdpcbm.policies import look_ahead  # noqa: F401
