"""Counts, choices and quantiles under paths and group effects, against quadrature."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from scipy import special, stats

import pymc_latent as pml
from cases.diagnostics import standard_error
from pymc_latent.kernels.expression.branch import Branch
from pymc_latent.kernels.moves.nuts import STEPS
from pymc_latent.kernels.runtime.frame import TUNING
from pymc_latent.steps.compiled import binding_of
from pymc_latent.sweep.machine import Machine
from pymc_latent.sweep.program import Program
from pymc_latent.sweep.starts.jitter import initial_state
from tests.support.checks import (
    assert_mean,
    assert_moments,
    blocks_of,
    fit,
    grid_moments,
    midpoints,
    steps_of,
)
from tests.transitions.kernels import tuned_kernel

pytestmark = pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
CUTS = np.array([-0.5, 0.8])
EDGES = np.r_[-np.inf, CUTS, np.inf]


def between(law):
    return lambda y, eta: np.log(law.cdf(EDGES[int(y) + 1] - eta) - law.cdf(EDGES[int(y)] - eta) + 1e-300)


# Each is a declaration, its log-density in SciPy, and data with a missing value.
FAMILIES = {
    "logit": (
        lambda eta, y: pm.Bernoulli("y", logit_p=eta, observed=y),
        lambda y, eta: stats.bernoulli.logpmf(y, special.expit(eta)),
        [0, 0, np.nan, 1, 0],
    ),
    "binomial": (
        lambda eta, y: pm.Binomial("y", 9, pm.math.invlogit(eta), observed=y),
        lambda y, eta: stats.binom.logpmf(y, 9, special.expit(eta)),
        [9, 7, np.nan, 0, 3],
    ),
    "Poisson": (
        lambda eta, y: pm.Poisson("y", 3 * pt.exp(eta), observed=y),
        lambda y, eta: stats.poisson.logpmf(y, 3 * np.exp(eta)),
        [0, 0, np.nan, 12, 1],
    ),
    "negative binomial": (
        lambda eta, y: pm.NegativeBinomial("y", mu=pt.exp(eta + 1), alpha=2.5, observed=y),
        lambda y, eta: stats.nbinom.logpmf(y, 2.5, 2.5 / (2.5 + np.exp(eta + 1))),
        [0, 4, np.nan, 20, 1],
    ),
    "ordered logit": (
        lambda eta, y: pm.OrderedLogistic("y", eta, CUTS, observed=y),
        between(stats.logistic),
        [0, 1, np.nan, 2, 2],
    ),
    "ordered probit": (
        lambda eta, y: pm.OrderedProbit("y", eta, CUTS, sigma=1.5, observed=y),
        between(stats.norm(0, 1.5)),
        [0, 1, np.nan, 2, 2],
    ),
    "quantile": (
        lambda eta, y: pm.AsymmetricLaplace("y", mu=eta, b=1.5, q=0.8, observed=y),
        lambda y, eta: stats.laplace_asymmetric.logpdf(y, 2, eta, 1 / 1.5),
        [-1, 0.5, np.nan, 2, 0],
    ),
}
OUTCOMES = {
    "quantile": midpoints(-25, 12, 500),
    "ordered logit": range(3),
    "ordered probit": range(3),
    "logit": range(2),
    "binomial": range(10),
}


def smoothed(log_density, y, step, grid):
    """Under a random walk from N(0, 1): the likelihood, and each state's posterior on the grid."""
    move = stats.norm.pdf(grid[:, None], grid, step) * (grid[1] - grid[0])
    seen = [np.ones(grid.size) if np.isnan(value) else np.exp(log_density(value, grid)) for value in y]
    forward, backward = [stats.norm.pdf(grid) * seen[0]], [np.ones(grid.size)]
    for later, earlier in zip(seen[1:], seen[:0:-1], strict=True):
        forward.append(move @ forward[-1] * later)
        backward.insert(0, move @ (backward[0] * earlier))
    return forward[-1].sum(), np.array(forward) * backward / forward[-1].sum()


@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.thorough(quick=["Poisson-True"])
def test_a_path_its_scale_and_a_missing_value_agree_with_a_grid_filter(name, singular):
    declare, log_density, y = FAMILIES[name]
    with pm.Model() as model:
        step = pm.Uniform("step", 0.2, 1.2)
        if singular:  # a second state that only lags the first
            x = pml.StatePath("x", [[1, 0], [1, 0]], step**2, R=[1, 0], P=np.eye(2), shape=(5, 2))[:, 0]
        else:
            x = pm.GaussianRandomWalk("x", sigma=step, init_dist=pm.Normal.dist(), shape=5)
        declare(pm.Deterministic("eta", x), np.array(y))
    assert steps_of(model) == {"step": "FFBS", "x": "FFBS", "y_unobserved": "MissingValues"}
    grid, steps = midpoints(-8, 8, 200), midpoints(0.2, 1.2, 30)
    likelihoods, posteriors = map(np.array, zip(*(smoothed(log_density, y, s, grid) for s in steps), strict=True))
    weights = likelihoods / likelihoods.sum()
    states, posterior = np.tensordot(weights, posteriors, 1), fit(model, 6000).posterior
    assert_moments(posterior["eta"], states @ grid, np.sqrt(states @ grid**2 - (states @ grid) ** 2))
    assert_mean(posterior["step"], weights @ steps)
    outcomes = np.array(OUTCOMES.get(name, range(400)))
    chances = np.array([np.exp(log_density(value, grid)) @ states[2] for value in outcomes])
    assert_mean(np.arctan(posterior["y_unobserved"] / 3), np.arctan(outcomes / 3) @ chances / chances.sum())


@pytest.mark.parametrize("centred", [True, False])
def test_rare_events_in_a_thousand_groups_are_exact_and_mix(centred):
    rng = np.random.default_rng(0)
    y = rng.binomial(10, special.expit(rng.normal(-4, 1, 1000)))
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau")
        eta = pm.Normal("a", mu, tau, shape=1000) if centred else mu + tau * pm.Normal("a", shape=1000)
        pm.Binomial("y", 10, logit_p=eta, observed=y)
    z, weights = np.polynomial.hermite_e.hermegauss(60)

    def log_density(mu, tau):
        p = special.expit(mu[..., None] + tau[..., None] * z)
        return (
            sum(n * np.log(stats.binom.pmf(k, 10, p) @ weights) for k, n in enumerate(np.bincount(y)))
            - mu**2 / 50
            - tau**2 / 2
        )

    idata = fit(model, 1500, step=blocks_of(model), var_names=["mu", "tau"])
    for name, moments in zip(
        ("mu", "tau"), grid_moments(log_density, midpoints(-5, -3, 60), midpoints(0, 2, 60)), strict=True
    ):
        assert_moments(idata.posterior[name], *moments)
        assert az.ess(idata)[name] > 300


def test_counts_in_the_thousands_under_a_path_mix_and_are_near_their_normal_limit():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(12 + 0.003 * rng.normal(size=150).cumsum()))

    def build(observe):
        with pm.Model() as model:
            observe(pm.GaussianRandomWalk("x", sigma=pm.HalfNormal("step"), init_dist=pm.Normal.dist(0, 20), shape=150))
        return fit(model, 1500)

    exact = build(lambda x: pm.Poisson("y", pt.exp(x), observed=y))
    limit = build(lambda x: pm.Normal("y", x, y**-0.5, observed=np.log(y))).posterior["step"]
    assert_mean(exact.posterior["step"], float(limit.mean()), standard_error(limit))
    assert min(az.ess(exact)["step"], az.ess(exact)["x"].min()) > 1000


def test_a_dispersion_that_effects_can_absorb_agrees_with_quadrature_and_mixes():
    y = np.round(np.exp(np.random.default_rng(1).normal(6, 0.5, 40)))
    with pm.Model() as model:
        effects = pm.Normal("effects", 6, pm.LogNormal("scale", -1, 0.5), shape=y.size)
        pm.NegativeBinomial("y", mu=pt.exp(effects), alpha=pt.exp(pm.Normal("log_alpha", 3, 1.5)), observed=y)
    idata = fit(model, 1500, step=blocks_of(model))

    def log_density(log_scale, log_alpha):
        eta = np.log(y)[:, None] + midpoints(-2.5, 2.5, 500)  # (observations, nodes)
        alpha = np.exp(log_alpha[0])[:, None, None]
        likelihoods = stats.nbinom.pmf(y[:, None], alpha, alpha / (alpha + np.exp(eta)))
        priors = stats.norm.pdf(eta, 6, np.exp(log_scale[:, 0])[:, None, None])
        marginal = np.log(np.einsum("sie,aie->sai", priors, likelihoods)).sum(axis=-1)
        return marginal + stats.norm.logpdf(log_scale, -1, 0.5) + stats.norm.logpdf(log_alpha, 3, 1.5)

    of_scale, of_alpha = grid_moments(log_density, midpoints(-3.5, 0.5, 60), midpoints(-1, 10, 60))
    assert_moments(np.log(idata.posterior["scale"]), *of_scale)
    assert_moments(idata.posterior["log_alpha"], *of_alpha)


def test_a_constrained_field_and_a_dispersion_agree_with_nuts():
    rng, n = np.random.default_rng(0), 64
    W = (np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), -1, 0)).astype(int)
    y = rng.poisson(np.exp(1 + np.sin(np.arange(n) / 5)) * rng.gamma(4, 1 / 4, n))
    with pm.Model() as model:
        field = (
            pm.HalfNormal("s") * pm.ICAR("phi", W, zero_sum_stdev=0.1)
            + pm.ZeroSumNormal("z", 0.3, shape=4)[np.arange(n) % 4]
        )
        pm.NegativeBinomial("y", mu=pt.exp(pm.Normal("a") + field), alpha=pm.Gamma("alpha", 4, 1), observed=y)
    ours = fit(model, 3000, step=blocks_of(model)).posterior
    theirs = fit(model, 3000, step=pml.CompiledNUTS(model.free_RVs, model, 0.95)).posterior
    for name in ("s", "alpha", "a", "z", "phi"):
        for power in (1, 2):
            reference = theirs[name].to_numpy() ** power
            assert_mean(ours[name] ** power, reference.mean(axis=(0, 1)), standard_error(reference))


@pytest.mark.parametrize("family", [pm.OrderedLogistic, pm.OrderedProbit])
def test_cutpoints_mix_with_a_level_that_they_are_confounded_with(family):
    rng = np.random.default_rng(0)
    y = np.digitize(0.1 * rng.normal(size=200).cumsum() + rng.normal(size=200), [-1, 0, 1])
    with pm.Model() as model:
        level = pm.GaussianRandomWalk("level", sigma=0.1, init_dist=pm.Normal.dist(0, 3), shape=200)
        cut = pm.Normal("cut", 0, 3, shape=3, transform=transforms.ordered, initval=[-1, 0, 1])
        family("y", level, cut, observed=y, compute_p=False)
    idata = fit(model, 1500, tune=1000)
    assert az.ess(idata)["cut"].min() > 1000
    # The likelihood ignores a common shift, so the priors alone decide it.
    assert_moments((idata.posterior["level"][..., 0] + idata.posterior["cut"].sum("cut_dim_0")) / 4, 0, 1.5)


def test_an_exposure_of_zero_says_nothing():
    with pm.Model() as model:
        pm.Poisson("y", np.array([0, 2.0]) * pt.exp(pm.Normal("a", shape=2)), observed=[0, 5])
    (informed,) = grid_moments(lambda a: 5 * a - 2 * np.exp(a) - a**2 / 2, midpoints(-5, 5))
    draws = fit(model, step=pml.ConjugateNormal([model["a"]], model)).posterior["a"]
    assert_moments(draws, [0, informed[0]], [1, informed[1]])


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda a: pm.Poisson("y", pt.exp(a), observed=[1, -2, -3]), "value -2 at position 1, where a count cannot"),
        (lambda a: pm.NegativeBinomial("y", mu=pt.exp(a), alpha=1, observed=[-1]), "value -1 at position 0"),
        (lambda a: pm.Binomial("y", [3, 3, 2], logit_p=a, observed=[1, 3, 3]), "value 3 at position 2, which is more"),
        (lambda a: pm.Bernoulli("y", logit_p=a, observed=[0, 2]), "value 2 at position 1, where a Bernoulli"),
        (lambda a: pm.OrderedLogistic("y", a, CUTS, observed=[1, 2, 3]), "value 3 at position 2, .* are 0 to 2"),
    ],
)
def test_an_invalid_outcome_is_named(declare, message):
    with pm.Model() as model:
        declare(pm.Normal("a"))
    with pytest.raises(ValueError, match=message):
        fit(model)


@pytest.mark.parametrize(
    "declare",
    [
        lambda eta, y: pm.Bernoulli("y", logit_p=eta, observed=y),
        lambda eta, y: pm.Bernoulli("y", pm.math.invprobit(eta), observed=y),
        lambda eta, y: pm.Poisson("y", pt.exp(eta), observed=3 * y),
    ],
)
def test_separation_under_a_flat_prior_is_improper(declare):
    def build(y, prior=pm.Flat):
        with pm.Model() as model:
            declare(pm.Flat("a") + prior("b") * np.array([0, 0, 0, 1e4, 1e4]), np.array(y))
        return model

    with pytest.raises(ValueError, match=r"improper under the flat prior on 'a' and 'b': .* separates"):
        fit(build([0, 1, 1, 0, 0]))
    assert len(steps_of(build([0, 1, 1, 0, 1]))) == len(steps_of(build([0, 1, 1, 0, 0], pm.Normal))) == 2


def test_a_half_flat_prior_is_improper_only_if_the_outcomes_separate_on_its_side():
    def build(y):
        with pm.Model() as model:
            pm.Bernoulli("y", logit_p=pm.HalfFlat("b") * np.array([-1, -2, 1, 3]), observed=y)
        return model

    with pytest.raises(ValueError, match=r"improper under the flat prior on 'b': .* separates"):
        fit(build([0, 0, 1, 1]))
    (moments,) = grid_moments(lambda b: -np.logaddexp(0, np.multiply.outer(b, [1, 2, 1, 3])).sum(-1), midpoints(0, 4))
    assert_moments(fit(build([1, 1, 0, 0])).posterior["b"], *moments)


@pytest.mark.parametrize("trials", [200, 1], ids=["nearly normal", "far from normal"])
def test_a_trajectory_ends_near_half_a_circle_only_if_its_steps_can_be_long(trials):
    groups, sd = 300, 1.0 if trials > 1 else 30.0
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, sd, shape=groups)
        pm.Binomial("y", trials, logit_p=effects, observed=np.full(groups, trials // 2))
    bound, rng = binding_of(pml.ConjugateNormal([effects], model)), np.random.default_rng(0)
    program = Program(bound.structure, bound.update.actions, cyclic=True)
    machine = Machine(program, initial_state(bound.structure, None, rng), rng)
    machine.clock[TUNING], sweep = 1, machine.link(machine.sweep)
    for _ in range(200):
        sweep()
    (branch,) = (frame for frame in program.frames if isinstance(frame, Branch))
    assert (machine.linker.own(branch.below[0].stats)[STEPS] <= 3) == (trials > 1)


def test_a_short_trajectory_keeps_exact_draws_exact():
    counts, draws, rng = np.array([2, 5, 9]), 8000, np.random.default_rng(0)
    with pm.Model() as model:  # exp(effects) is then gamma, if the wide normal prior is taken as flat
        effects = pm.Normal("effects", 0, 1e4, shape=counts.size)
        pm.Poisson("y", pt.exp(effects), observed=counts)
    before = {"effects": np.log(rng.gamma(counts[:, None], size=(counts.size, draws)))}
    kernel = tuned_kernel(model, [pml.ConjugateNormal([effects], model)], before, rng)
    after = kernel.once_from_each(before)["effects"]
    assert (after != before["effects"]).mean() > 0.7
    for count, values in zip(counts, after, strict=True):
        assert stats.kstest(np.exp(values), stats.gamma(count).cdf).pvalue > 1e-3
