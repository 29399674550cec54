import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from grid_reference import posterior, returns, volatility_filter
from scipy import special, stats

import pymc_latent as pml
from cases.references import CASES, REFERENCES

QUIET = {"cores": 1, "chains": 2, "progressbar": False, "compute_convergence_checks": False, "tune": 300}


def evidence(model, draws=1000, seed=1, **options):
    idata = pml.sample(draws, model=model, random_seed=seed, **QUIET, **options)
    return pml.log_evidence(idata, model=model, random_seed=seed)


def assert_estimates(found, expected, largest_se=0.03):
    assert 0 < found.se < largest_se
    assert abs(found.value - expected) < 4 * found.se


def quadrature(log_density, grid):
    return special.logsumexp([log_density(x) for x in grid]) + np.log(grid[1] - grid[0])


@pytest.mark.parametrize("case", [case for case in CASES if "log_evidence" in REFERENCES[case]])
def test_the_reference_values_are_matched(case):
    found = evidence(CASES[case](), 2000)
    assert found.se < 0.025
    assert abs(found.value - REFERENCES[case]["log_evidence"]) < 0.1


def test_the_standard_error_is_the_spread_of_repeated_runs(thorough):
    model, runs = CASES["local_level_nile"](), 40 if thorough else 20
    options = QUIET | {"chains": 2 * runs, "var_names": ["obs_var", "level_var"]}
    idata = pml.sample(400, model=model, random_seed=2, **options)
    steps = pml.assign_steps(model)  # keeps the model's reading alive, which saves time
    found = [pml.log_evidence(idata.isel(chain=[2 * k, 2 * k + 1]), model=model, random_seed=k) for k in range(runs)]
    del steps
    values, errors = np.array([(estimate.value, estimate.se) for estimate in found]).T
    low, high = stats.chi2(runs - 1).ppf([0.0005, 0.9995]) / (runs - 1)
    assert low < values.var(ddof=1) / np.mean(errors**2) < high


@pytest.mark.parametrize("nu", [None, 5.0])
def test_volatility_matches_a_grid_filter_and_quadrature(nu):
    y = returns(30)
    y[[7, 29]] = np.nan
    errors = {} if nu is None else {"errors": "t", "nu": nu}
    model = pml.models.stochastic_volatility(y, mu=0.2, phi=0.8, sigma=pm.LogNormal.dist(-1.0, 0.25), **errors)

    def joint(u):
        return volatility_filter(y, 0.2, 0.8, np.exp(u), nu)[0].sum() + stats.norm.logpdf(u, -1, 0.25)

    assert_estimates(evidence(model, var_names=["sigma"]), quadrature(joint, np.linspace(-2.3, 0.3, 21)))


def test_leverage_matches_a_grid_filter_and_quadrature():
    y = returns(25, seed=1)
    prior = pm.TruncatedNormal.dist(-0.3, 0.12, lower=-0.95, upper=0.95)
    model = pml.models.stochastic_volatility(y, leverage=True, mu=0.0, phi=0.8, sigma=0.5, rho=prior)

    def joint(rho):
        return volatility_filter(y, 0.0, 0.8, 0.5, rho=rho)[0].sum() + stats.norm.logpdf(rho, -0.3, 0.12)

    assert_estimates(evidence(model), quadrature(joint, np.linspace(-0.92, 0.32, 16)))


def test_a_gaussian_model_with_missing_values_is_integrated_exactly():
    rng, n = np.random.default_rng(0), 12
    x, y = rng.standard_normal((2, n))
    y[[0, 5]] = np.nan
    with pm.Model() as model:
        drift, beta = pm.Normal("drift", 0.5, 0.3), pm.Normal("beta", 1, 2)
        level = pm.GaussianRandomWalk("level", drift, 0.7, init_dist=pm.Normal.dist(1, 3), shape=n)
        pm.Normal("y", level + beta * x, 0.4, observed=y)
        pm.LogNormal("z", beta, 1.5, observed=2.0)
        pm.Poisson("unused", pt.exp(level[-1]))
    t = np.arange(n)
    loading = np.r_[x, 1]
    covariance = 4 * np.outer(loading, loading) + np.diag([*[0.4**2] * n, 1.5**2])
    covariance[:n, :n] += 9 + 0.3**2 * np.outer(t, t) + 0.7**2 * np.minimum.outer(t, t)
    data, mean = np.r_[y, np.log(2)], np.r_[1 + 0.5 * t, 0] + loading
    seen = ~np.isnan(data)
    expected = stats.multivariate_normal.logpdf(data[seen], mean[seen], covariance[np.ix_(seen, seen)])
    found = pml.log_evidence(posterior(beta=[0.3]), model=model)
    assert found.value == pytest.approx(expected - np.log(2), abs=1e-6)
    assert found.se == 0


def test_a_missing_lag_is_integrated_over_and_is_not_an_improper_prior():
    y = np.array([0.5, 1.0, np.nan, -0.3, 0.2])
    found = evidence(pml.models.ar(y, intercept=0.0, rho=0.6, sigma2=1.0))
    expected = stats.norm.logpdf([1.0, -0.3, 0.2], [0.3, 0.36, -0.18], [1, np.sqrt(1.36), 1]).sum()
    assert found.value == pytest.approx(expected, abs=1e-9)


def test_a_simplex_has_the_dirichlet_multinomial_evidence():
    counts, alpha = np.array([7, 2, 11]), np.array([1.0, 2.0, 3.0])
    with pm.Model() as model:
        pm.Multinomial("y", counts.sum(), pm.Dirichlet("p", alpha), observed=counts)
    draws = np.random.default_rng(0).dirichlet(alpha + counts, 2000)
    found = pml.log_evidence(posterior(p=draws), model=model, random_seed=0)
    assert_estimates(found, stats.dirichlet_multinomial.logpmf(counts, alpha, counts.sum()))


def test_a_covariance_has_the_conjugate_evidence():
    y, nu = np.random.default_rng(0).standard_normal((15, 2)) @ [[1, 0.5], [0, 2]], 5
    with pm.Model() as model:
        pm.MvNormal("y", np.zeros(2), pml.InverseWishart("S", nu, np.eye(2)), observed=y)
    expected = special.multigammaln((nu + 15) / 2, 2) - special.multigammaln(nu / 2, 2) - 15 * np.log(np.pi)
    assert_estimates(evidence(model), expected - (nu + 15) / 2 * np.linalg.slogdet(np.eye(2) + y.T @ y)[1])


def test_a_bound_that_is_a_parameter_enters_the_jacobian():
    with pm.Model() as model:
        top = pm.Gamma("top", 2.0, 1.0)
        pm.Normal("y", pm.Uniform("x", 0, top), 1, observed=0.0)
    # x is a standard exponential, and so is top - x, independently.
    rng = np.random.default_rng(0)
    x = stats.truncnorm.rvs(1, np.inf, -1, size=2000, random_state=rng)
    found = pml.log_evidence(posterior(x=x, top=x + rng.exponential(size=2000)), model=model, random_seed=0)
    assert_estimates(found, 0.5 + stats.norm.logsf(1))


def test_draws_that_have_not_mixed_give_a_warning():
    drifting = np.random.default_rng(0).standard_normal(400) + np.tile(np.repeat([-2, 2], 100), 2)
    with pm.Model(), pytest.warns(pml.ConvergenceWarning, match="unreliable"):
        pm.Normal("y", pm.Laplace("x", 0, 5), 3, observed=0.0)
        pml.log_evidence(posterior(x=drifting), random_seed=0)


def _narrowed_under_a_moving_bound():
    positive = pm.distributions.transforms.Interval(0, None)
    return pm.TruncatedNormal("x", upper=pm.Uniform("top", 2, 3), default_transform=positive, initval=1)


def _potential():
    x = pm.Normal("x")
    pm.Potential("positive", pt.where(x > 0, 0, -np.inf))
    return x


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: pm.Flat("x"), "'x' has the improper prior Flat"),
        (lambda: pm.HalfFlat("x"), "improper prior HalfFlat"),
        (lambda: pml.LogFlat("x"), "improper prior LogFlat"),
        (lambda: pm.GaussianRandomWalk("x", init_dist=pm.Flat.dist(), shape=2), "improper start Flat"),
        (_potential, "potential 'positive'"),
        (lambda: pm.Normal("x", transform=pm.distributions.transforms.log, initval=1), "transform of 'x'"),
        (
            lambda: pm.Normal("x", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1]),
            "transform of 'x'",
        ),
        (_narrowed_under_a_moving_bound, "transform of 'x'"),
        (lambda: pm.Poisson("x", 3), "'x' is discrete"),
        (lambda: pm.Laplace("x", 0, 1, shape=(100, 2)), "leaves 200 numbers"),
        (lambda: pm.Laplace("x", 0, 1), "no draws of 'x'"),
    ],
)
def test_what_has_no_known_evidence_is_refused_with_the_reason(declare, message):
    with pm.Model():
        x = declare()
        pm.Normal("y", x, 1, observed=np.ones(x.type.shape if x.ndim == 2 else 2))
        with pytest.raises(ValueError, match=message):
            pml.log_evidence(posterior(other=np.zeros(50)))


def test_a_model_with_other_data_is_refused():
    y = returns(20)
    idata = pml.sample(50, model=pml.models.ar(y), random_seed=0, **QUIET)
    with pytest.raises(ValueError, match="not those that were sampled"):
        pml.log_evidence(idata, model=pml.models.ar(2 * y))


def test_a_var_of_four_long_series_has_the_conjugate_evidence():
    y, nu, scale = np.random.default_rng(0).standard_normal((200, 4)), 6, np.eye(4)
    model = pml.models.var(y, 2, intercept=False, tightness=0.5, own_lag=0, cov=pml.InverseWishart.dist(nu, scale))
    lags, rest = np.hstack([y[1:-1], y[:-2]]), y[2:]
    root = model["B"].owner.op.dist_params(model["B"].owner)[1].eval(mode="FAST_COMPILE")
    rows = np.eye(len(rest)) + lags @ root @ root.T @ lags.T
    expected = special.multigammaln((nu + len(rest)) / 2, 4) - special.multigammaln(nu / 2, 4)
    expected -= rest.size / 2 * np.log(np.pi) + 2 * np.linalg.slogdet(rows)[1]
    expected -= (nu + len(rest)) / 2 * np.linalg.slogdet(scale + rest.T @ np.linalg.solve(rows, rest))[1]
    assert_estimates(evidence(model), expected)


def test_many_series_of_one_path_match_a_dense_gaussian():
    rng, n, m = np.random.default_rng(0), 12, 6
    y = rng.normal(size=(n, 1)).cumsum(axis=0) + rng.normal(size=(n, m))
    with pm.Model() as model:
        walk = pm.GaussianRandomWalk("walk", sigma=1.0, init_dist=pm.Normal.dist(), shape=n)
        pm.Normal("y", walk[:, None], pt.exp(pm.Normal("u", 0, 0.5)), observed=y)
    common = np.kron(1 + np.minimum.outer(np.arange(n), np.arange(n)), np.ones((m, m)))

    def likelihood(u):
        return stats.multivariate_normal(cov=common + np.exp(2 * u) * np.eye(n * m)).logpdf(y.ravel())

    idata = pml.sample(500, model=model, random_seed=1, **QUIET)
    expected = quadrature(lambda u: likelihood(u) + stats.norm.logpdf(u, 0, 0.5), np.linspace(-1, 1, 61))
    assert_estimates(pml.log_evidence(idata, model=model, random_seed=1), expected)
    one_step = pml.one_step_ahead(idata, model=model).log_likelihood["y"][0, 0]
    assert float(one_step.sum()) == pytest.approx(likelihood(float(idata.posterior["u"][0, 0])))
