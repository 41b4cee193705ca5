"""A process of one's own: damage from shocks that arrive at random. Its increment's law is all that it needs."""

from dataclasses import dataclass

import numpy as np
from scipy import special

import mdpcbm as cbm


@dataclass(frozen=True)
class Shocks(cbm.WearProcess):
    """Compound Poisson wear: `rate` shocks per unit of time, each doing exponential damage with mean `size`."""

    rate: float
    size: float

    kind = "shocks"  # its name in dicts, sweeps and saved plans

    def increment_cdf(self, rise, span):
        # The sum of a Poisson number of exponentials has a noncentral chi-squared law.
        return 1 - special.chndtr(2 * self.rate * np.asarray(span), 2, 2 * np.asarray(rise) / self.size)


costs = cbm.Costs(inspection=0.5, preventive=20, corrective=60, downtime=50)
problem = cbm.Problem(Shocks(rate=2, size=0.5), failure=10, costs=costs)

plan = cbm.solve(problem)
simulated = cbm.simulate(problem, plan, cycles=10_000)
print(plan, cbm.check_structure(plan), simulated, sep="\n\n")
assert abs(simulated.cost - plan.cost) < 4 * simulated.stderr
