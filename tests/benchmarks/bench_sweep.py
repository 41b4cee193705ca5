"""A 1,000-point sweep on one core and on all, in wall time, with the workers' start included."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import mdpcbm as cbm
from mdpcbm.common.threads import cores
from tests import cases


def main():
    problem = cases.problem("laser")
    vary = {"costs.corrective": np.linspace(30, 200, 40), "costs.inspection": np.linspace(0.05, 1, 25)}
    cbm.sweep(problem, {"failure": [10]}, interval=0.5)
    seconds, rows = [], []
    with ThreadPoolExecutor(1) as one_core:
        for executor in (one_core, None):
            began = time.perf_counter()
            rows.append(list(cbm.sweep(problem, vary, executor, interval=0.5)))
            seconds.append(time.perf_counter() - began)
    assert rows[0] == rows[1]
    one, many = seconds
    print(f"one core {one:.1f} s, {cores()} cores {many:.1f} s: {one / many:.2f} times faster (target 1.6)")


if __name__ == "__main__":
    main()
