"""From inspection records to today's decisions. Both files are simulated. It writes plan.json and plan.html."""

from pathlib import Path

import mdpcbm as cbm

here = Path(__file__).parent
fit = cbm.fit(cbm.read_readings(here / "simulated_lasers.csv"))
costs = cbm.Costs(inspection=0.2, preventive=20, corrective=60, downtime=0.1)
plan = cbm.solve(cbm.Problem(fit.process, failure=10, costs=costs)).labelled("hours", "current rise (%)")

print(fit, plan, cbm.check_trust(plan, fit), sep="\n\n")
plan.save("plan.json")
cbm.write_report(plan, "plan.html", fit)
print("", cbm.advise(cbm.load_plan("plan.json"), here / "simulated_fleet.csv"), sep="\n")
