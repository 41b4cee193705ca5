"""CPU time of fitting, beside surpyval and ``pandas.read_csv``: ``python -m tests.benchmarks.bench_fit``.

``--large`` adds ten million readings.
"""

import sys
import tempfile
import time
import tracemalloc
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from surpyval import degradation

from mdpcbm.fitting import fit
from mdpcbm.readings import read_readings
from tests.fitting.simulated import PROCESSES, from_grid, simulate

PER_UNIT = 20


def seconds(work, repeats):
    """The least CPU time of several runs."""
    times = []
    for _ in range(repeats):
        begun = time.process_time()
        work()
        times.append(time.process_time() - begun)
    return min(times)


def fresh_fit(readings, *model):
    # A copy has not yet worked out its increments.
    return fit(replace(readings), *model)


def small():
    readings = simulate(PROCESSES["inverse-gaussian-random"], 15, range(17))
    print(f"15 units, 12 candidates: {seconds(partial(fresh_fit, readings), 5) * 1e3:.0f} ms")
    raised = replace(readings, levels=readings.levels + 5, start=5.0)
    print(f"15 units, 24 candidates: {seconds(partial(fresh_fit, raised), 5) * 1e3:.0f} ms")
    coarse = replace(readings, levels=np.round(readings.levels))
    print(f"15 units, 12 candidates, coarse gauge: {seconds(partial(fresh_fit, coarse), 2) * 1e3:.0f} ms")
    resampled = readings.take(np.random.default_rng(0).integers(15, size=15))
    print(f"15 units, refit: {seconds(partial(fit(readings).refit, resampled), 20) * 1e3:.1f} ms")


def beside_surpyval():
    for family, peer in [("gamma", degradation.GammaProcess), ("wiener", degradation.WienerProcess)]:
        for units in (15, 1000):
            readings = simulate(PROCESSES[family], units, range(17))
            ours = seconds(partial(fresh_fit, readings, family, False, 1), 50)
            theirs = seconds(partial(peer.fit, readings.times, readings.levels, readings.unit, threshold=100), 20)
            print(f"plain {family}, {len(readings):,} readings: {ours * 1e3:.2f} ms, surpyval {theirs * 1e3:.2f} ms")


def write_fleet(path, size, even):
    rng, shape = np.random.default_rng(0), (size // PER_UNIT, PER_UNIT - 1)
    waits = np.ones(shape) if even else rng.uniform(0.75, 1.5, shape)
    rises = rng.gamma(8 * waits, 1 / rng.gamma(10, 0.8, (shape[0], 1)))
    times, levels = (np.pad(steps.cumsum(axis=1), [(0, 0), (1, 0)]).round(5) for steps in (waits, rises))
    from_grid(times, levels).to_frame().to_csv(path, index=False)


def beside_pandas(size, even, models):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fleet.csv")
        write_fleet(path, size, even)
        plain, reading = seconds(partial(pd.read_csv, path), 2), seconds(partial(read_readings, path), 2)
        readings = read_readings(path)
    print(f"{size:,} readings at {'shared' if even else 'uneven'} ages: read_csv {plain:.2f} s, read {reading:.2f} s")
    for model in models:
        tracemalloc.start()
        fitting = seconds(partial(fresh_fit, readings, *model), 1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        ratio = (reading + fitting) / plain
        print(f"  fit{model}: {fitting:.2f} s, {peak / 1e6:.0f} MB; read and fitted in {ratio:.1f} times read_csv")


def main():
    small()
    beside_surpyval()
    models = [(family, random, 1) for family in ("gamma", "inverse-gaussian", "wiener") for random in (False, True)]
    models.append(("gamma", True, "fit"))
    for size in [100_000, 1_000_000] + [10_000_000] * ("--large" in sys.argv):
        for even in (True, False)[: 1 if size > 1_000_000 else 2]:
            beside_pandas(size, even, models)


if __name__ == "__main__":
    main()
