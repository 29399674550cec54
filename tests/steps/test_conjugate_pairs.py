"""Beta, gamma and Dirichlet variables with conjugate likelihoods are found, drawn exactly and integrated out."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from scipy import special, stats

import pymc_latent as pml
from cases.gibbs import binomial_rates, poisson_rates
from pymc_latent.steps.compiled import binding_of
from tests.support.checks import assert_mean, assert_moments, fit, fit_with_pymc, grid_moments, midpoints, steps_of

pytestmark = pytest.mark.filterwarnings(
    "ignore:Data in .* contains missing values", "ignore:invalid value encountered in cast"
)

Y, TRIALS = np.array([3, 0, 7, 2, 5, 1]), np.array([9, 4, 8, 10, 12, 5])
TIMES, GROUP = np.array([0.5, 1.2, 3.0, 0.8, 2.2, 0.1]), np.array([0, 0, 1, 1, 1, 3])  # group 2 is empty
GAPS = np.where(np.arange(6) == 4, np.nan, Y)


def by_group(values):
    return np.bincount(GROUP, np.nan_to_num(values), 4)


def binomial_by_group():
    pm.Binomial("y", TRIALS, pm.Beta("x", mu=0.4, nu=5, shape=4)[GROUP], observed=GAPS)
    return stats.beta(2 + by_group(GAPS), 3 + by_group(TRIALS - GAPS))


def several_likelihoods_of_a_uniform():
    p = pm.Uniform("x", 0, 1)
    pm.Bernoulli("a", pm.Deterministic("q", 1 - p), observed=[1, 1, 0])
    pm.NegativeBinomial("b", n=2.5, p=p, observed=Y)
    pm.Geometric("c", p, observed=GAPS + 1)
    pm.Potential("jeffreys", -0.5 * (pt.log(p) + pt.log(1 - p)))
    return stats.beta(0.5 + 1 + 15 + 5, 0.5 + 2 + Y.sum() + np.nansum(GAPS))


def hardy_weinberg():
    p = pm.Beta("x", 2, 2)
    pm.Multinomial("y", 10, pt.stack([p**2, 2 * p * (1 - p), (1 - p) ** 2]), observed=[5, 3, 2])
    return stats.beta(2 + 13, 2 + 7)


def poisson_with_exposures():
    exposure = TIMES * (Y > 0)
    pm.Poisson("y", pm.Gamma("x", mu=2, sigma=1, shape=4)[GROUP] * pm.Data("exposure", exposure), observed=GAPS)
    return stats.gamma(4 + by_group(GAPS), scale=1 / (2 + by_group(exposure * np.isfinite(GAPS))))


def poisson_with_offsets():
    log_rate = pt.log(pm.Gamma("x", 2, 1, shape=4))[GROUP]
    pm.Poisson("y", pt.exp(np.log(TIMES) + log_rate - pm.Data("shift", 0.7)), observed=Y)
    pm.Exponential("a", scale=1 / pt.exp(log_rate + 1), observed=TIMES)
    return stats.gamma(2 + by_group(Y + 1), scale=1 / (1 + by_group(TIMES) * (np.exp(-0.7) + np.e)))


def waiting_times():
    rate = pm.Exponential("x", 2)
    pm.Exponential("a", 3 * rate, observed=TIMES)
    pm.Gamma("b", 2.5, rate, observed=TIMES)
    pm.Censored("c", pm.Exponential.dist(scale=1 / rate), None, 2.0, observed=np.minimum(TIMES, 2))
    pm.Potential("survived", -4 * rate)
    return stats.gamma(1 + 6 + 15 + 4, scale=1 / (2 + 4 * TIMES.sum() + np.minimum(TIMES, 2).sum() + 4))


def mean_waiting_time():
    pm.Exponential("y", scale=pm.InverseGamma("x", 3, 2), observed=TIMES)
    return stats.invgamma(9, scale=2 + TIMES.sum())


def flat_rate():
    pm.Poisson("y", pm.HalfFlat("x") / 2, observed=Y)
    return stats.gamma(1 + Y.sum(), scale=1 / 3)


def shares_by_group():
    w = pm.Dirichlet("x", [1.0, 2.0, 0.5], shape=(4, 3))
    pm.Categorical("a", w[GROUP], observed=GAPS % 3)
    pm.Multinomial("b", 6, w[0, ::-1], observed=[[1, 2, 3], [0, 0, 6]])
    a = np.array([1.0, 2.0, 0.5]) + np.column_stack([by_group(k == GAPS % 3) for k in range(3)])
    a[0] += [9, 2, 1]
    return stats.beta(a, a.sum(axis=1, keepdims=True) - a)


def seen_transitions():
    pml.MarkovChain("s", pm.Dirichlet("x", np.ones((2, 2))), [0.5, 0.5], observed=[[0, 0, 1, 1, 1], [0, 1, 0, 0, 0]])
    a = 1 + np.array([[3, 2], [1, 2]])
    return stats.beta(a, a[:, ::-1])


@pytest.mark.parametrize(
    "declare",
    [
        binomial_by_group,
        several_likelihoods_of_a_uniform,
        hardy_weinberg,
        poisson_with_exposures,
        poisson_with_offsets,
        waiting_times,
        mean_waiting_time,
        flat_rate,
        shares_by_group,
        seen_transitions,
    ],
)
def test_a_conjugate_pair_is_drawn_from_its_closed_form(declare):
    with pm.Model() as model:
        exact = declare()
    steps = steps_of(model)
    assert steps.pop("x") == "Gibbs"
    assert set(steps.values()) <= {"MissingValues"}
    assert_moments(exact.cdf(fit(model).posterior["x"]), 0.5, np.sqrt(1 / 12))


def test_missing_geometric_values_are_imputed():
    with pm.Model() as model:
        pm.Geometric("y", 0.3, observed=GAPS + 1)
    assert_moments(fit(model).posterior["y_unobserved"], 1 / 0.3, np.sqrt(0.7) / 0.3)


def narrowed():
    return pm.Beta("x", 2, 2, default_transform=transforms.Interval(0.2, 1), initval=0.5)


def beta():
    return pm.Beta("x", 2, 2, shape=2)


def gamma():
    return pm.Gamma("x", 2, 2, shape=2)


def with_another_use(x, use):
    pm.Poisson("y", x, observed=[1, 2])
    use(x)


NOT_CONJUGATE = {
    "a narrowing transform": lambda: pm.Bernoulli("y", narrowed(), observed=1),
    "another uniform": lambda: pm.Bernoulli("y", pm.Uniform("x", 0, 0.9), observed=1),
    "a multiple, with no failure": lambda: pm.Bernoulli("y", 1.5 * beta(), observed=[1, 1]),
    "a product of probabilities": lambda: pm.Bernoulli("y", beta().prod(), observed=0),
    "a thinned rate": lambda: pm.Poisson("y", 3 * beta(), observed=[1, 2]),
    "a background rate": lambda: pm.Poisson("y", gamma() + 1, observed=[1, 2]),
    "a log-rate": lambda: pm.Poisson("y", pt.exp(gamma() + 1), observed=[1, 2]),
    "a subtracted log": lambda: pm.Poisson("y", pt.exp(1 - pt.log(gamma())), observed=[1, 2]),
    "an offset of itself": lambda: pm.Poisson("y", pt.exp(pt.log(x := gamma()) + x), observed=[1, 2]),
    "a product of rates": lambda: pm.Poisson("y", gamma().prod(), observed=1),
    "a scale": lambda: pm.Exponential("y", scale=gamma(), observed=[1, 2]),
    "a mean": lambda: pm.NegativeBinomial("y", mu=gamma(), alpha=2, observed=[1, 2]),
    "a shape too": lambda: pm.Gamma("y", (x := gamma()), x, observed=[1, 2]),
    "cases that overlap": lambda: pm.Poisson(
        "y", 1e-9 + (pm.Bernoulli("on", 0.5, shape=2) * gamma()).sum(), observed=0
    ),
    "two switches": lambda: pm.Poisson("y", (pm.Bernoulli("on", 0.5, shape=2) * gamma()).sum(), observed=0),
    "a switch on itself": lambda: pm.Poisson("y", pt.switch((x := gamma()) > 1, x, 2 * x), observed=[1, 2]),
    "a limit": lambda: with_another_use(gamma(), lambda x: pm.Potential("limit", pt.switch(x < 50, 0, -np.inf))),
    "another's bound": lambda: with_another_use(gamma(), lambda x: pm.Uniform("u", 0, x)),
    "a normal mean": lambda: with_another_use(gamma(), lambda x: pm.Normal("z", x, observed=[0, 1])),
    "left censoring": lambda: pm.Censored("y", pm.Exponential.dist(gamma()), 1, None, observed=[1, 2]),
}


@pytest.mark.parametrize("case", NOT_CONJUGATE)
def test_what_is_not_conjugate_is_declined_from_the_graph(case):
    with pm.Model() as model:
        NOT_CONJUGATE[case]()
        with pytest.raises(ValueError, match=r"Gibbs cannot draw 'x': (its bounds|it enters)"):
            pml.Gibbs(model["x"])


@pytest.mark.parametrize(
    "choose",
    [
        lambda late, rates: rates[late.astype(int)],
        lambda late, rates: pt.switch(late, rates[1], rates[0]),
        lambda late, rates: (1 - late) * rates[0] + late * rates[1],
    ],
)
def test_rates_that_a_change_point_chooses_have_the_posterior_by_enumeration(choose):
    with pm.Model() as model:
        change, rates = pm.Categorical("change", np.ones(6) / 6), [pm.Gamma(name, 2, 1) for name in "ab"]
        pm.Poisson("y", choose(change < np.arange(6), pt.stack(rates)) * TIMES, observed=Y)
    assert steps_of(model) == {"change": "KSCIndicators", "a": "Gibbs", "b": "Gibbs"}
    shape, rate = (prior + np.array([x.cumsum(), x.sum() - x.cumsum()]) for prior, x in ((2, Y), (1, TIMES)))
    chances, posterior = (
        special.softmax((special.gammaln(shape) - shape * np.log(rate)).sum(axis=0)),
        fit(model).posterior,
    )
    assert_mean(np.stack([posterior["a"], posterior["b"]], axis=-1), (shape / rate) @ chances)


def test_mixture_weights_and_occupancy_are_drawn_given_latent_indicators():
    with pm.Model() as model:
        present, detection = pm.Beta("present", 1, 1), pm.Beta("detection", 1, 1)
        z = pm.Bernoulli("z", present, shape=6, initval=np.ones(6, int))
        pm.Binomial("y", 3, z * detection, observed=Y // 3)
        step = pml.KSCIndicators(z)
    assert steps_of(model, step) == {"present": "Gibbs", "detection": "Gibbs", "z": "KSCIndicators"}
    exact = grid_moments(
        lambda w, p: sum(np.log(w * stats.binom.pmf(y, 3, p) + (1 - w) * (y == 0)) for y in Y // 3),
        *[midpoints(0, 1)] * 2,
    )
    posterior = fit(model, step=step).posterior
    for name, moments in zip(("present", "detection"), exact, strict=True):
        assert_moments(posterior[name], *moments)


# Hyperparameters. Each function declares `a` and `b`, and returns the log-likelihood with `x` integrated out.


def beta_binomial(a, b):
    pm.Binomial("y", TRIALS, pm.Beta("x", a, b, shape=6), observed=GAPS)
    return lambda a, b: np.nansum(stats.betabinom.logpmf(GAPS, TRIALS, a, b), axis=-1)


def gamma_poisson(a, b):
    pm.Poisson("y", pm.Gamma("x", a, b, shape=6) * TIMES, observed=Y)
    return lambda a, b: stats.nbinom.logpmf(Y, a, b / (b + TIMES)).sum(axis=-1)


def gamma_poisson_regression(a, b):
    pm.Poisson("y", pm.Gamma("x", a, a, shape=6) * pt.exp(b * TIMES / 3), observed=Y)
    return lambda a, b: stats.nbinom.logpmf(Y, a, a / (a + np.exp(b * TIMES / 3))).sum(axis=-1)


def beta_negative_binomial(a, b):
    pm.NegativeBinomial("y", n=a, p=pm.Beta("x", 3, b, shape=6), observed=Y)
    ways = lambda a: special.gammaln(a + Y) - special.gammaln(a)  # noqa: E731
    return lambda a, b: (ways(a) + special.betaln(3 + a, b + Y) - special.betaln(3, b)).sum(axis=-1)


def inverse_gamma_exponential(a, b):
    pm.Exponential("y", scale=b * pm.InverseGamma("x", a, 1, shape=6), observed=TIMES)
    return lambda a, b: stats.lomax.logpdf(TIMES, a, scale=b).sum(axis=-1)


def dirichlet_multinomial(a, b):
    counts = np.column_stack([Y, TRIALS - Y, Y[::-1]])
    pm.Multinomial("y", counts.sum(axis=1), pm.Dirichlet("x", pt.stack([a, b, a]), shape=(6, 3)), observed=counts)
    return lambda a, b: sum(
        stats.dirichlet_multinomial.logpmf(y, np.concatenate([a, b, a], -1), y.sum()) for y in counts
    )


def hierarchy(declare):
    with pm.Model() as model:
        log_likelihood = declare(pm.Gamma("a", 3, 2), pm.Gamma("b", 4, 2))

    def log_density(a, b):
        return log_likelihood(a[..., None], b[..., None]) + stats.gamma.logpdf(2 * a, 3) + stats.gamma.logpdf(2 * b, 4)

    return model, dict(zip("ab", grid_moments(log_density, *[midpoints(0, 12, 200)] * 2), strict=True))


@pytest.mark.parametrize("by_nuts", [False, True])
@pytest.mark.parametrize(
    "declare",
    [
        beta_binomial,
        gamma_poisson,
        gamma_poisson_regression,
        beta_negative_binomial,
        inverse_gamma_exponential,
        dirichlet_multinomial,
    ],
)
def test_hyperparameters_move_with_the_conjugate_variable_integrated_out(declare, by_nuts):
    model, exact = hierarchy(declare)
    step = pml.CompiledNUTS([model["a"], model["b"]], model, integrate=[model["x"]]) if by_nuts else None
    table = pml.explain(model, step)
    assert table.loc["x", "step"] == "Gibbs"
    assert all("with 'x' integrated out" in table.loc[name, "reason"] for name in exact)
    posterior = fit(model, step=step).posterior
    for name, moments in exact.items():
        assert_moments(posterior[name], *moments)


def test_the_assigned_steps_work_under_pymc_and_a_given_variable_is_not_integrated_out():
    model, exact = hierarchy(gamma_poisson)
    given = pml.Gibbs(model["x"], model=model)
    assert steps_of(model, given) == {"a": "CompiledMetropolis", "b": "Gibbs", "x": "Gibbs"}
    assert "'x' integrated out" not in pml.explain(model, given).loc["a", "reason"]
    for step in (None, given):
        posterior = fit_with_pymc(model, pml.assign_steps(model, step)).posterior
        for name, moments in exact.items():
            assert_moments(posterior[name], *moments)


def test_two_sets_of_rates_under_one_prior_are_integrated_out_together():
    with pm.Model() as model:
        a = pm.Exponential("a", 1)
        for k in range(2):
            pm.Poisson(f"y{k}", pm.Gamma(f"x{k}", a, 1, shape=3), observed=Y[k::2])
    assert "with 'x0', 'x1' integrated out" in pml.explain(model).loc["a", "reason"]
    (exact,) = grid_moments(lambda a: stats.nbinom.logpmf(Y, a[:, None], 0.5).sum(axis=1) - a, midpoints(0, 12))
    assert_moments(fit(model).posterior["a"], *exact)


def test_the_marginal_density_tends_to_the_binomial_as_the_concentration_grows():
    with pm.Model():
        mean, concentration = pm.Uniform("mean", 0, 1), pm.HalfFlat("concentration")
        x = pm.Beta("x", mu=mean, nu=concentration, shape=6)
        pm.Binomial("y", TRIALS, x, observed=Y)
        (block,) = binding_of(pml.CompiledMetropolis([mean, concentration], integrate=[x])).blocks
    for size in (5e6, 5e7, 1e15, 1e40):
        state = block.structure.state_at({"mean": 0.3, "concentration": size, "x": 0.5})
        assert state.evaluate(block.marginal) == pytest.approx(Y.sum() * np.log(0.3) + (TRIALS - Y).sum() * np.log(0.7))


@pytest.mark.filterwarnings("error::pymc_latent.ConvergenceWarning")
@pytest.mark.parametrize("declare", [binomial_rates, poisson_rates])
def test_many_rates_converge_by_default(declare):
    model = declare()
    assert sorted(steps_of(model).values()) == ["CompiledMetropolis", "CompiledMetropolis", "Gibbs"]
    pml.sample(model=model, random_seed=1, cores=1, progressbar=False)
