import json
import math
from pathlib import Path

import pytest

import mdpcbm as cbm

CASES = json.loads(Path(__file__).with_name("reference.json").read_text())
DRIFT, VOLATILITY = cbm.TruncatedNormal(0.1, math.sqrt(0.1)), cbm.TruncatedNormal(0.08, math.sqrt(0.1))
TIMES, LEVELS = [0, 1, 2, 3, 4, 5], [2.5, 2.56, 2.71, 2.74, 2.88, 2.93]


def cases(ask):
    return pytest.mark.parametrize("case", [case for case in CASES if case["ask"] == ask], ids=lambda case: case["id"])


def battery(drift=DRIFT, volatility=VOLATILITY, start=2.5, shape=4.0, scale=14.5, coefficient=0.45):
    signal = {"drift": drift, "volatility": volatility, "start": start}
    return cbm.ProportionalHazards(signal, cbm.Weibull(shape, scale), coefficient)


def problem_of(process, inspection=0.0, downtime=0.0, **options):
    costs = cbm.Costs(preventive=1, corrective=3, inspection=inspection, downtime=downtime)
    return cbm.Problem(process, costs=costs, **{"max_age": 20, **options})


def rescaled(process, time, level):
    """The same process, where one old unit of time is `time` new ones, and likewise for the level."""

    def times(value, factor):
        if isinstance(value, float):
            return value * factor
        return cbm.TruncatedNormal(value.mean * factor, value.sd * factor, value.lower * factor)

    signal, baseline = process.signal, process.baseline
    drift, volatility = times(signal.drift, level / time), times(signal.volatility, level / math.sqrt(time))
    return battery(
        drift, volatility, signal.start * level, baseline.shape, baseline.scale * time, process.coefficient / level
    )
