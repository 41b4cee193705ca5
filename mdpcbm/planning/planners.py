"""How each kind of process is planned for. Most need nothing but the grid."""

from collections.abc import Callable
from typing import ClassVar

from mdpcbm.planning.exact import plan_on_grid, rough_rates
from mdpcbm.planning.intervals import RateAt
from mdpcbm.planning.plan import Plan
from mdpcbm.planning.tuned import Tuned
from mdpcbm.planning.tuning import best_age, best_limit
from mdpcbm.problem import Problem


class Planner:
    """A subclass with the `kind` of a process overrides what that model does differently."""

    kind: ClassVar[str]
    _kinds: ClassVar[dict[str, "Planner"]] = {}

    def __init_subclass__(cls) -> None:
        cls._kinds[cls.kind] = cls()

    def check(self, problem: Problem, adaptive: bool) -> None:
        """Refuse a combination that the model cannot plan for. `adaptive` is true for any list of intervals."""

    def plan(
        self,
        problem: Problem,
        interval: float | tuple[float, ...],
        method: str,
        tol: float,
        cells: int | None,
        guess: float | None,
    ) -> Plan:
        """The best plan at this interval. `guess` is one at its cost per unit of discounted time."""
        return plan_on_grid(problem, interval, method, tol, cells, guess)

    def rough_rates(self, problem: Problem) -> RateAt:
        """What the search for the best interval minimises."""
        return rough_rates(problem)

    def rivals(self) -> dict[str, Callable[[Problem, float | None], Tuned]]:
        """The rules that `compare` always tunes, by name. Each takes the plan's interval, or None if that was free."""
        return {"best fixed limit": best_limit, "best replacement age": lambda problem, _: best_age(problem)}


def planner_for(problem: Problem) -> Planner:
    return Planner._kinds.get(getattr(problem.process, "kind", ""), Planner())
