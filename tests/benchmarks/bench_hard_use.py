"""Seeded random problems over all models, with units from 1e-6 to 1e6; and the honesty of `plan.error`."""

import sys
import warnings
from collections import Counter

import numpy as np

import mdpcbm as cbm
from tests.random_problems import hard_use, random_problem


def main(problems=500):
    warnings.simplefilter("ignore", UserWarning)
    outcomes = Counter()
    for seed in range(problems):
        outcome = hard_use(seed)
        if outcome not in ("confirmed", "refused"):
            print(f"seed {seed}: {outcome}", flush=True)
        outcomes[outcome if outcome in ("confirmed", "refused") else "wrong"] += 1
    print(f"{problems} problems: {dict(outcomes)}", flush=True)

    ratios = []
    for seed in range(2 * problems // 5):
        problem, interval = random_problem(seed)
        plan = cbm.solve(problem, interval)
        ratios.append(abs(plan.cost - cbm.solve(problem, interval, tol=2e-6).cost) / plan.error)
    print(
        f"true error over plan.error, {len(ratios)} problems: median {np.median(ratios):.2f}, largest {max(ratios):.2f}"
    )
    print(f"above 1 in {np.sum(np.array(ratios) > 1)}")
    return outcomes["wrong"]


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
