"""The reference cases, and simulated fleets of the chapter's bearings."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

import mdpcbm as cbm

CASES = {case["id"]: case for case in json.loads(Path(__file__).with_name("reference.json").read_text())}
BEARING = cbm.Process.from_dict(CASES["policies-bearing-12h"]["process"])
NO_FLOOR = cbm.Process.from_dict(CASES["policies-no-floor"]["process"])
COSTS = cbm.Costs(inspection=30, preventive=2000, corrective=6000)


def problem(process=BEARING, costs=COSTS, **options):
    own = {name: options.pop(name) for name in ("healthy", "healthy_interval", "onset", "delay") if name in options}
    return cbm.Problem(replace(process, **own), costs=costs, **options)


def as_readings(units):
    """Each unit starts with a reading at its onset, which the model ignores, so that none is left without one."""
    return cbm.Readings(
        tuple(f"B{number}" for number in range(len(units))),
        np.repeat(np.arange(len(units)), [1 + len(unit["times"]) for unit in units]),
        np.concatenate([[0.0, *unit["times"]] for unit in units]),
        np.concatenate([[1.0, *unit["readings"]] for unit in units]),
        ends=np.array([unit["end"] for unit in units]),
        failed=np.array([unit["failed"] for unit in units]),
    )


def fleet(process, size, seed, *, until=np.inf, limit=np.inf, even=False):
    """Units drawn with NumPy alone, read about every 12 h, and withdrawn at `until` or at a reading above `limit`."""
    rng, law, units = np.random.default_rng(seed), process.reading, []
    for delay in process.delay.scale * rng.weibull(process.delay.shape, size):
        times = np.cumsum(np.full(80, 12.0) if even else rng.uniform(6, 18, 80))
        times = times[times < min(delay, until)]
        levels = (law.floor + law.rise * np.exp(-law.decay * (delay - times))) * rng.weibull(law.shape, times.size)
        end = min(delay, until, *times[levels > limit])
        kept = times <= end
        units.append(
            {"times": times[kept], "readings": levels[kept], "end": end, "failed": end == delay, "delay": delay}
        )
    return units
