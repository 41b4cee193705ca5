"""The planner beside a SciPy and QuantEcon script, in one run: CPU time, compiled code warm."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

import mdpcbm as cbm
from tests import cases

JOB = "--failure 10 --inspection 0.2 --preventive 20 --corrective 60 --downtime 0.1".split()  # noqa: SIM905
LASERS = Path(__file__).parents[2] / "examples/simulated_lasers.csv"
LEAN = """
import resource, mdpcbm as cbm
from tests import cases
cbm.solve(cases.problem("laser-discounted", max_age=12), 0.1, cells=4000)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""


def timed(work, repeats=21, clock=time.process_time):
    result, seconds = work(), []
    for _ in range(repeats):
        began = clock()
        work()
        seconds.append(clock() - began)
    return result, median(seconds)


def baseline_case(**options):
    return cbm.solve(cases.problem("laser-discounted", max_age=12), 0.1, **options)


def fleet(units):
    rng = np.random.default_rng(0)
    ages = rng.uniform(0.2, 5, units)
    return cbm.read_readings(
        pd.DataFrame({"unit": np.arange(units), "age": ages, "level": ages * rng.uniform(1.4, 2.4, units)})
    )


def main():
    # Measured first: a child's peak memory starts from its parent's.
    lean = float(subprocess.run([sys.executable, "-c", LEAN], capture_output=True, text=True, check=True).stdout)
    from tests.benchmarks import baseline

    baseline.run(40)
    cost, build, solve = baseline.run(400)
    theirs = build + solve
    print(f"baseline, 400 cells: {theirs:.2f} s, cost {cost:.4f}; true cost {baseline_case(tol=2e-6).cost:.4f}")
    for name, work, target in (
        ("400 cells", lambda: baseline_case(cells=400), 200),
        ("default tolerance", baseline_case, 100),
        ("interval search", lambda: cbm.solve(cases.problem("laser")), 10),
    ):
        plan, ours = timed(work)
        print(f"{name}: {1e3 * ours:.1f} ms, {theirs / ours:.0f} times faster (target {target}), cost {plan.cost:.4f}")
    print(f"4000 cells: {timed(lambda: baseline_case(cells=4000), 3)[1]:.2f} s, peak {lean:.0f} MB (target 500)")
    print(f"adaptive: {timed(lambda: cbm.solve(cases.problem('laser'), 'adaptive'), 3)[1]:.2f} s")
    plan = cases.plan("laser")
    print(f"simulate 100,000 lives: {timed(lambda: cbm.simulate(plan.problem, plan), 3)[1]:.2f} s")
    for units in (100_000, 1_000_000):
        readings = fleet(units)
        print(f"advice for {units:,} units: {timed(lambda readings=readings: cbm.advise(plan, readings), 1)[1]:.2f} s")

    with tempfile.TemporaryDirectory() as cache:
        for name, arguments in (
            ("first run", ["solve", LASERS, *JOB]),
            ("later run", ["solve", LASERS, *JOB]),
            ("--help", ["--help"]),
        ):
            began = time.perf_counter()
            command = [sys.executable, "-m", "mdpcbm", *arguments]
            subprocess.run(command, capture_output=True, check=True, env=os.environ | {"NUMBA_CACHE_DIR": cache})
            print(f"command, {name}: {time.perf_counter() - began:.1f} s of wall time")


if __name__ == "__main__":
    main()
