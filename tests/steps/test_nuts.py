"""CompiledNUTS, against closed forms and quadrature."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from scipy import special, stats

import pymc_latent as pml
from tests.support.checks import (
    QUIET,
    assert_gaussian,
    assert_mean,
    assert_moments,
    fit,
    fit_with_pymc,
    grid_moments,
    midpoints,
    steps_of,
)


def by_nuts(model, draws=2000, **options):
    return fit(model, draws, step=pml.CompiledNUTS(model.free_RVs, model), **options)


def gaussian(cov):
    with pm.Model() as model:
        x = pm.Flat("x", shape=len(cov))
        pm.Potential("density", -0.5 * pt.sum((np.linalg.inv(np.linalg.cholesky(cov)) @ (x - 1)) ** 2))
    return model


def test_scales_from_a_millionth_to_a_million_and_tight_correlations_are_learnt():
    scales = np.logspace(-6, 6, 7)
    correlation = 0.999 + 0.001 * np.eye(7)
    idata = by_nuts(gaussian(correlation * np.outer(scales, scales)), tune=1000)
    assert_gaussian((idata.posterior["x"] - 1) / scales, 0, correlation)
    assert idata.sample_stats["n_steps"].mean() < 8


def test_a_few_slow_directions_among_many_are_learnt():
    directions = np.linalg.qr(np.random.default_rng(0).normal(size=(150, 2))).Q
    idata = by_nuts(gaussian(np.eye(150) + 900 * directions @ directions.T), 1000, tune=1000)
    assert_moments((idata.posterior["x"].to_numpy() - 1) @ directions, 0, np.sqrt(901))
    assert idata.sample_stats["n_steps"].mean() < 25


def dirichlet_moments(a):
    return a / a.sum(), np.sqrt(a * (a.sum() - a) / (a.sum() + 1)) / a.sum()


ORDER = np.array([-1.5, 0, 1.5]) / np.sqrt(np.pi)  # the means of three ordered standard normals
ORDER_SD = np.sqrt(1 + np.array([0.5, -1, 0.5]) * np.sqrt(3) / np.pi - ORDER**2)
ALPHA = np.array([0.7, 2, 5])
CIRCLE = stats.vonmises(1.5)
PRIORS = {
    "simplex": (lambda: pm.Dirichlet("x", ALPHA), *dirichlet_moments(ALPHA)),
    "ordered": (lambda: pm.Normal("x", shape=3, transform=transforms.ordered, initval=[-1, 0, 1]), ORDER, ORDER_SD),
    "zero sum": (lambda: pm.ZeroSumNormal("x", 2, n_zerosum_axes=2, shape=(3, 4)), 0, 2 * np.sqrt(0.5)),
    "interval": (lambda: pm.Beta("x", 0.5, 2), 0.2, stats.beta(0.5, 2).std()),
    "no transform": (lambda: pm.Gamma("x", 3, 2, default_transform=None), 1.5, 0.75**0.5),
    "upper bound": (lambda: pm.TruncatedNormal("x", upper=0), -((2 / np.pi) ** 0.5), (1 - 2 / np.pi) ** 0.5),
    "moving bounds": (lambda: pm.Uniform("x", 0, pm.Uniform("b", 0, pm.Uniform("a"))), 1 / 8, (1 / 27 - 1 / 64) ** 0.5),
    "circle": (lambda: pm.VonMises("x", 0, 1.5), 0, CIRCLE.expect(np.square, lb=-np.pi, ub=np.pi) ** 0.5),
}


@pytest.mark.parametrize("prior", PRIORS)
def test_each_transform_gives_its_prior(prior):
    declare, mean, sd = PRIORS[prior]
    with pm.Model() as model:
        declare()
    assert_moments(by_nuts(model, 4000).posterior["x"], mean, sd)


def test_a_cholesky_factor_has_the_lkj_law():
    with pm.Model() as model:
        pm.LKJCholeskyCov("cov", n=3, eta=2, sd_dist=pm.Gamma.dist(4, 2, shape=3))
    posterior = by_nuts(model, 4000).posterior
    assert_moments(posterior["cov_stds"], 2, 1)
    assert_moments(posterior["cov_corr"].to_numpy()[..., [1, 2, 2], [0, 0, 1]], 0, (1 / 6) ** 0.5)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e6])
def test_a_start_survives_an_unscaled_regressor(unit):
    rng = np.random.default_rng(0)
    x = rng.uniform(4, 6, 200)
    y = rng.poisson(np.exp(0.4 * x))
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(pm.Flat("a") + pm.Flat("b") * (unit * x)), observed=y)

    def log_density(centre, b):
        return centre * y.sum() + b * (y @ (x - 5)) - np.exp(centre) * np.exp(b[..., None] * (x - 5)).sum(-1)

    _, slope = grid_moments(log_density, midpoints(1.8, 2.2, 80), midpoints(0.1, 0.7, 80))
    assert_moments(by_nuts(model, 1000, chains=4).posterior["b"] * unit, *slope)


def logistic_regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=60)
    with pm.Model() as model:
        pm.Logistic("y", pm.Normal("b") * x, pm.HalfNormal("s"), observed=x + rng.logistic(size=60))
    return model


def test_stats_have_pymcs_names_types_and_meanings():
    model = logistic_regression()
    idata = fit(model, 1000, target_accept=0.95, max_treedepth=2)
    ours = idata.sample_stats
    assert set(steps_of(model).values()) == {"CompiledNUTS"}
    assert ours["diverging"].dtype == ours["reached_max_treedepth"].dtype == bool
    assert ours["tree_depth"].max() == 2 and ours["n_steps"].max() == 3 and ours["reached_max_treedepth"].any()
    assert 0.9 < ours["acceptance_rate"].mean() < 0.99
    assert (np.ptp(ours["step_size"].to_numpy(), axis=1) == 0).all()
    assert_mean(ours["energy"] + ours["lp"], 1)  # the kinetic energy, in two dimensions
    b, s = (float(idata.posterior[name][0, 7]) for name in "bs")
    assert float(ours["lp"][0, 7]) == pytest.approx(model.compile_logp()({"b": b, "s_log__": np.log(s)}), rel=1e-6)


def test_divergences_are_counted_in_a_warning():
    with pm.Model() as model:
        pm.Logistic("x", 0, pt.exp(pm.Normal("v", 0, 3)), shape=9)
    with pytest.warns(pml.ConvergenceWarning, match=r"There were \d+ divergences"):
        pml.sample(1000, model=model, chains=4, target_accept=0.5, random_seed=1, progressbar=False)


def test_it_runs_under_pm_sample_beside_pymcs_steps():
    with pm.Model() as model:
        count = pm.Poisson("count", pm.Gamma("rate", 6, 2))
        pm.Binomial("y", count, 0.5, observed=2)
    idata = fit_with_pymc(model, [pml.CompiledNUTS([model["rate"]], model), pm.Metropolis([count], model=model)], 4000)
    assert_moments(idata.posterior["rate"], 8 / 2.5, 8**0.5 / 2.5)
    assert idata.sample_stats["diverging"].dtype == bool


def test_a_seed_gives_one_result_whatever_the_cores():
    model = logistic_regression()
    one, two = (fit(model, 50, cores=cores).posterior["b"] for cores in (1, 2))
    np.testing.assert_array_equal(one, two)
    assert (one[0] != one[1]).all()


def test_a_branch_that_is_not_taken_cannot_spoil_the_gradient():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("tilt", pt.switch(x > 0, -x * pt.sqrt(x), 0))
    ((mean, sd),) = grid_moments(lambda x: -(x**2) / 2 - np.maximum(x, 0) ** 1.5, midpoints(-7, 7))
    idata = by_nuts(model)
    assert_moments(idata.posterior["x"], mean, sd)
    assert not idata.sample_stats["rejected_non_finite"].any()


def test_gamma_functions_have_their_derivative():
    y = np.random.default_rng(0).gamma(0.3, size=40)
    with pm.Model() as model:
        pm.Gamma("y", pm.Exponential("shape", 1), 1, observed=y)
    (moments,) = grid_moments(lambda a: a * (np.log(y).sum() - 1) - 40 * special.gammaln(a), midpoints(0, 1))
    idata = by_nuts(model)
    assert_moments(idata.posterior["shape"], *moments)
    assert az.ess(idata)["shape"] > 1000


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda m: pml.CompiledNUTS([m["k"]], m), "'k': it is discrete"),
        (lambda m: pml.CompiledNUTS([m["x"]], m), "'x': its density calls .*no compiled form"),
        (lambda m: pml.CompiledNUTS([m["z"]], m, target_accept=1), "`target_accept` must be"),
        (lambda m: pml.CompiledNUTS([m["z"]], m, max_treedepth=0), "`max_treedepth` must be"),
        (lambda m: pml.CompiledNUTS([m["z"]], m, integrate=[m["x"]]), "Potential"),
        (lambda m: pml.sample(model=m, target_accept=80, **QUIET), "`target_accept` must be"),
    ],
)
def test_what_it_cannot_do_is_refused_with_the_reason(make, message):
    with pm.Model() as model:
        pm.Poisson("k", 2), pm.Normal("z")
        pm.Potential("bessel", -pt.i0(pm.Normal("x")))
    with pytest.raises(ValueError, match=message):
        make(model)


def test_a_mean_that_pymc_rounds_to_one_far_out_does_not_fail_the_self_check():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        mean = pm.math.invlogit(pm.Normal("a", 0, 5) + pm.Normal("b") * rng.normal(100, 15, 400))
        pm.Beta("y", mu=mean, nu=pm.HalfNormal("k", 10), observed=rng.beta(3, 3, 400))
    assert set(steps_of(model).values()) == {"CompiledNUTS"}


def test_a_determinant_has_its_derivative():
    with pm.Model() as model:
        r = pm.Uniform("r", -1, 1)
        pm.Potential("lkj", 30 * pt.log(pt.linalg.det(pt.stack([[r, 1], [1, r]])[::-1])))
    idata = by_nuts(model)
    assert_moments(idata.posterior["r"], 0, 63**-0.5)
    assert idata.sample_stats["n_steps"].mean() < 5
