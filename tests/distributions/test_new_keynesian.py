"""The worked example of docs/dsge.md, against the Schur method and the filter of statsmodels."""

import re
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from pytensor.compile.mode import Mode
from schur_method import schur_solution
from scipy import stats
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import pymc_latent as pml
from pymc_latent.models._dsge import dsge

POINT = {"tau": 3, "kappa": 0.2, "phi_pi": 1.5, "phi_y": 0.1, "rho_i": 0.88, "rho_d": 0.9, "rho_c": 0.8}
POINT |= {"sd_d": 0.1, "sd_c": 0.15, "sd_i": 0.13, "sd_m": 0.3, "growth": 0.8, "pi_star": 0.8, "r_star": 0.5}


@pytest.fixture(scope="module")
def example():
    page, names = (Path(__file__).parents[2] / "docs" / "dsge.md").read_text(encoding="utf-8"), {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    return names["data"], names["new_keynesian"]


def reference_likelihood(data, system, point):
    matrices = {key: np.array(value, dtype=float) for key, value in system(**point).items()}
    G = schur_solution(matrices["lead"], matrices["current"], matrices["lag"])
    if G is None:
        return -np.inf
    kalman = KalmanFilter(3, 6, 3, tolerance=0)
    kalman.bind(np.array(data, order="C"))
    kalman["transition"], kalman["design"], kalman["obs_intercept"] = G, matrices["F"], matrices["intercept"]
    kalman["selection"] = -np.linalg.solve(matrices["lead"] @ G + matrices["current"], matrices["shock"])
    kalman["state_cov"], kalman["obs_cov"] = np.diag(matrices["W"]), np.diag(matrices["V"])
    kalman.initialize_stationary()
    return kalman.loglike()


def test_likelihood_matches_at_points_on_both_sides_of_determinacy(example):
    model = dsge(*example, dict.fromkeys(POINT, pm.Normal.dist()))
    likelihood = model.compile_fn(model.observedlogp, inputs=model.value_vars, mode=Mode("py", None))
    rng, expected, found = np.random.default_rng(0), [], []
    for _ in range(40):
        point = {name: np.array(value * rng.uniform(0.4, 1.1)) for name, value in POINT.items()}
        expected.append(reference_likelihood(*example, point))
        found.append(likelihood(point))
    assert 5 < np.isfinite(expected).sum() < 35
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_posterior_of_the_policy_rule_matches_quadrature(example):
    grid = np.linspace(0.5, 5, 451)
    density = np.array([reference_likelihood(*example, POINT | {"phi_pi": value}) for value in grid])
    weights = np.exp(density - density.max()) * stats.norm(1.5, 0.5).pdf(grid)
    mean = np.average(grid, weights=weights)
    variance = np.average((grid - mean) ** 2, weights=weights)

    model = dsge(*example, POINT | {"phi_pi": pm.Normal.dist(1.5, 0.5)})
    options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
    draws = pml.sample(4000, model=model, random_seed=1, **options).posterior["phi_pi"].values
    for moment, expected in ((draws, mean), ((draws - mean) ** 2, variance)):
        batches = moment.reshape(20, -1).mean(axis=1)
        assert abs(batches.mean() - expected) < 4 * stats.sem(batches)
