"""CPU time and costs of the delay-time model: ``python -m tests.benchmarks.bench_delay_time``.

The targets: advice for 10,000 units and a comparison over 100,000 lives each take seconds.
"""

import time

from threadpoolctl import threadpool_limits

import mdpcbm as cbm
from tests.delay_time.bearings import BEARING, CASES, NO_FLOOR, as_readings, fleet, problem


def timed(task, function, *arguments):
    start = time.process_time()
    result = function(*arguments)
    print(f"{task:<58}{time.process_time() - start:8.3f} s", flush=True)
    return result


def main():
    cbm.solve(problem(NO_FLOOR), 60)  # Compiles the kernels.
    case = CASES["bearing-reading-6"]
    timed("filter, one unit with 6 readings", BEARING.remaining_life, case["times"], case["readings"])
    timed(
        "fit, 400 units, 27 % failed", cbm.fit, as_readings(fleet(BEARING, 400, 1, until=100, limit=22)), "delay-time"
    )
    for name in ("policies-no-floor", "policies-bearing-30h", "policies-bearing-12h"):
        case = CASES[name]
        given = cbm.Problem(case["process"], costs=case["costs"])
        plan = timed(f"solve, {name}", cbm.solve, given, case["interval"])
        table = timed(f"compare over 100,000 lives, {name}", cbm.compare, plan)
        print(f"  plan {plan.cost:.3f} +- {plan.error:.3f}; reference {case['expected']['cost_rate']}")
        for row in table:
            print(f"  {row['policy']:<22}{row['cost']:8.3f} +- {row['high'] - row['cost']:.2f}")
    units = [unit for unit in fleet(BEARING, 17_000, 2, until=60) if not unit["failed"]][:10_000]
    timed(f"advise, {len(units):,} units read at uneven times", cbm.advise, plan, as_readings(units))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
