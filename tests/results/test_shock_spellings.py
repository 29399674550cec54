"""A path that is written as a sum of shocks has the results of the same path written as a random walk."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from filter_references import assert_scores
from grid_reference import posterior

import pymc_latent as pml
from tests.support.checks import assert_moments, fit

N, SD, NOISE = 120, 0.3, 0.5
RNG = np.random.default_rng(0)
PATH = SD * RNG.normal(size=N).cumsum()
Y, COUNTS = PATH + NOISE * RNG.normal(size=N), RNG.poisson(np.exp(PATH))


def scanned(step, shocks):
    return pytensor.scan(step, sequences=[shocks], outputs_info=[pt.zeros(())])[0]


def walk(sd):
    return pm.GaussianRandomWalk("z", sigma=sd, init_dist=pm.Normal.dist(0, sd), dims="t")


SPELLINGS = {
    "scaled sum": lambda sd: sd * pm.Normal("z", dims="t").cumsum(),
    "sum of scaled": lambda sd: pm.Deterministic("x", pm.Normal("z", 0, sd, dims="t").cumsum(), dims="t"),
    "scan": lambda sd: scanned(lambda shock, last: last + shock, sd * pm.Normal("z", dims="t")),
}


def declare(path, counts=False, free=True, n=N):
    with pm.Model(coords={"t": range(n)}) as model:
        x = path(pm.HalfNormal("sd", 0.5) if free else SD)
        if counts:
            pm.Poisson("y", pt.exp(x), observed=COUNTS[:n], dims="t")
        else:
            pm.Normal("y", x, NOISE, observed=Y[:n], dims="t")
    return model


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_predictions_are_those_of_the_kalman_filter(spelling):
    model, exact = declare(SPELLINGS[spelling], free=False), pml.kalman_filter(Y, 1, SD**2, 1, NOISE**2, P=SD**2)
    idata = fit(model, 1000)
    found = pml.one_step_ahead(idata.sel(draw=[0]), model=model).log_likelihood["y"][0, 0]
    np.testing.assert_allclose(found, exact["log_likelihood_terms"], rtol=1e-8)
    assert pml.log_evidence(idata, model=model).value == pytest.approx(float(exact["log_likelihood"]))
    variance = exact["filtered_covariance"][-1].item() + SD**2 * np.arange(1, 4) + NOISE**2
    ahead = pml.forecast(idata, 3, model=model, random_seed=1).predictions["y"]
    assert_moments(ahead, np.full(3, exact["filtered_mean"][-1].item()), np.sqrt(variance))


@pytest.mark.parametrize("counts", [False, True])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_free_scale_gives_the_scores_of_the_random_walk(spelling, counts):
    models = [declare(path, counts) for path in (walk, SPELLINGS[spelling])]
    idata = fit(models[0], 200, var_names=["sd"])
    centred, shocks = (pml.one_step_ahead(idata, model=m, random_seed=1).log_likelihood["y"] for m in models)
    np.testing.assert_allclose(shocks.sum("t"), centred.sum("t"), atol=0.1 if counts else 1e-7)
    centred, shocks = (pml.log_evidence(idata, model=m, random_seed=1) for m in models)
    assert abs(centred.value - shocks.value) < 4 * np.hypot(centred.se, shocks.se)


def test_student_shocks_that_are_all_but_normal_have_the_normal_scores_and_evidence():
    model = declare(lambda sd: sd * pm.StudentT("z", nu=1e6, dims="t").cumsum(), free=False, n=8)
    idata, exact = fit(model), pml.kalman_filter(Y[:8], 1, SD**2, 1, NOISE**2, P=SD**2)["log_likelihood"]
    found = pml.one_step_ahead(idata, model=model, random_seed=1).log_likelihood["y"].sum("t").to_numpy()
    assert_scores(found.ravel(), float(exact))
    evidence = pml.log_evidence(idata, model=model, random_seed=1)
    assert abs(evidence.value - exact) < 4 * evidence.se


def test_a_path_that_is_not_read_as_one_is_never_scored_in_silence():
    short = declare(lambda sd: sd * pm.Gumbel("z", 0, 1, dims="t").cumsum(), free=False, n=4)
    with pytest.raises(ValueError, match="'z' drives a `cumsum` or `scan`"):
        pml.one_step_ahead(posterior(z=[np.zeros(4)]), model=short)
    product = declare(lambda sd: sd * np.tri(20) @ pm.Gumbel("z", 0, 1, dims="t"), free=False, n=20)
    with pytest.warns(UserWarning, match="'z' has 20 entries for 20 observations"):
        pml.one_step_ahead(posterior(z=[np.zeros(20)]), model=product)


@pytest.mark.parametrize("n", [4, 20])
def test_normal_shocks_that_are_not_read_as_a_path_are_integrated_out_all_the_same(n):
    path = SPELLINGS["scaled sum"] if n == 4 else lambda sd: sd * np.tri(n) @ pm.Normal("z", dims="t")
    found = pml.one_step_ahead(posterior(nothing=[0]), model=declare(path, free=False, n=n)).log_likelihood["y"][0, 0]
    exact = pml.kalman_filter(Y[:n], 1, SD**2, 1, NOISE**2, P=SD**2)
    np.testing.assert_allclose(found, exact["log_likelihood_terms"], rtol=1e-6)
