"""Seeded random problems, drawn in a form free of units and then given units of any size."""

import numpy as np

import mdpcbm as cbm


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_process(rng, life, failure, *, family=None, linear=False, steadiness=(0.04, 0.8)):
    """`steadiness` is the range of the coefficient of variation of a unit's wear at the end of its life."""
    family = family or rng.choice(["gamma", "inverse-gaussian", "wiener"])
    power = 1.0 if linear or rng.random() < 0.6 else log_uniform(rng, 0.6, 2.0)
    clock, noise = life**power, log_uniform(rng, *steadiness)
    drift, spread = failure / clock, log_uniform(rng, 0.03, 0.5) if rng.random() < 0.6 else 0.0
    if family == "gamma":
        shape = 1 / (noise**2 * clock)
        rate = cbm.GammaPrior(spread**-2, spread**-2 * drift / shape) if spread else shape / drift
        return cbm.GammaProcess(shape, rate=rate, time_power=power)
    if family == "inverse-gaussian":
        inverse = cbm.TruncatedNormal(1 / drift, spread / drift) if spread else 1 / drift
        return cbm.InverseGaussianProcess(drift / (noise**2 * clock), inverse_drift=inverse, time_power=power)
    volatility = noise * failure / np.sqrt(clock)
    return cbm.WienerProcess(cbm.Normal(drift, spread * drift) if spread else drift, volatility, time_power=power)


def random_problem(seed, *, choices=False, **process_options):
    """A problem and an interval. With `choices`, it may have any of the further choices, and a list of intervals."""
    rng = np.random.default_rng(seed)
    life, failure, money = (log_uniform(rng, 1e-6, 1e6) for _ in range(3))
    process = random_process(rng, life, failure, **process_options)
    costs = cbm.Costs(
        preventive=money,
        corrective=money * log_uniform(rng, 1, 50),
        inspection=money * log_uniform(rng, 1e-3, 0.2),
        downtime=money / life * log_uniform(rng, 1, 300),
    )
    options = {"discount_rate": log_uniform(rng, 0.01, 1) / life if rng.random() < 0.4 else 0.0}
    if process.kind == "wiener" and process.random_effect:
        options["max_age"] = life * rng.uniform(2, 5)
    interval = life * log_uniform(rng, 0.02, 0.7)
    if choices:
        options |= {"announced": bool(rng.random() < 0.3), "scheduled_replacement": bool(rng.random() < 0.3)}
        if process.ageless and rng.random() < 0.5:
            options["repair"] = cbm.Repair(money * rng.uniform(0.1, 0.8), rng.uniform(0, 0.8))
        if rng.random() < 0.2:
            options.setdefault("max_age", life * rng.uniform(0.5, 2))
        if rng.random() < 0.4:
            interval = [interval, 2 * interval, 3 * interval]
        if not options["discount_rate"] and rng.random() < 0.3:
            options["max_failure_rate"] = log_uniform(rng, 1e-3, 0.05) / life
    return cbm.Problem(process, failure=failure, costs=costs, **options), interval
