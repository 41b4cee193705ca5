"""The optimal plan when the readings have a sufficient statistic."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mdpcbm.common import progress
from mdpcbm.planning.delay_time import tensor
from mdpcbm.planning.delay_time.lattice import MOST_STATES, Lattice, Layout, has_statistic
from mdpcbm.planning.delay_time.stages import Stopping
from mdpcbm.planning.plan import Plan
from mdpcbm.planning.refinement import extrapolate
from mdpcbm.planning.request import Request
from mdpcbm.planning.structure import Structure, Violation
from mdpcbm.policies.delay_time.planned import LifeLimitPolicy
from mdpcbm.problem import Problem
from mdpcbm.simulation import Cycle, Performance


class _Refined(NamedTuple):
    rate: float
    error: float
    cycle: Cycle
    lattice: Lattice


def affordable(problem: Problem, interval: float) -> bool:
    """Whether the problem has an exact lattice, of which three grids fit."""
    return has_statistic(problem) and Layout(problem, interval).fits


def _refine(problem: Problem, interval: float, price: Callable[[Lattice], Cycle], tol: float) -> _Refined:
    layout, cycles = Layout(problem, interval), []
    cells: list[int] = []
    while True:
        cells.append(layout.first_cells << len(cells))
        cycles.append(price(lattice := Lattice(problem, interval, cells[-1])))
        progress.report("Refining the grid", min(0.95, len(cells) / 5))
        if len(cells) < 3:
            continue
        (rate, cycle), step = extrapolate(problem, cells, cycles), cycles[-1].rate(problem) - cycles[-2].rate(problem)
        # Two extrapolations can agree by chance, so a part of the last step counts too; and the last age is made up.
        error = abs(rate - extrapolate(problem, cells[:-1], cycles[:-1])[0]) + abs(step) / 8 + 2e-6 * rate
        if error <= max(tol, 3e-6) * rate or layout.sizes(2 * cells[-1]).sum() > MOST_STATES:
            progress.report("Refining the grid", 1.0)
            return _Refined(rate, error, cycle, lattice)


def rough_rate(problem: Problem, interval: float, cells: int, guess: float | None) -> float:
    cycles = [Lattice(problem, interval, size).optimise(guess).cycle for size in (cells, 2 * cells)]
    return extrapolate(problem, [cells, 2 * cells], cycles)[0]


def exact_plan(problem: Problem, request: Request) -> Plan:
    interval, (_, method, tol, cells, guess) = request.wait, request
    if problem.max_failure_rate is not None and (method != "auto" or cells):
        raise ValueError("With a cap on failures, a delay-time plan takes neither method nor cells. Leave them out.")
    given = None if cells is None else Lattice(problem, interval, cells)
    found: list[Stopping] = []

    def price(lattice: Lattice) -> Cycle:
        found.append(lattice.optimise(found[-1].cycle.rate(problem) if found else guess))
        return found[-1].cycle

    rate, error, cycle, lattice = _refine(problem, interval, price, tol)
    lattice, best = (given, given.optimise(rate)) if given else (lattice, found[-1])
    on_grid = best.rate
    if method != "auto":
        solution = tensor.build_mdp(lattice, best.choices).solve(method)
        on_grid = float(problem.discount_rate * solution.value[0] if solution.gain is None else solution.gain[0])
    rate, error = (on_grid, error + abs(on_grid - rate)) if given else (rate + on_grid - best.rate, error)
    rows = [lattice.limits(stage, choice.margins) for stage, choice in enumerate(best.choices)]
    performance = Performance.of(problem, cycle, rate, error=error)
    mixing = best.gap > max(tol, 1e-5) * rate
    return Plan(
        problem,
        interval,
        LifeLimitPolicy(interval, best.rate, tuple(rows[: lattice.layout.reported]), best.price),
        performance,
        converged=bool(error <= tol * rate),
        tol=tol,
        optimal=not mixing,
        lower_bound=max(0.0, performance.cost - performance.error - best.gap),
        notes=("Drawing lots between this plan and a riskier one may meet the cap at a lower cost.",) * bool(mixing),
        method=method,
        cells=lattice.cells,
        failure_price=None if problem.max_failure_rate is None else best.price,
    )


def evaluator(problem: Problem, policy: LifeLimitPolicy) -> Callable[[float], Performance] | None:
    def price(lattice: Lattice) -> Cycle:
        return lattice.follow(lattice.decided_by(policy), smooth=True)[0]

    def evaluate(tol: float) -> Performance:
        rate, error, cycle, _ = _refine(problem, policy.interval, price, tol)
        if error > tol * rate:
            warnings.warn(f"The cost is only good to about {error / rate:.1g} of itself. Try simulate().", stacklevel=3)
        return Performance.of(problem, cycle, rate, error=error)

    return evaluate if affordable(problem, policy.interval) else None


def solved_again(plan: Plan) -> tuple[Lattice, Stopping]:
    """A plan's lattice and its optimum, which a saved plan does not hold."""
    assert plan.cells is not None
    lattice = Lattice(plan.problem, plan.waits[0], plan.cells)
    return lattice, lattice.optimise(plan.cost * (plan.problem.discount_rate or 1))


def structure(plan: Plan) -> Structure:
    """Here wear is a short mean residual life, and a violation's level is that life."""
    lattice, best = solved_again(plan)
    masses, costs = lattice.follow(best.choices, smooth=False)[1], plan.problem.costs
    noise = max(plan.tol, 1e-6) * (costs.preventive + costs.corrective)
    violations, limits, doubts = [], [], []
    for stage in range(1, lattice.layout.reported):
        (margins, _, values), age = best.choices[stage], float(lattice.layout.ages[stage])
        means = lattice.outlooks[stage].lives.moments()[0]
        faults = {
            "control limit": np.where(np.minimum.accumulate(margins) < -noise, margins, 0),
            "value falls with level": np.maximum.accumulate(values) - values,
        }
        for check, sizes in faults.items():
            if sizes[worst := sizes.argmax()] > noise:
                reached = float(masses[stage][sizes > noise].sum())
                violations.append(Violation(check, age, float(means[worst]), float(sizes[worst]), reached))
        if lattice.outlooks[stage].reads[0] and masses[stage].sum() > 1e-4:
            limits.append(-min(lattice.limits(stage, margins).limit, 1e300))
            # A limit is uncertain by a part of the life that its cell spans.
            doubts.append(np.abs(np.diff(means))[np.diff(margins > 0)].max(initial=0) / 2)
    low, high = np.subtract(limits, doubts), np.add(limits, doubts)
    falls, rises = (np.maximum.accumulate(low) > high).any(), (np.minimum.accumulate(high) < low).any()
    failing = {violation.check for violation in violations}
    return Structure(
        control_limit="control limit" not in failing,
        limit_trend=("mixed" if rises else "falling") if falls else ("rising" if rises else "constant"),
        value_rises_with_level="value falls with level" not in failing,
        wait_shortens_with_level=None,
        violations=tuple(sorted(violations, key=lambda violation: -violation.probability)),
        premises={"failure_costs_more": costs.corrective >= costs.preventive},
    )
