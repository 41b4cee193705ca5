import math

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import mdpcbm as cbm
from tests import cases
from tests.cases import PLANS


@pytest.mark.parametrize("name", cases.FIXED)
def test_cost_and_limits_match_the_reference(name):
    case, plan = PLANS[name], cases.plan(name)
    assert plan.converged
    assert plan.cost == pytest.approx(case["cost"], rel=1e-4)
    limits = plan.limit(case["interval"] * np.arange(1, 9))
    assert limits == pytest.approx(case["first_limits"], abs=0.005 * case["failure"])
    assert cases.agrees(cbm.simulate(plan.problem, plan, 40_000), plan)


@pytest.mark.parametrize("name", cases.SEARCHED)
def test_the_search_finds_the_best_of_several_dips(name):
    case, plan = PLANS[name], cases.plan(name)
    assert plan.interval == pytest.approx(case["best_interval"], rel=0.02)
    assert plan.cost == pytest.approx(case["cost"], rel=1e-4)
    low, high = plan.curve.near(plan.interval)
    for end in (low, high):
        assert cbm.solve(plan.problem, end).cost == pytest.approx(1.01 * plan.cost, rel=0.004)


@pytest.mark.parametrize("name", cases.MORE_CHOICES)
def test_further_choices_match_the_reference(name):
    case, plan = PLANS[name], cases.plan(name)
    assert plan.cost == pytest.approx(case["cost"], rel=1e-4)
    assert plan.uncapped_cost == (pytest.approx(case["uncapped_cost"], rel=1e-4) if "uncapped_cost" in case else None)
    assert cases.agrees(cbm.simulate(plan.problem, plan, 20_000), plan)


def test_cost_matches_the_renewal_formula_for_exponential_increments():
    # With shape * interval = 1, the inspections below a limit are Poisson in number and the overshoot is memoryless.
    def rate(limit):
        inspections = 1 + limit / 2
        return (inspections + 20 + 40 * math.exp(-(10 - limit) / 2)) / (0.5 * inspections)

    problem = cbm.Problem(cbm.GammaProcess(2, scale=2), failure=10, costs=cases.costs(downtime=0))
    best, plan = minimize_scalar(rate, bounds=(0, 10)), cbm.solve(problem, 0.5, tol=1e-6)
    assert abs(plan.cost - best.fun) <= plan.error <= 1e-6 * plan.cost
    assert plan.limit(3.0) == pytest.approx(best.x, abs=0.005)
    for limit in (1.3, 4.567, 10):
        assert cbm.evaluate(problem, cbm.LimitPolicy(limit, 0.5)).cost == pytest.approx(rate(limit), rel=1e-4)
    assert cbm.tune(problem, cbm.LimitPolicy, 0.5).limit == pytest.approx(best.x, abs=0.02)


@pytest.mark.parametrize("name", cases.FIXED + cases.MORE_CHOICES)
def test_every_method_gives_one_answer_on_the_plans_mdp(name):
    plan = cases.plan(name, cells=50 if np.ndim(PLANS[name]["interval"]) == 0 else 12)
    if plan.problem.max_failure_rate:
        assert cases.plan(name, cells=50, method="lp").cost == pytest.approx(plan.cost, rel=1e-6)
        return
    for method in ("value-iteration", "policy-iteration", "modified-policy-iteration", "lp"):
        solution = plan.mdp.solve(method)
        optimum = solution.value[0] if plan.problem.discount_rate else solution.gain[0]
        assert optimum == pytest.approx(plan.cost, rel=1e-6), method


@pytest.mark.parametrize("name", ["laser-discounted", "wiener", "repair"])
@pytest.mark.parametrize("cells", [None, 40])
def test_a_named_method_gives_the_same_plan(name, cells):
    swept, plan = cases.plan(name, cells=cells), cases.plan(name, cells=cells, method="policy-iteration")
    assert plan.cost == pytest.approx(swept.cost, rel=1e-6)
    assert plan.limits["limit"] == pytest.approx(swept.limits["limit"], abs=0.01)


def test_the_tensor_is_sparse_and_its_states_hold_the_posterior():
    plan = cases.plan("laser", cells=20)
    state, tensor = plan.states[100], plan.mdp.transitions
    assert type(tensor).__module__.startswith("sparse")
    assert tensor.shape == (2, len(plan.states), len(plan.states))
    assert (plan.states[0]["age"], plan.states[0]["level"]) == (0, 0)
    posterior = plan.problem.process.posterior(state["age"], state["level"]).parameters
    assert {"mean": state["mean"], "sd": state["sd"]} == pytest.approx(posterior)
