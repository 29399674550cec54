"""Chains start dispersed in proportion to the prior, and reach the posterior however vague that is."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import signal, stats

import pymc_latent as pml
from pymc_latent.reading.model import read_model
from pymc_latent.sweep.starts.dispersal import Dispersal
from tests.support.checks import assert_mean, fit
from tests.support.volatility import vague_volatility_sampler

CLUSTERS = np.array([0, 1, -1, 1000, 1001, 999, 1000.5, 999.5])


def starts_of(model, chains=4, seed=0, initvals=None):
    structure = read_model(model)
    states = Dispersal(structure).states([initvals] * chains, np.random.default_rng(seed).spawn(chains))
    return {rv.name: np.array([structure.point(state)(rv) for state in states]) for rv in model.free_RVs}


@pytest.mark.parametrize(
    ("declare", "law"),
    [
        (lambda: pm.Normal("x", 5, 1e4), stats.norm(5, 1e4)),
        (lambda: pm.Normal("x", 0, 1e-7), stats.norm(0, 1e-7)),
        (lambda: pm.Cauchy("x", 0, 300), stats.cauchy(0, 300)),
        (lambda: pm.Uniform("x", -50, 200), stats.uniform(-50, 250)),
        (lambda: pm.HalfNormal("x", 40), stats.halfnorm(0, 40)),
        (lambda: pm.LogNormal("x", 2, 0.01), stats.lognorm(0.01, scale=np.exp(2))),
        (lambda: pm.Beta("x", 20, 1.5), stats.beta(20, 1.5)),
        (lambda: pm.Poisson("x", 400), stats.poisson(400)),
        (lambda: pm.DiscreteUniform("x", 0, 99), stats.randint(0, 100)),
    ],
)
def test_without_data_each_chain_starts_in_another_part_of_the_prior(declare, law):
    with pm.Model() as model:
        declare()
    levels = np.sort(law.cdf(starts_of(model)["x"]))
    np.testing.assert_allclose(levels, [0.125, 0.375, 0.625, 0.875], atol=0.2)
    assert levels[0] < 0.3 and levels[-1] > 0.7


def test_each_entry_of_a_vector_starts_at_its_own_width():
    with pm.Model() as model:
        pm.Normal("x", 0, [1e-3, 1, 1e3])
    np.testing.assert_allclose(np.ptp(starts_of(model)["x"], axis=0) / [1e-3, 1, 1e3], 2.4, atol=0.8)


def test_what_the_user_has_set_stays_and_a_models_initval_is_only_jittered():
    with pm.Model() as model:
        pm.Normal("given", 0, 1e4), pm.Normal("declared", 0, 1e4, initval=7), pm.Bernoulli("switch", 0.5)
    starts = starts_of(model, initvals={"given": 3, "switch": 1})
    assert (starts["given"] == 3).all() and (starts["switch"] == 1).all()
    assert (abs(starts["declared"] - 7) <= 1).all()


@pytest.mark.parametrize(
    "location",
    [
        lambda: pm.Normal("m", 0, 1e4),
        lambda: pm.Cauchy("m", 0, 5e3),
        lambda: pm.Flat("m"),
        lambda: pm.Uniform("m", -1e4, 1e4),
        lambda: pm.Normal("m", 0, 1e4, shape=2)[1],
        lambda: 1e4 * pm.Normal("m", 0, 1),
        lambda: pm.Normal("a", pm.Normal("m", 0, 1e4), 1, shape=8),
        lambda: pm.GaussianRandomWalk("x", sigma=0.1, init_dist=pm.Normal.dist(0, 1e4), shape=8),
        lambda: np.c_[np.ones(8), np.zeros((8, 19))] @ pm.Normal("b", 0, 1e4, shape=20),
    ],
)
def test_two_chains_see_a_mode_that_is_far_from_the_priors_centre(location):
    with pm.Model() as model:
        pm.StudentT("y", nu=4, mu=pm.Deterministic("location", location()), sigma=1, observed=CLUSTERS)
    assert fit(model, 200).posterior["location"].median("draw").max() == pytest.approx(1000, abs=1)


@pytest.mark.parametrize("prior", [lambda: pm.HalfNormal("m", 1e5), lambda: pm.HalfFlat("m")])
def test_a_chain_finds_the_lower_of_two_modes_that_both_lie_below_the_priors_bulk(prior):
    with pm.Model() as model:
        pm.StudentT("y", nu=4, mu=prior(), sigma=1, observed=1100 - CLUSTERS)
    assert fit(model, 200).posterior["m"].median("draw").min() == pytest.approx(100, abs=1)


def test_a_threshold_with_a_vague_prior_starts_among_the_data():
    x = np.linspace(-2, 2, 100)
    y = 2 * (x > 0.3) + np.random.default_rng(0).normal(size=100)
    with pm.Model() as model:
        b = pm.Normal("b", 0, 10, shape=2)
        pm.Normal("y", pt.switch(x > pm.Normal("c", 0, 1e4), b[1], b[0]), 1, observed=y)
    assert (abs(starts_of(model, chains=8)["c"]) < 2.5).all()


def joint_regressors():
    """Six regressors, of which only the sum says anything about y."""
    rng = np.random.default_rng(0)
    Z, y = rng.normal(size=(100, 6)), rng.normal(size=100)
    return Z - Z.mean(1, keepdims=True) + 0.02 * y[:, None] + 0.01 * rng.normal(size=Z.shape), y


@pytest.mark.parametrize(
    "switches",
    [
        lambda: pm.Bernoulli("g", 0.3, shape=6),
        lambda: 1 - pm.Bernoulli("g", 0.7, shape=6),
        lambda: pm.Categorical("g", [0.7, 0.3], shape=6),
        lambda: pm.Binomial("g", 1, 0.3, shape=6),
        lambda: pt.stack([pm.Bernoulli(f"g{k}", 0.3) for k in range(6)]),
    ],
)
def test_one_chain_starts_with_all_switches_off_and_one_with_all_on(switches):
    X, y = joint_regressors()
    with pm.Model() as model:
        pm.Normal("y", X @ (switches() * pm.Normal("b", 0, 10, shape=6)), 1, observed=y)
    starts = np.column_stack([x for name, x in starts_of(model, chains=2).items() if name != "b"])
    assert sorted(starts.sum(axis=1)) == [0, 6]


def test_r_hat_sees_switches_that_matter_only_together():
    X, y = joint_regressors()
    with pm.Model() as model:
        on = pm.Bernoulli("g", 0.3, shape=6)
        pm.Normal("y", X @ (on * pm.Normal("b", 0, 10, shape=6)), pm.InverseGamma("v", 2, 1) ** 0.5, observed=y)
    with pytest.warns(pml.ConvergenceWarning, match="R-hat is above 1.01 for 'g'"):
        assert fit(model, 500, compute_convergence_checks=True).posterior["g"].mean("draw").min("g_dim_0").max() == 1


def test_switches_start_dispersed_where_pymc_samples_the_whole_model():
    X, y = joint_regressors()
    with pm.Model() as model:
        pm.Normal("y", X @ (8 * pm.Bernoulli("g", 0.3, shape=6)), 0.5, observed=y)
    with pytest.warns(pml.ConvergenceWarning, match="R-hat"):
        found = fit(model, 100, tune=10, cores=1, compute_convergence_checks=True).posterior["g"]
    assert sorted(found.mean(["draw", "g_dim_0"]).values) == [0, 1]


def test_regimes_and_labels_start_as_draws_of_their_priors_and_keep_to_what_is_possible():
    with pm.Model() as model:
        s = pml.MarkovChain("s", np.array([[0.98, 0.02], [0, 1]]), init=[1, 0], shape=400)
        z = pm.Bernoulli("z", 0.2, shape=400)
        pm.Normal("y", s + z, 1, observed=np.zeros(400))
        pm.Potential("at_most_one", pt.switch(pm.Bernoulli("g", 0.3, shape=3).sum() <= 1, 0, -np.inf))
    starts = starts_of(model)
    assert (np.diff(starts["s"]) >= 0).all() and len(set(starts["s"].sum(axis=1))) > 2
    np.testing.assert_allclose(starts["z"].mean(axis=1), 0.2, atol=4.5 * np.sqrt(0.16 / 400))
    assert (starts["g"].sum(axis=1) <= 1).all()


def test_the_textbook_volatility_sampler_is_not_trapped_by_its_vague_priors():
    rng = np.random.default_rng(0)
    y = np.exp(signal.lfilter([1], [1, -0.95], 0.3 * rng.normal(size=500)) / 2) * rng.normal(size=500)
    model, steps = vague_volatility_sampler(y)
    medians = fit(model, 1500, chains=4, step=steps, var_names=["s2"]).posterior["s2"].median("draw")
    assert (abs(np.log(medians / 0.3**2)) < 1).all()


@pytest.mark.parametrize("unit", [1, 1e6])
@pytest.mark.parametrize(
    "scale",
    [
        lambda name: pm.InverseGamma(name, 1e-9, 1e-9) ** 0.5,
        lambda name: pm.Gamma(name, 1e-3, 1e-3) ** -0.5,
        lambda name: pml.LogFlat(name) ** 0.5,
    ],
)
def test_gibbs_steps_find_both_variances_of_a_level_in_any_units(scale, unit):
    rng = np.random.default_rng(0)
    y = unit * (rng.normal(size=300).cumsum() + rng.normal(size=300))
    with pm.Model() as model:
        V, W = (pm.Deterministic(f"{name}_sd", scale(name) / unit) for name in "VW")
        x = pm.GaussianRandomWalk("x", sigma=W * unit, init_dist=pm.Normal.dist(0, 10 * unit), shape=300)
        pm.Normal("y", x, V * unit, observed=y)
        steps = [pml.ConjugateVariance([model["V"], model["W"]]), pml.FFBS([x])]
    posterior = fit(model, 300, chains=4, step=steps).posterior
    assert all((abs(np.log(posterior[name].median("draw"))) < 0.5).all() for name in ("V_sd", "W_sd"))


@pytest.mark.parametrize("labels", ["summed out", "declared", "a Markov chain"])
def test_no_component_of_a_mixture_is_lost_in_a_vague_prior(labels):
    """Declared components have a variance each, which gives one more way to be lost."""
    rng = np.random.default_rng(0)
    y = np.repeat([-3.0, 3, -3, 3], 25) + rng.normal(size=100)
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 1e4, shape=2)
        if labels == "summed out":
            pm.NormalMixture("y", [0.5, 0.5], mu, pm.HalfNormal("sd", 1e4), observed=y)
        else:
            P = np.array([[0.9, 0.1], [0.1, 0.9]])
            s = pm.Bernoulli("s", 0.5, shape=100) if labels == "declared" else pml.MarkovChain("s", P, shape=100)
            pm.Normal("y", mu[s], pm.InverseGamma("v", 1e-3, 1e-3, shape=2)[s] ** 0.5, observed=y)
    found = np.sort(fit(model, 200, chains=8, var_names=["mu"]).posterior["mu"].median("draw"), axis=-1)
    np.testing.assert_allclose(found, np.tile([-3, 3], (8, 1)), atol=0.6)


def test_counts_with_vague_coefficients_and_unscaled_regressors_reach_the_posterior():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(200), 1e3 * rng.normal(size=200)])
    y = rng.poisson(np.exp(X @ [2, 5e-4]))

    def posterior(sd):
        with pm.Model() as model:
            pm.Poisson("y", pt.exp(X @ pm.Normal("b", 0, sd, shape=2)), observed=y)
        return fit(model, 1000, chains=4).posterior["b"]

    narrow = posterior(np.array([30, 0.03]))  # which is as good as flat
    assert_mean(posterior(1e6), narrow.mean(["chain", "draw"]).values, narrow.std(["chain", "draw"]).values / 30)
