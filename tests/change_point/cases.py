"""The reference cases, and small problems that the tests share."""

import json
from functools import cache
from pathlib import Path

import numpy as np

import mdpcbm as cbm

CASES = {case["id"]: case for case in json.loads(Path(__file__).with_name("reference.json").read_text())}
COSTS = cbm.Costs(inspection=1, preventive=50, corrective=100, downtime=25)
WIENER = cbm.ChangePointProcess(cbm.WienerProcess(1, 2), cbm.WienerProcess(4, 6), change_time=cbm.Weibull(2, 50))
GAMMA = cbm.ChangePointProcess(cbm.GammaProcess(1, 1), cbm.GammaProcess(1, 5), change_time=cbm.Exponential(60))
SEVERAL = cbm.ChangePointProcess(
    cbm.WienerProcess(1, 2), [cbm.WienerProcess(3, 2), cbm.WienerProcess(5, 7)], [0.7, 0.3], cbm.Uniform(10, 80)
)


def problem_of(name):
    case = CASES[name]
    return cbm.Problem(case["process"], case["failure"], case["costs"])


def policy_of(name):
    return cbm.Policy.from_dict({**CASES[name]["policy"], "interval": CASES[name]["interval"]})


@cache
def plan_of(name):
    return cbm.solve(problem_of(name), CASES[name]["interval"], tol=1e-3)


def small(process=WIENER, **options):
    return cbm.Problem(process, 100, COSTS, **options)


def readings_of(times, levels, **options):
    """From levels by [unit, time]."""
    units, count = np.shape(levels)
    names = tuple(str(unit) for unit in range(units))
    times = np.tile(np.asarray(times, dtype=float), units)
    return cbm.Readings(names, np.repeat(np.arange(units), count), times, np.ravel(levels).astype(float), **options)
