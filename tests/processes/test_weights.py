import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import mdpcbm as cbm
from mdpcbm.processes.steps import Waits
from tests.random_problems import random_problem


def steps_of(process, failure, wait, cells, ages=6, tol=1e-4):
    grid = process.grid(failure, cells, ages * wait)
    return grid, process.steps(grid, Waits(wait * np.arange(ages), np.full(ages, wait), 0.1 / wait, 1e-9, tol))


@given(st.integers(0, 10_000), st.integers(2, 120))
def test_the_sweep_and_the_matrix_use_the_same_stochastic_weights(seed, cells):
    problem, wait = random_problem(seed)
    grid, steps = steps_of(problem.process, problem.failure, wait, cells)
    values = np.random.default_rng(seed).random(grid.size)
    matrices = [steps.to_csr(k) for k in range(6)]
    assert sum(matrix.nnz for matrix in matrices) <= steps.entries()
    for k, matrix in enumerate(matrices):
        assert (matrix.data >= 0).all()
        assert matrix.sum(axis=1) + steps.risks.failure[k] == pytest.approx(1, abs=1e-10)
        assert steps.expect(k, values) == pytest.approx(matrix @ values, abs=1e-10)
        assert steps.push(k, values) == pytest.approx(values @ matrix, abs=1e-10)


@pytest.mark.parametrize(
    ("process", "mean"),
    [
        (cbm.GammaProcess(0.02, 0.3), 0.006),
        (cbm.GammaProcess(400, 0.001), 0.4),
        (cbm.InverseGaussianProcess(0.001, 0.01), 0.01),
        (cbm.GammaProcess(0.5, rate=cbm.GammaPrior(30, 2)), 0.5 * 2 / 29),
    ],
)
def test_weights_keep_the_mean_of_steps_that_are_smaller_than_a_cell(process, mean):
    grid, steps = steps_of(process, 10, 1.0, 40)
    assert steps.expect(0, grid.wear)[0] == pytest.approx(mean, rel=5e-4)


@pytest.mark.parametrize("wait", [0.05, 2.0, 500.0])
def test_downtime_is_the_integral_of_the_failure_chance(wait):
    grid, steps = steps_of(cbm.GammaProcess(2, 0.5), 10, wait, 200)
    for node in (0, 77, 151, 199, 200):

        def failed(time, gap=10 - grid.wear[node]):
            return stats.gamma.sf(gap, 2 * time, scale=0.5)

        exact = integrate.quad(failed, 0, wait, points=wait * np.geomspace(1e-4, 0.5, 9))[0]
        assert steps.risks.downtime[0, node] == pytest.approx(exact, rel=2e-5, abs=1e-8 * wait)


def test_interpolated_risks_match_those_computed_at_every_state():
    process = cbm.InverseGaussianProcess(72, inverse_drift=cbm.TruncatedNormal(0.5, 0.09))
    quick, exact = (steps_of(process, 10, 0.1, 200, ages=100, tol=tol)[1].risks for tol in (1e-4, 0.0))
    for table, truth in zip(quick, exact, strict=True):
        np.testing.assert_allclose(table, truth, rtol=1e-4, atol=1e-8)
