"""`pml.Gibbs` finds mistakes that show only at some values of the other variables, and raises no false alarm."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.step_methods.arraystep import BlockedStep

import pymc_latent as pml
from tests.support.checks import assert_gaussian, fit, fit_with_pymc

WRONG = "Gibbs cannot draw '{}': .*differ by"


@pytest.mark.parametrize("sampler", ["compiled", "beside Python", "pm.sample"])
def test_a_mistake_that_shows_only_in_the_posterior_is_raised_by_sampling(sampler):
    y = 100 + np.random.default_rng(0).laplace(size=50)
    with pm.Model() as model:
        mu, lam = pm.Normal("mu", 0, 1000), pm.Gamma("lam", 2, 1)
        pm.Laplace("y", mu, 1 / lam, observed=y)
        rates = abs(y - mu).sum(), abs((y - mu).sum())
        right, wrong = (pml.Gibbs(lam, pm.Gamma.dist(2 + 50, 1 + rate)) for rate in rates)

    def run(step):
        steps = [step] if sampler == "compiled" else [step, pm.Metropolis([mu], model=model)]
        if sampler == "pm.sample":
            return fit_with_pymc(model, steps, 100, initvals={"mu": 99.0})
        return fit(model, 100, step=steps, cores=1, initvals={"mu": 99.0})

    run(right)
    with pytest.raises(ValueError, match=WRONG.format("lam")):
        run(wrong)


class SetsData(BlockedStep):
    """Leaves its variable alone, and sets `data` to 1, and to 2 in a few late sweeps."""

    stats_dtypes_shapes = {"calls": (int, [])}  # noqa: RUF012

    def __init__(self, vars, data):
        self.vars, self.data, self.calls = vars, data, 0

    def step(self, point):
        self.calls += 1
        self.data.set_value(2.0 if 90 < self.calls < 95 else 1.0)
        return point, [{"calls": self.calls}]


@pytest.mark.parametrize("power", [1, 2])
def test_a_conditional_is_checked_with_the_data_that_another_step_has_set(power):
    y = np.random.default_rng(0).normal(size=10)
    with pm.Model() as model:
        k, b, idle = pm.Data("k", 0.0), pm.Normal("b"), pm.Normal("idle")
        pm.Normal("y", k * b, 1, observed=y)
        precision = 1 + 10 * k**power
        steps = [
            SetsData([model.rvs_to_values[idle]], k),
            pml.Gibbs(b, pm.Normal.dist(k * y.sum() / precision, tau=precision)),
        ]
    if power == 2:
        fit_with_pymc(model, steps, 100, tune=10)
    else:
        with pytest.raises(ValueError, match=WRONG.format("b")):
            fit_with_pymc(model, steps, 100, tune=10)


def left_to_right_chain():
    y = np.random.default_rng(0).poisson(np.repeat([2, 6], 50))
    s = pml.MarkovChain("s", [[0.98, 0.02], [0, 1]], [1, 0], shape=100)
    low, high = pm.Gamma("low", 2, 1), pm.Gamma("high", 2, 1)
    pm.Poisson("y", pt.switch(s, high, low), observed=y)
    return high, pm.Gamma.dist(2 + (s * y).sum(), 1 + s.sum()), pm.Gamma.dist(2 + (s * y).sum(), 1)


def counts_with_a_fixed_total():
    w = pm.Dirichlet("w", np.ones(3))
    z = pm.Multinomial("z", 300, w)
    return w, pm.Dirichlet.dist(1 + z), pm.Dirichlet.dist(1 + z[::-1])


def total_that_its_counts_hold_fixed():
    rate = pm.Gamma("rate", 30, 1)
    total = pm.Poisson("total", rate, initval=30)
    pm.Multinomial("z", total, np.ones(3) / 3)
    return rate, pm.Gamma.dist(30 + total, 2), pm.Gamma.dist(60, 2)


def one_category_of_many():
    k, means = pm.Categorical("k", np.ones(40) / 40), np.arange(40.0)
    x = pm.Normal("x", pt.constant(means)[k])
    return x, pm.Normal.dist(k), pm.Normal.dist(pt.switch(pt.eq(k, 23), 0, k))


@pytest.mark.parametrize(
    "declare", [left_to_right_chain, counts_with_a_fixed_total, total_that_its_counts_hold_fixed, one_category_of_many]
)
def test_a_mistake_at_values_that_random_steps_miss_is_refused_at_once(declare):
    with pm.Model():
        variable, right, wrong = declare()
        pml.Gibbs(variable, right)
        with pytest.raises(ValueError, match=WRONG.format(variable.name)):
            pml.Gibbs(variable, wrong)


@pytest.mark.parametrize("level", [0, 1e6])
def test_conditionals_may_be_written_with_partial_residuals(level):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(30), rng.normal(0.5, size=30)])
    y = level + X @ [1, 2] + rng.normal(size=30)
    with pm.Model() as model:
        a, b = pm.Flat("a"), pm.Flat("b")
        mu = X @ pm.Deterministic("beta", pt.stack([a, b]))
        pm.Normal("y", mu, 1, observed=y)
        steps = [
            pml.Gibbs(v, pm.Normal.dist((y - mu + x * v) @ x / (x @ x), tau=x @ x))
            for v, x in zip((a, b), X.T, strict=True)
        ]
        with pytest.raises(ValueError, match="depends on 'a' itself"):
            pml.Gibbs(a, pm.Normal.dist((y - mu).mean(), tau=30))
        with pytest.raises(ValueError, match="differ by"):
            pml.Gibbs(a, pm.Normal.dist((y - mu + a).mean(), tau=29))
    covariance = np.linalg.inv(X.T @ X)
    assert_gaussian(fit(model, step=steps).posterior["beta"], covariance @ X.T @ y, covariance)


def fit_quadratic_trend(level, unit, prior_sd):
    rng, year = np.random.default_rng(0), np.linspace(1960, 2020, 500)
    X, y = np.column_stack([np.ones(500), year, year**2]), level + unit * rng.normal(size=500)
    with pm.Model() as model:
        beta, tau = pm.Normal("beta", 0, prior_sd, shape=3), pm.Gamma("tau", 1e-3, 1e-3)
        pm.Normal("y", X @ beta, tau=tau, observed=y)
        V = pt.linalg.inv(tau * (X.T @ X) + np.eye(3) / prior_sd**2)
        steps = [
            pml.Gibbs(beta, pm.MvNormal.dist(V @ (tau * (X.T @ y)), V)),
            pml.Gibbs(tau, pm.Gamma.dist(1e-3 + 250, 1e-3 + ((y - X @ beta) ** 2).sum() / 2)),
        ]
    fit(model, 100, step=steps)


@pytest.mark.parametrize(("level", "unit", "prior_sd"), [(0, 1e-6, 1e3), (1e3, 1, 1e10), (0, 1e7, 1e12)])
def test_a_regression_on_badly_scaled_data_is_not_refused_at_its_draws(level, unit, prior_sd):
    fit_quadratic_trend(level, unit, prior_sd)


def test_an_inverse_whose_rounding_moves_the_mean_by_a_standard_deviation_is_refused():
    with pytest.raises(ValueError, match="loses its digits"):
        fit_quadratic_trend(1e6, 1, 1e10)


def test_sums_of_squares_in_single_precision_are_not_refused_at_their_draws():
    y = (30 + np.random.default_rng(0).normal(size=500)).astype(np.float32)
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 100), pm.Gamma("tau", 2, 1)
        pm.Normal("y", mu, tau=tau, observed=y)
        step = pml.Gibbs(tau, pm.Gamma.dist(252, 1 + (y @ y - 2 * mu * y.sum() + 500 * mu**2) / 2))
    fit(model, 100, step=step)


def test_a_sparse_mixture_is_not_refused_at_its_draws():
    y, means = np.random.default_rng(0).normal(size=40), np.array([0.0, 3, 9, 30])
    with pm.Model() as model:
        w = pm.Dirichlet("w", np.full(4, 1e-3))
        z = pm.Categorical("z", w, shape=40)
        pm.Normal("y", pt.constant(means)[z], observed=y)
        steps = [
            pml.Gibbs(z, pm.Categorical.dist(logit_p=pt.log(w) - (y[:, None] - means) ** 2 / 2)),
            pml.Gibbs(w, pm.Dirichlet.dist(1e-3 + pt.eq(z[:, None], np.arange(4)).sum(axis=0))),
        ]
    fit(model, 100, step=steps, chains=4)


def shares_near_one(b):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        x = pm.Beta("x", pm.Exponential("a", 1), pm.Exponential("b", 1), shape=200)
        pm.Binomial("y", 10, x, observed=rng.binomial(10, rng.beta(0.5, b, 200)))
    return model, x


@pytest.mark.parametrize("var_names", [None, ["b"]])
def test_clamped_draws_that_bias_their_prior_s_parameters_give_a_warning(var_names):
    model, x = shares_near_one(0.05)
    with pytest.warns(UserWarning, match=r"'x' are at the limit of floating point.*'a', 'b'.*integrate=\[x\]"):
        fit(model, 200, step=pml.Gibbs(x, model=model), var_names=var_names)


def test_gamma_draws_at_their_floor_give_a_warning():
    with pm.Model() as model:
        shape = pm.Uniform("shape", 1e-3, 2e-3)
        step = pml.Gibbs(pm.Gamma("x", shape, 1, shape=20), pm.Gamma.dist(shape, 1, shape=20))
    with pytest.warns(UserWarning, match="'x' are at the limit of floating point"):
        fit(model, 200, step=step)


@pytest.mark.filterwarnings("error:.*limit of floating point")
def test_there_is_no_warning_without_clamped_draws_or_with_them_integrated_out():
    model, x = shares_near_one(1.0)
    fit(model, 200, step=pml.Gibbs(x, model=model))
    model, x = shares_near_one(0.05)
    fit(model, 200, step=pml.CompiledNUTS([model["a"], model["b"]], integrate=[x], model=model))
    fit(model, 200)
