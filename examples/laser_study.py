"""The study of Chen, Ye, Xiang and Zhang (2015), on parameters fitted to the GaAs laser readings.

Time is in thousands of hours. The costs are our own choice, so this reproduces the paper's findings and none of its
numbers. It writes laser_plan.png, laser_adaptive.png and laser_sensitivity.png.
"""

import mdpcbm as cbm

process = cbm.InverseGaussianProcess(72.0138, inverse_drift=cbm.TruncatedNormal(0.508414, 0.0894366))
costs = cbm.Costs(inspection=0.2, preventive=20, corrective=60, downtime=100)
problem = cbm.Problem(process, failure=10, costs=costs)

plan = cbm.solve(problem).labelled("thousand hours", "current rise (%)")
print(plan, cbm.check_structure(plan), cbm.compare(plan, value_of_knowing=True), sep="\n\n")
plan.plot().savefig("laser_plan.png")  # limits by age, and cost against interval

adaptive = cbm.solve(problem, "adaptive").labelled("thousand hours", "current rise (%)")
print(f"\nChoosing each next inspection saves a further {1 - adaptive.cost / plan.cost:.1%}.\n")
adaptive.plot().savefig("laser_adaptive.png")

vary = {
    "costs.inspection": [0.1, 0.2, 0.8],
    "costs.preventive": [10, 20, 40],
    "costs.corrective": [30, 60, 240],
    "costs.downtime": [25, 100, 800],
    "process.inverse_drift.sd": [0.02, 0.0894366, 0.16],
}
sensitivity = cbm.sweep(problem, vary, one_at_a_time=True)
print(sensitivity)
sensitivity.plot().savefig("laser_sensitivity.png")
