"""`pml.Gibbs` draws the conditional that it is given, and refuses one that is not the model's."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from scipy import special, stats

import pymc_latent as pml
from cases.gibbs import MISTAKES, SAMPLERS
from cases.references import disagreements, reference_draws
from tests.support.checks import (
    assert_gaussian,
    assert_mean,
    assert_moments,
    fit,
    fit_with_pymc,
    grid_moments,
    midpoints,
)

Y = np.array([0.3, 2.1, 1.4, -0.2, 1.9, 0.8])
COV = np.array([[2.0, -0.9, 0.3], [-0.9, 1.0, 0.2], [0.3, 0.2, 0.7]])


@pytest.mark.parametrize("case", SAMPLERS)
def test_a_textbook_sampler_agrees_with_its_reference(case):
    model, steps = SAMPLERS[case]()
    idata = fit(model, 2000, step=steps, var_names=[v.name for v in (*model.deterministics, model["sigma2"])])
    assert not disagreements(reference_draws(idata, case), case)


# Wrong conditionals.


def one_limit_among_many():
    upper = np.where(np.arange(300) == 170, 9.0, np.inf)
    x = pm.Normal("x", shape=300)
    pm.Potential("limit", pt.switch(x[170] < 9, 0, -np.inf))
    return x, pm.TruncatedNormal.dist(0, 1, upper=upper), pm.TruncatedNormal.dist(0, 1, upper=np.full(300, 9.0))


def limit_set_by_a_discrete_variable():
    sign, z = pm.Bernoulli("sign", 0.7), pm.Normal("z", initval=1.0)
    pm.Potential("agree", pt.switch(pt.eq(z > 0, sign), 0, -np.inf))
    ends = {"lower": pt.switch(sign, 0, -np.inf), "upper": pt.switch(sign, np.inf, 0)}
    return z, pm.TruncatedNormal.dist(0, 1, **ends), pm.TruncatedNormal.dist(0, 1, lower=0)


def prior_odds_left_out():
    mu, z = pm.Normal("mu", [0, 1]), pm.Bernoulli("z", 0.45, shape=len(Y))
    pm.Normal("y", mu[z], 1, observed=Y)
    first, second = (pt.exp(-((Y - mu[k]) ** 2) / 2) for k in range(2))
    return (
        z,
        pm.Bernoulli.dist(0.45 * second / (0.55 * first + 0.45 * second)),
        pm.Bernoulli.dist(second / (first + second)),
    )


def category_left_out():
    z = pm.Categorical("z", [0.6, 0.399, 0.001])
    return z, pm.Categorical.dist([0.6, 0.399, 0.001]), pm.Categorical.dist(np.array([0.6, 0.399]) / 0.999)


def counts_of_one_category_left_out():
    w = pm.Dirichlet("w", np.ones(3))
    counts = pt.eq(pm.Categorical("z", w, shape=8)[:, None], np.arange(3)).sum(axis=0)
    return w, pm.Dirichlet.dist(1 + counts), pm.Dirichlet.dist(1 + counts * np.array([1, 1, 0]))


def support_of_another_family_a_little_short():
    end = pm.Pareto("end", 2, 1, initval=3.0)
    pm.Uniform("y", 0, end, observed=abs(Y))
    return end, pm.Pareto.dist(2 + len(Y), Y.max()), pm.Pareto.dist(2 + len(Y), Y.max() + 1e-3)


def states_taken_for_shocks():
    scale, shocks = pm.HalfNormal("scale"), pm.Normal("shocks", shape=len(Y))
    pm.Normal("y", pt.cumsum(scale * shocks), 1, observed=Y)
    x, precision = pt.cumsum(shocks), 1 + (pt.cumsum(shocks) ** 2).sum()
    right = pm.TruncatedNormal.dist(x @ Y / precision, tau=precision, lower=0)
    return scale, right, pm.HalfNormal.dist(1)


@pytest.mark.parametrize(
    "declare",
    [
        *MISTAKES,
        one_limit_among_many,
        limit_set_by_a_discrete_variable,
        prior_odds_left_out,
        category_left_out,
        counts_of_one_category_left_out,
        support_of_another_family_a_little_short,
        states_taken_for_shocks,
    ],
)
def test_a_conditional_is_accepted_and_with_one_mistake_is_refused(declare):
    with pm.Model():
        variable, right, wrong = declare()
        pml.Gibbs(variable, right)
        with pytest.raises(ValueError, match=f"Gibbs cannot draw '{variable.name}': .*(differ by|changes by)"):
            pml.Gibbs(variable, wrong)


def test_a_constraint_that_is_no_box_and_is_far_in_the_tail_cannot_be_left_out():
    with pm.Model():
        x = pm.Normal("x", 0, 0.01, shape=2)
        pm.Potential("disc", pt.switch((x**2).sum() < 1, 0, -np.inf))
        ordered = pm.Normal("ordered", [-9, 9], 1, transform=transforms.ordered, initval=[-9, 9])
        for variable, wrong in ((x, pm.Normal.dist(0, 0.01, shape=2)), (ordered, pm.Normal.dist([-9, 9], 1))):
            with pytest.raises(ValueError, match="where the model's density is zero"):
                pml.Gibbs(variable, wrong)


def test_a_malformed_conditional_is_refused_with_its_cause():
    with pm.Model():
        stranger = pm.Normal("stranger")
    with pm.Model():
        m, k = pm.Normal("m"), pm.Categorical("k", [0.5, 0.5])
        x, y = pm.Normal("x", m, shape=3), pm.Normal("y", m, observed=1.0)
        for variable, conditional, cause in [
            (x, pm.Normal.dist(m), r"shape \(3,\), and the conditional has the shape \(\)"),
            (x, pm.Laplace.dist(m, 1, shape=2), r"shape \(3,\), and the conditional has the shape \(2,\)"),
            (x, pm.Normal.dist(x[::-1]), "depends on 'x' itself"),
            (x, pm.Normal.dist(pm.Normal.dist(), shape=3), "new random variable"),
            (x, pm.Normal.dist(stranger, shape=3), "'stranger', which is a variable of another model"),
            (x, pm.Normal.dist(pt.scalar("loose"), shape=3), "'loose', which is not a variable or data"),
            (x, pm.Normal.dist(m, -pt.exp(m), shape=3), "invalid parameters"),
            (x, pm.Poisson.dist(1, shape=3), "it is continuous, and the conditional is discrete"),
            (k, pm.Categorical.dist(pt.exp(m) * np.ones(2)), "do not sum to one"),
            (m, pm.CustomDist.dist(random=lambda rng, size: rng.normal(size=size)), "no log-density"),
            (m, x, "must be a `.dist..`.*'x' is a variable of the model"),
            (y, pm.Normal.dist(), "free variable"),
            ([m, x], pm.Normal.dist(), "one variable"),
        ]:
            with pytest.raises(ValueError, match=cause):
                pml.Gibbs(variable, conditional)
        for conditional in (stats.norm(), m + 1):
            with pytest.raises(TypeError, match="must be a PyMC distribution"):
                pml.Gibbs(x, conditional)
        pml.Gibbs(x, pm.Normal.dist(m + pt.zeros_like(x), shape=x.shape))


def test_a_refusal_gives_the_way_out():
    with pm.Model():
        m = pm.Normal("m")
        pm.Normal("y", m, observed=Y)
        with pytest.raises(ValueError, match=r"(?s)its prior is Normal.*`pml.Gibbs\(var, conditional\)`.*Leave it out"):
            pml.Gibbs(m)
        with pytest.raises(ValueError, match=r"(?s)they differ by.*Correct the conditional.*Leave it out"):
            pml.Gibbs(m, pm.Normal.dist(Y.mean(), Y.size**-0.5))


@pytest.mark.parametrize("kind", ["normal", "variance", "rows", "constant"])
def test_one_random_number_for_several_entries_is_refused(kind):
    with pm.Model():
        centres, signs = pm.Exponential("m", 1) * np.array([1.0, 3.0]), np.array([1.0, -1.0])
        declare, conditional = {
            "normal": (lambda: pm.Normal("x", centres), lambda shape: centres + signs * pm.Normal.dist(shape=shape)),
            "variance": (
                lambda: pm.InverseGamma("x", 3.5, centres / 2),
                lambda shape: centres / pm.ChiSquared.dist(7, shape=shape),
            ),
            "rows": (
                lambda: pm.Normal("x", centres[:, None], shape=(2, 3)),
                lambda shape: centres[:, None] + pm.Normal.dist(shape=(*shape, 3)),
            ),
            "constant": (lambda: pm.Normal("x", signs), lambda shape: signs + pm.Normal.dist(shape=shape)),
        }[kind]
        x = declare()
        pml.Gibbs(x, conditional((2,)))
        with pytest.raises(ValueError, match="the `shape=` of 'x'"):
            pml.Gibbs(x, conditional(()))


# Right conditionals that are hard to compute.


@pytest.mark.parametrize(
    ("level", "unit", "prior_sd", "dtype"),
    [(0, 1e-6, 1e3, float), (1e9, 1, 1e10, float), (0, 1e7, np.inf, float), (5, 1, 10, np.float32)],
)
def test_a_regression_on_badly_scaled_data_is_not_refused(level, unit, prior_sd, dtype):
    rng, year = np.random.default_rng(0), np.linspace(1960, 2020, 500)
    X = np.column_stack([np.ones(500), *([year, year**2] if dtype is float else []), rng.normal(size=500)]).astype(
        dtype
    )
    y, k = (level + unit * rng.normal(size=500)).astype(dtype), X.shape[1]
    with pm.Model():
        beta = pm.Normal("beta", 0, prior_sd, shape=k) if np.isfinite(prior_sd) else pm.Flat("beta", shape=k)
        tau = pm.Gamma("tau", 1e-3, 1e-3)
        pm.Normal("y", X @ beta, tau=tau, observed=y)
        V = pt.linalg.inv(tau * (X.T @ X) + np.eye(k) / prior_sd**2)
        pml.Gibbs(beta, pm.MvNormal.dist(V @ (tau * (X.T @ y)), V))
        pml.Gibbs(tau, pm.Gamma.dist(1e-3 + 250, 1e-3 + ((y - X @ beta) ** 2).sum() / 2))


# The draws.


def draws_of(family, **parameters):
    """Sample a variable whose conditional is its prior."""
    with pm.Model() as model:
        step = pml.Gibbs(family("x", **parameters), family.dist(**parameters))
    assert "through PyMC" not in pml.explain(model, step).loc["x", "reason"]
    return fit(model, step=step).posterior["x"].to_numpy()


@pytest.mark.parametrize(
    ("family", "parameters", "exact"),
    [
        (pm.Normal, {"mu": [1, -2], "tau": 4}, stats.norm([1, -2], 0.5)),
        (
            pm.TruncatedNormal,
            {"lower": [40, -1, -50], "upper": [60, 0, -49]},
            stats.truncnorm([40, -1, -50], [60, 0, -49]),
        ),
        (
            pm.TruncatedNormal,
            {"mu": [-30, 0, 2], "sigma": 2, "upper": -1},
            stats.truncnorm(-np.inf, [14.5, -0.5, -1.5], [-30, 0, 2], 2),
        ),
        (pm.Gamma, {"alpha": [0.02, 30], "beta": 3}, stats.gamma([0.02, 30], scale=1 / 3)),
        (pm.InverseGamma, {"alpha": [0.02, 30], "beta": 3}, stats.invgamma([0.02, 30], scale=3)),
        (pm.Beta, {"alpha": [0.02, 0.4, 900], "beta": [0.5, 3, 2]}, stats.beta([0.02, 0.4, 900], [0.5, 3, 2])),
    ],
)
def test_scalar_draws_have_their_distribution_function(family, parameters, exact):
    assert_moments(exact.cdf(draws_of(family, **parameters)), 0.5, np.sqrt(1 / 12))


def test_draws_under_tiny_shapes_stay_inside_their_support():
    assert np.isfinite(np.log(draws_of(pm.InverseGamma, alpha=1e-3, beta=1e12))).all()
    assert np.isfinite(np.log(draws_of(pm.Gamma, alpha=1e-3, beta=1e30))).all()
    shares = draws_of(pm.Dirichlet, a=[1e-4, 3e-4, 1e-4])
    assert np.isfinite(special.logit(shares)).all()
    assert_mean(shares, [0.2, 0.6, 0.2])


def test_dirichlet_and_categorical_draws_have_their_moments():
    exact = [stats.dirichlet(a) for a in ([0.3, 2, 5], [4, 1, 0.7])]
    shares = draws_of(pm.Dirichlet, a=[law.alpha for law in exact])
    assert_moments(shares, [law.mean() for law in exact], np.sqrt([law.var() for law in exact]))
    p = np.array([[0.2, 0.3, 0.5], [0.7, 0.2, 0.1]])
    assert_mean(draws_of(pm.Categorical, p=p)[..., None] == np.arange(3), p)
    assert_mean(draws_of(pm.Bernoulli, logit_p=np.array([-2.0, 1.0])), special.expit([-2, 1]))


@pytest.mark.parametrize("matrix", [{"cov": COV}, {"tau": np.linalg.inv(COV)}, {"chol": np.linalg.cholesky(COV)}])
def test_multivariate_normal_draws_have_their_covariance(matrix):
    means = np.arange(6.0).reshape(2, 3)
    assert_gaussian(draws_of(pm.MvNormal, mu=means, **matrix), means.ravel(), np.kron(np.eye(2), COV))


@pytest.mark.parametrize("spelling", ["inverse", "cholesky", "symmetric solve"])
def test_a_multivariate_normal_follows_the_variables_in_its_matrix(spelling):
    with pm.Model() as model:
        tau = pm.Gamma("tau", 9, 2)
        x = pm.MvNormal("x", np.ones(3), COV / tau)
        P = tau * np.linalg.inv(COV)
        mean = pt.linalg.solve(P, P.sum(axis=1), assume_a="pos" if spelling == "symmetric solve" else "gen")
        matrix = {"inverse": {"cov": pt.linalg.inv(P)}, "cholesky": {"chol": pt.linalg.cholesky(COV / tau)}}
        step = pml.Gibbs(x, pm.MvNormal.dist(mean, **matrix.get(spelling, {"cov": COV / tau})))
    assert_gaussian(fit(model, step=step).posterior["x"], 1, COV / 4)


# Beside other steps.


def normal_sample(y=Y):
    with pm.Model(coords={"group": ["a"]}) as model:
        data = pm.Data("data", y)
        mu, tau = pm.Normal("mu", 0, 2, dims="group"), pm.Gamma("tau", 2, 1)
        observed = pm.Normal("y", mu[0], tau=tau, observed=data, shape=data.shape)
        precision = data.size * tau + 1 / 4
        of_mu = pml.Gibbs(mu, pm.Normal.dist(tau * data.sum() / precision, tau=precision, shape=1))
        of_tau = pml.Gibbs(tau, pm.Gamma.dist(2 + data.size / 2, 1 + ((observed - mu[0]) ** 2).sum() / 2))
    return model, of_mu, of_tau


def assert_normal_sample(idata, y=Y, lowest=-6):
    def log_density(mu, tau):
        prior = stats.norm.logpdf(mu, 0, 2) + stats.gamma.logpdf(tau, 2)
        return prior + sum(stats.norm.logpdf(value, mu, tau**-0.5) for value in y)

    exact = grid_moments(log_density, midpoints(lowest, 8), midpoints(0, 10))
    for name, moments in zip(("mu", "tau"), exact, strict=True):
        assert_moments(idata.posterior[name], *moments)


def test_it_works_under_pymc_and_beside_its_metropolis():
    model, of_mu, of_tau = normal_sample()
    assert_normal_sample(fit_with_pymc(model, pm.step_methods.CompoundStep([of_mu, of_tau])))
    assert_normal_sample(fit(model, step=[of_tau, pm.Metropolis([model["mu"]], model=model)], cores=1))
    assert_normal_sample(fit(model, step=of_mu))


def test_it_works_in_a_random_scan_and_restricted_to_a_set():
    model, *steps = normal_sample()
    assert_normal_sample(fit(model, 2000, step=pml.RandomScan(steps), cores=1))
    restricted = pml.RestrictedGibbs(steps, model["mu"] > 1, model)
    assert_normal_sample(fit(model, 2000, step=restricted, cores=1, initvals={"mu": [2.0]}), lowest=1)


def test_it_follows_new_data_and_survives_pickling():
    model, *steps = cloudpickle.loads(cloudpickle.dumps(normal_sample()))
    fit(model, 10, step=steps)
    pm.set_data({"data": 2 * Y[:4]}, model=model)
    assert_normal_sample(fit(model, step=steps), 2 * Y[:4])


def test_it_is_checked_again_when_the_data_change():
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1)
        pm.Binomial("y", 10, p, observed=pm.Data("successes", 3))
        step = pml.Gibbs(p, pm.Beta.dist(4, 8))
        pm.set_data({"successes": 4})
    with pytest.raises(ValueError, match="differ by"):
        fit(model, step=step)


@pytest.mark.filterwarnings("ignore:Data in y contains missing values")
def test_a_conditional_is_given_the_imputed_values():
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 1)
        y = pm.Normal("y", mu, 1, observed=np.r_[Y, np.nan, np.nan])
        step = pml.Gibbs(mu, pm.Normal.dist(y.sum() / 9, 1 / 3))
    assert_moments(fit(model, step=step).posterior["mu"], Y.sum() / 7, np.sqrt(1 / 7))


@pytest.mark.parametrize("stated", ["scale", "shocks"])
def test_a_conditional_is_given_the_declared_shocks_of_a_path(stated):
    with pm.Model() as model:
        scale, of_scale, _ = states_taken_for_shocks()
        A = scale * np.tri(len(Y))
        P = A.T @ A + np.eye(len(Y))
        of_shocks = pm.MvNormal.dist(pt.linalg.solve(P, A.T @ Y), tau=P)
        step = pml.Gibbs(model[stated], of_scale if stated == "scale" else of_shocks)
    steps = np.minimum.outer(*[np.arange(1, len(Y) + 1)] * 2)
    marginal = np.vectorize(lambda s: stats.multivariate_normal.logpdf(Y, cov=s**2 * steps + np.eye(len(Y))) - s**2 / 2)
    assert_moments(fit(model, step=step).posterior["scale"], *grid_moments(marginal, midpoints(0, 5))[0])


def test_overrelaxed_draws_beside_censored_values_have_the_posterior_by_quadrature():
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 2), pm.Gamma("tau", 2, 1)
        pm.Normal("y", mu, tau=tau, observed=Y)
        z = pm.Normal("z", mu, tau=tau, shape=4, initval=np.full(4, 4.0))
        pm.Potential("limit", pt.switch(z > 2.5, 0, -np.inf))
        both, precision = pt.concatenate([Y, z]), 10 * tau + 1 / 4
        steps = [
            pml.Gibbs(z, pm.Truncated.dist(pm.Normal.dist(mu, tau=tau), lower=2.5, shape=4)),
            pml.Gibbs(mu, pm.Normal.dist(tau * both.sum() / precision, tau=precision)),
            pml.Gibbs(tau, pm.Gamma.dist(7, 1 + ((both - mu) ** 2).sum() / 2)),
        ]
    posterior = fit(model, 20_000, step=steps).posterior

    def log_density(mu, tau):
        law = stats.norm(mu, tau**-0.5)
        return stats.norm.logpdf(mu, 0, 2) + stats.gamma.logpdf(tau, 2) + sum(map(law.logpdf, Y)) + 4 * law.logsf(2.5)

    for name, moments in zip(("mu", "tau"), grid_moments(log_density, midpoints(-4, 9), midpoints(0, 4)), strict=True):
        assert_moments(posterior[name], *moments)
    draws = posterior["mu"].to_numpy()[0]
    assert np.corrcoef(draws[1:], draws[:-1])[0, 1] < 0


# Other families.


def test_a_new_conjugate_pair_needs_only_public_names():
    """The upper end of uniform data has a Pareto prior, and so a Pareto conditional."""
    with pm.Model() as model:
        end = pm.Pareto("end", 2, 1, initval=3.0)
        pm.Uniform("y", 0, end, observed=abs(Y))
        step = pml.Gibbs(end, pm.Pareto.dist(2 + len(Y), Y.max()))
    first, again = (fit(model, 1000, step=step, cores=cores).posterior["end"].to_numpy() for cores in (1, 2))
    assert_moments(stats.pareto(2 + len(Y), scale=Y.max()).cdf(first), 0.5, np.sqrt(1 / 12))
    np.testing.assert_array_equal(first, again)
    assert (first[0] != first[1]).all()


def test_a_wishart_and_a_custom_conditional_are_drawn_through_pymc():
    y = np.random.default_rng(0).normal(size=(8, 2))
    with pm.Model() as model:
        precision, m = pml.Wishart("precision", 4, np.eye(2)), pm.Normal("m")
        pm.MvNormal("y", np.zeros(2), tau=precision, observed=y)
        x, scale = pm.Normal("x", m), np.linalg.inv(np.eye(2) + y.T @ y)
        custom = pm.CustomDist.dist(
            m,
            logp=lambda value, mean: -((value - mean) ** 2) / 2,
            random=lambda mean, rng, size: rng.normal(mean, size=size),
        )
        steps = [pml.Gibbs(precision, pml.Wishart.dist(12, scale)), pml.Gibbs(x, custom)]
    posterior = fit(model, 800, step=steps).posterior
    assert_mean(posterior["precision"], 12 * scale)
    assert_moments(posterior["x"], 0, np.sqrt(2))


def test_a_shifted_distribution_is_a_conditional_too():
    with pm.Model() as model:
        total = pm.Poisson("total", 10)
        pm.Binomial("seen", total, 0.6, observed=5)
        step = pml.Gibbs(total, 5 + pm.Poisson.dist(4))
    assert_moments(fit(model, 800, step=step).posterior["total"], 9, 2)
