"""Optimal inspection and replacement plans for degrading units.

Names load on first use, because importing numba and SciPy takes seconds and ``mdpcbm --help`` needs neither.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mdpcbm.mdp import MDP, Constraint
    from mdpcbm.readings import Readings, read_readings

_HOMES = {
    "mdp": ["MDP", "Constraint"],
    "readings": ["Readings", "read_readings"],
}

__all__ = ["MDP", "Constraint", "Readings", "read_readings"]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = value = getattr(import_module(f"mdpcbm.{home}"), name)
            return value
    raise AttributeError(f"module 'mdpcbm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
