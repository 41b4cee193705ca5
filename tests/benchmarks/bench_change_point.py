"""Time the change-point solver against tuning by simulation, and check every tuned reference case.

Run ``python -m tests.benchmarks.bench_change_point``; add ``--tuned`` for the tuned cases. Times are CPU seconds.
"""

import sys
import time

import numpy as np

import mdpcbm as cbm
from tests.change_point.cases import CASES, problem_of

RULES = {rule.kind: rule for rule in (cbm.LimitPolicy, cbm.CusumPolicy, cbm.OfflinePolicy, cbm.IsolationPolicy)}


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def report(name, seconds, text, met=None):
    print(f"{name:<36}{seconds:6.2f} s  {text}{'' if met is None else '  ok' if met else '  MISSED'}", flush=True)
    return met is not False


def speed():
    cbm.solve(problem_of("gearbox-optimal"), 60, tol=0.1)  # Loads the kernels.
    plan, solving = timed(lambda: cbm.solve(problem_of("gearbox-optimal"), 10, tol=1e-3))
    yield report("gearbox, solve to 1e-3 (aim: 1 s)", solving, f"{plan.cost:.5f} +- {plan.error:.0e}", solving <= 1)
    fine, seconds = timed(lambda: cbm.solve(problem_of("gearbox-optimal"), 10))
    yield report("gearbox, solve to 1e-4", seconds, f"{fine.cost:.5f} +- {fine.error:.0e}")
    tuned, tuning = timed(lambda: cbm.tune(plan.problem, cbm.CusumPolicy, 10))
    yield report("gearbox, tune CUSUM", tuning, f"{tuned.cost:.4f} +- {tuned.stderr:.4f}", solving < tuning)
    best, seconds = timed(lambda: cbm.solve(problem_of("gearbox-optimal")))
    met = seconds <= 30 and best.cost <= 0.64
    yield report("gearbox, search (aim: 30 s, 0.64)", seconds, f"{best.cost:.5f} every {best.interval:.3g}", met)
    for name in ("gamma-only3-optimal", "gamma-mixed-optimal"):
        plan, seconds = timed(lambda name=name: cbm.solve(problem_of(name), 4))
        yield report(name, seconds, f"{plan.cost:.5f} +- {plan.error:.0e}")


def tuned_cases():
    for name, case in CASES.items():
        if name.endswith("tuned"):
            rule = RULES[case["policy"]["kind"]]
            tuned, seconds = timed(lambda n=name, rule=rule: cbm.tune(problem_of(n), rule, CASES[n]["interval"]))
            met = bool(tuned.cost <= case["cost"] + 4 * np.hypot(tuned.stderr, case["stderr"]))
            yield report(name, seconds, f"{tuned.cost:.4f} +- {tuned.stderr:.4f}, reference {case['cost']:.4f}", met)


if __name__ == "__main__":
    sys.exit(not all([*(tuned_cases() if "--tuned" in sys.argv else speed())]))
