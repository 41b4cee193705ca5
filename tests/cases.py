"""The independently computed reference cases."""

import json
from pathlib import Path

import mdpcbm as cbm


def load(name):
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())


PLANS = {case["id"]: case for case in load("planning") + load("real-plans")}
FIXED = [name for name, case in PLANS.items() if "first_limits" in case]
SEARCHED = [name for name, case in PLANS.items() if "best_interval" in case]
MORE_CHOICES = [name for name in PLANS if name not in FIXED + SEARCHED]


def problem(name, **changes):
    keys = {key: value for key, value in PLANS[name].items() if key in cbm.Problem.__dataclass_fields__}
    return cbm.Problem.from_dict(keys | changes)


def plan(name, **options):
    return cbm.solve(problem(name), PLANS[name].get("interval"), **options)


def costs(**changes):
    return cbm.Costs(**{"inspection": 1, "preventive": 20, "corrective": 60, "downtime": 100, **changes})


def agrees(simulated, plan):
    """Within four standard errors, and the plan's own error."""
    return abs(simulated.cost - plan.cost) <= 4 * simulated.stderr + plan.error
