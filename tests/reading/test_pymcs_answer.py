"""Models in other people's spellings get PyMC's posterior from our steps, or go to PyMC."""

import copy

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.sparse as ps
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Exp
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import Elemwise
from scipy import sparse, special, stats
from scipy.signal import lfilter

import pymc_latent as pml
from pymc_latent.reading.recognisers import RECOGNISERS
from pymc_latent.terms.reader import Recogniser
from tests.support.checks import QUIET, assert_moments, fit, grid_moments, midpoints, steps_of
from tests.support.hard_models import miskeyed_logit, threshold_model

Y = np.arange(6.0)
NEIGHBOURS = sparse.csr_matrix(np.eye(6, k=1) + np.eye(6, k=-1))
PYTHON_ONLY = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "tune": 5, "chains": 1, "cores": 1}


@pytest.mark.parametrize(
    "spelling",
    [
        lambda eta: {"logit_p": eta},
        lambda eta: {"p": 1 / (1 + pt.exp(-eta))},
        lambda eta: {"p": pt.exp(eta) / (1 + pt.exp(eta))},
        lambda eta: {"p": 1 - pm.math.invlogit(-eta)},
    ],
)
@pytest.mark.thorough(quick=["<lambda>1"])
def test_a_miskeyed_regressor_does_not_truncate_a_logit(spelling):
    model, truth = miskeyed_logit(spelling)
    assert steps_of(model)["b"] == "ConjugateNormal"
    assert_moments(fit(model, 1500).posterior["b"], *truth)


def test_a_change_point_summed_out_with_logsumexp():
    rng, n = np.random.default_rng(0), 300
    y = 0.01 * rng.normal(size=n) + 0.05 * (np.arange(n) >= 150)
    means = 0.05 * (np.arange(n) >= np.arange(145, 155)[:, None])
    with pm.Model() as model:
        pm.Normal("other", 0, tau=pm.Gamma("rate", 2, 1), observed=Y)
        pm.Potential("fit", pm.math.logsumexp(pm.logp(pm.Normal.dist(means, pm.HalfNormal("sigma", 0.5)), y).sum(-1)))
    squares = ((y - means) ** 2).sum(1)
    (truth,) = grid_moments(
        lambda s: special.logsumexp(-squares / 2 / s[:, None] ** 2, axis=1) - n * np.log(s) - 2 * s**2,
        midpoints(0.005, 0.02),
    )
    assert_moments(fit(model, 1500).posterior["sigma"], *truth)


def test_a_mixture_with_an_outlier():
    y = np.r_[np.random.default_rng(0).normal(size=30), 60.0]
    with pm.Model() as model:
        pm.Normal("other", 0, tau=pm.Gamma("rate", 2, 1), observed=Y)
        pm.NormalMixture("y", [0.5, 0.5], pt.stack([pm.Normal("mu", 0, 0.1), 0]), 1, observed=y)

    def log_density(mu):
        return np.logaddexp(stats.norm.logpdf(y, mu[:, None]), stats.norm.logpdf(y)).sum(1) - 50 * mu**2

    assert steps_of(model)["mu"] == "CompiledMetropolis"
    assert_moments(fit(model, 1500).posterior["mu"], *grid_moments(log_density, midpoints(-1, 2))[0])


@pytest.mark.parametrize(
    ("form", "truth"),
    [
        (lambda x: pm.math.logsumexp(x), 800 + np.log(2)),
        (lambda x: pm.math.logaddexp(x[0], x[1]), 800 + np.log(2)),
        (lambda x: pt.log(1 + pt.exp(x)), 800),
        (lambda x: pt.log(pt.sigmoid(-x)), -800),
        (lambda x: pt.log(1 - pt.sigmoid(x)), -800),
        (lambda x: pt.log(pm.math.softmax(x * np.array([1, -1])))[1], -1600),
        (lambda x: pt.exp(x) / pt.exp(x).sum(), 0.5),
        (lambda x: pt.log(pt.erfc(x)), np.log(2) + special.log_ndtr(-800 * np.sqrt(2))),
        (lambda x: pt.log(pt.exp(x)), 800),
        (lambda x: pm.math.logaddexp(-2 * x, pm.Data("far", -900.0)), -900),
        (lambda x: pm.math.logsumexp(pt.stack([-2 * x[0], -900.0])), -900),
        (lambda x: x + pt.log(1 - pt.sigmoid(pm.Data("far", 100.0))) + pt.log1p(pt.exp(pm.Data("big", 900.0))), 1600),
        (lambda x: x @ pt.exp(-pm.Data("far", np.array([0.0, 900.0]))), 800),
        (lambda x: pm.logp(pm.NormalMixture.dist([0.5, 0.5], [0, 1], 1), x), np.log(0.5) + stats.norm.logpdf(799)),
        (lambda x: pm.logp(pm.Binomial.dist(5, logit_p=x / 20), 4), np.log(5) - 40),
        (lambda x: pm.logp(pm.NegativeBinomial.dist(mu=pt.exp(x / 20), alpha=2), 4), np.log(20) - 80),
    ],
)
def test_deterministics_do_not_overflow(form, truth):
    with pm.Model() as model:
        pm.Deterministic("f", form(pm.Normal("x", 800, 1e-9, shape=2)))
    np.testing.assert_allclose(fit(model, 1, tune=0, chains=1).posterior["f"], truth, rtol=1e-7)


@pytest.mark.parametrize(
    "spelling",
    [
        lambda x, b, c: pt.switch(x > c, b * pt.sqrt(x - c), 0),
        lambda x, b, c: b * pt.where(x <= c, 0, (x - c) ** 0.5),
        lambda x, b, c: pt.switch(x > c, b, 0) * pt.sqrt(x - c),
        lambda x, b, c: pt.switch(x > c, (b + pt.log(x - c)) / (x - c) ** -0.5 - pt.sqrt(x - c) * pt.log(x - c), 0),
    ],
)
def test_nan_stays_in_the_branch_that_is_not_taken(spelling):
    model, truth = threshold_model(spelling)
    assert steps_of(model) == {"b": "ConjugateNormal", "c": "CompiledMetropolis"}
    assert_moments(fit(model).posterior["c"], *truth)


@pytest.mark.parametrize("imputed", [False, True])
def test_bounds_on_missing_values_count(imputed):
    y = np.random.default_rng(0).normal(1, 1, 100)
    cut, above = y > 1, pm.distributions.transforms.Interval(1.0, None)
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 10)
        if imputed:
            pm.Normal("y", mu, 1, observed=np.where(cut, np.nan, y), default_transform=above)
        else:
            pm.Normal("y", mu, 1, observed=y[~cut])
            pm.Normal("y_unobserved", mu, 1, shape=int(cut.sum()), transform=above)
        model.set_initval(model["y_unobserved"], np.full(cut.sum(), 2.0))

    def log_density(m):
        return stats.norm.logpdf(y[~cut], m[:, None]).sum(1) + cut.sum() * stats.norm.logsf(1, m) - m**2 / 200

    posterior = fit(model).posterior
    assert posterior["y_unobserved"].min() > 1
    assert_moments(posterior["mu"], *grid_moments(log_density, midpoints(0, 2))[0])


def test_a_batch_refills_an_observed_variable_that_feeds_another_term():
    rng = np.random.default_rng(0)
    x = rng.normal(size=100)
    counts = rng.poisson(np.exp(0.8 * x))
    with pm.Model() as model:
        seen = pm.Normal("x", pm.Normal("mu", 0, 10), 1, observed=pm.Data("data", x))
        pm.Poisson("counts", pt.exp(pm.Normal("b", 0, 5) * seen), observed=counts)
    fits = pml.sample_many(model, {1: x, -1: -x}, cores=1, random_seed=1, **QUIET)
    ((mean, sd),) = grid_moments(
        lambda b: stats.poisson.logpmf(counts, np.exp(b[:, None] * x)).sum(1) - b**2 / 50, midpoints(0, 2)
    )
    for sign in (1, -1):
        assert_moments(fits[sign].posterior["b"], sign * mean, sd)


def test_a_batch_refills_data_in_the_closure_of_a_density():
    with pm.Model() as model:
        shift = pm.Data("shift", 0.0)
        mu = pm.Normal("mu", pm.Normal("top", 0, 100), 100)
        pm.CustomDist("y", mu, logp=lambda value, mu: -0.5 * (value - mu - shift) ** 2, observed=Y)
    fits = pml.sample_many(model, {k: {"shift": float(k)} for k in (5, -5)}, random_seed=1, **QUIET)
    for k in (5, -5):
        assert_moments(fits[k].posterior["mu"], Y.mean() - k, 6**-0.5)
    assert shift.get_value() == 0


def test_set_data_reaches_the_bounds_of_a_transform():
    with pm.Model() as model:
        low = pm.Data("low", 0.0)
        above = pm.distributions.transforms.Interval(bounds_fn=lambda *_: (low, None))
        pm.Normal("y", pm.Normal("mu", 0, 1, transform=above, initval=3), 1, observed=0.0)
        step = pml.assign_steps()
        pm.set_data({"low": 2.0})
    law = stats.truncnorm(2 * np.sqrt(2), np.inf, scale=np.sqrt(0.5))
    for given in (None, step):
        assert_moments(fit(model, step=given).posterior["mu"], law.mean(), law.std())


def test_nan_from_set_data_is_named():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=pm.Data("data", Y))
        pm.set_data({"data": np.r_[Y[:5], np.nan]})
    with pytest.raises(ValueError, match="data of 'y' are nan at position 5"):
        fit(model)


def test_a_loop_in_a_deterministic_is_safe_on_threads_and_is_left_as_it_was():
    x = np.random.default_rng(0).normal(size=30)
    with pm.Model() as model:
        b = pm.Normal("b", 0, 5)
        pm.Normal("y", b * x, 1, observed=2 * x)
        # Sorting has no compiled form, so the loop runs through Python.
        stock = pytensor.scan(lambda u, s: u + 0.9 * pt.sort(s), [b * x], [pt.zeros(1)], return_updates=False)[:, 0]
        pm.Deterministic("stock", stock)
    (loop,) = (v.owner.op for v in ancestors([stock]) if v.owner and isinstance(v.owner.op, Scan))
    inner = list(ancestors(loop.inner_outputs))
    posterior = fit(model, 3000, cores=2).posterior
    expected = posterior["b"].to_numpy()[..., None] * lfilter([1], [1, -0.9], x)
    np.testing.assert_allclose(posterior["stock"], expected, rtol=1e-6, atol=1e-6)
    assert list(ancestors(loop.inner_outputs)) == inner


def test_a_garch_can_still_be_differentiated_after_a_fit():
    with pm.Model() as model:
        shocks = pm.GARCH11.dist(pm.HalfNormal("omega"), pm.Uniform("a", 0, 0.5), 0.3, 0.5, shape=6)
        pm.Potential("garch", pm.logp(shocks, Y - pm.Normal("mu")))
    before = pytensor.dprint(model.potentials, file="str")
    assert set(steps_of(model).values()) == {"CompiledNUTS"}
    assert pytensor.dprint(model.potentials, file="str") == before
    assert model.dlogp().type.ndim == 1


def whittle():
    z = np.exp(-1j * Y)
    pm.Exponential("I", abs(1 - pm.Uniform("phi", -1, 1) * z) ** 2, observed=Y + 1)
    pm.Normal("other", pm.Normal("mu"), observed=Y)


def labelled():
    pm.modelcontext(None).add_coord("i", range(6))
    pmd.Normal("y", pmd.Normal("m"), pmd.HalfNormal("s"), observed=pmd.as_xtensor(Y, dims="i"), dims="i")


def own_nan():
    data = pm.Data("data", Y)
    pm.CustomDist("y", pm.Normal("m"), logp=lambda y, m: pt.switch(pt.isnan(y), 0, -((y - m) ** 2)), observed=data)
    data.set_value(np.r_[np.nan, Y[1:]])


def nearly_singular():
    covariance = np.array([[1, 1 - 1e-14], [1 - 1e-14, 1]])
    pm.MvNormal("y", pm.Normal("m", shape=2), covariance, observed=np.zeros((1, 2)))


def bound_in_a_chain():
    transforms, low = pm.distributions.transforms, pm.Normal("low")
    chain = transforms.Chain([transforms.Interval(bounds_fn=lambda *p: (p[-2], None)), transforms.ordered])
    pm.Normal("x", low, 1, shape=2, transform=chain, initval=[1.0, 2.0])


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (whittle, "complex128"),
        (labelled, "not a plain real array"),
        (own_nan, "data that only PyMC can use"),
        (nearly_singular, "too nearly singular"),
        (bound_in_a_chain, "transform of 'x' depends on other variables"),
    ],
)
def test_what_cannot_be_read_goes_to_pymc_with_the_reason(build, reason):
    with pm.Model() as model:
        build()
    table = pml.explain(model)
    assert table["reason"].str.startswith("PyMC's choice").all()
    assert table["reason"].str.contains(reason).all()


def test_a_fault_of_the_reader_costs_speed_and_not_the_fit(monkeypatch):
    monkeypatch.setitem(RECOGNISERS, pm.Normal.rv_type, Recogniser(lambda reader: 1 / 0))
    with pm.Model() as model:
        pm.Normal("mu")
    with pytest.warns(UserWarning, match="our reader failed on it with ZeroDivisionError"):
        assert steps_of(model) == {"mu": "NUTS"}


def car():
    pm.Normal("y", pm.CAR("x", np.zeros(6), NEIGHBOURS, 0.5, 1.0), observed=Y)


def sparse_constant():
    pm.Normal("y", ps.dot(ps.as_sparse(NEIGHBOURS), pm.Normal("b", shape=(6, 1)))[:, 0], observed=Y)


def sparse_shared():
    mean = ps.structured_dot(pytensor.shared(NEIGHBOURS), pm.Normal("b", shape=(6, 1)))[:, 0]
    pm.Normal("y", mean, tau=pm.Gamma("t", 2, 2), observed=Y)


def named_like_ours():
    for name in ("Wishart_sd", "NormalRV"):
        sd = pm.CustomDist(
            name, logp=lambda v: -v, transform=pm.distributions.transforms.log, initval=1, class_name=name
        )
        pm.Normal(f"y_{name}", 0, sd, observed=Y)


@pytest.mark.parametrize("build", [whittle, car, sparse_constant, sparse_shared, labelled, named_like_ours])
def test_models_that_pymc_can_sample_are_sampled(build):
    with pm.Model() as model:
        build()
    posterior = fit(model, 5, max_treedepth=2, **PYTHON_ONLY).posterior
    assert all(np.isfinite(posterior[rv.name]).all() for rv in model.free_RVs)


def test_a_subclass_of_an_operation_means_what_it_says():
    class Doubled(Exp):
        nfunc_spec = None

        def impl(self, x):
            return 2 * np.exp(x)

    Doubled.__name__, as_doubled = "Exp", copy.copy(pt.exp.scalar_op)
    as_doubled.__class__ = Doubled
    with pm.Model() as model:
        pm.Deterministic("f", Elemwise(as_doubled)(pm.Normal("x")))
    posterior = fit(model, 5).posterior
    np.testing.assert_allclose(posterior["f"], 2 * np.exp(posterior["x"]))


@pytest.mark.parametrize("period", [33, 52])
@pytest.mark.thorough(quick=["33"])
def test_a_long_season_gets_ffbs(period):
    model = pml.models.structural(np.random.default_rng(0).normal(size=120), seasonal=period)
    assert set(steps_of(model).values()) == {"FFBS"}
    assert np.isfinite(fit(model, 3, tune=3, chains=1).posterior["seasonal"]).all()


@pytest.mark.parametrize("step", [pml.FFBS, pml.CompiledMetropolis, pml.IndependenceMetropolis])
def test_a_step_outside_a_model_says_what_to_do(step):
    with pm.Model():
        x = pm.Normal("x")
    with pytest.raises(TypeError, match="Pass one as `model=`"):
        step([x])
