"""Moves of log-variances with a trend or factors integrated out, against importance sampling with dense covariances."""

from unittest import mock

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_latent as pml
from pymc_latent.graph.errors import Disagreement
from pymc_latent.graph.evaluate import State
from pymc_latent.kernels.linalg.static_factors import LEAST_VARIANCE, PredictRow, TriangulariseRows
from pymc_latent.kernels.runtime.frame import TUNING, _called
from pymc_latent.reading.audit import Audit
from pymc_latent.reading.model import read_model
from pymc_latent.steps.compiled import binding_of, sweep_program
from pymc_latent.sweep.machine import Machine
from tests.support.checks import assert_mean, blocks_of, fit

PRIOR_DRAWS, SWEEPS, BURN_IN, N = 150_000, 12_000, 600, 6
LEVELS = np.array([0.3, 1.9, 1.4, -0.8, -0.9, 2.5])
PANEL = np.array([[0.9, 0.8, -0.3], [-0.4, -0.3, 0.9], [1.5, 1.1, np.nan], [-0.6, -0.6, 0.2]])


def autoregressions(rng, mean, slope, sd, first_sd, n):
    """Draw paths (draws, series, n) from their prior. The parameters broadcast to (draws, series)."""
    shape = np.broadcast_shapes(np.shape(mean), np.shape(slope), np.shape(sd))
    paths = [mean + first_sd * rng.normal(size=shape)]
    for _ in range(n - 1):
        paths.append(mean + slope * (paths[-1] - mean) + sd * rng.normal(size=shape))
    return np.stack(paths, axis=-1)


def log_normal(y, covariances):
    solved = np.linalg.solve(covariances, np.broadcast_to(y, covariances.shape[:-1])[..., None])[..., 0]
    return -0.5 * (np.linalg.slogdet(covariances)[1] + solved @ y)


def alone(model, moved, integrate, names, tune=0, **patches):
    """Run the one step, with every move in every sweep. Return its draws (1, sweeps, entries) and its kernels."""
    patches = {"_LEAST_SHARE": 1.0, "_PAIR_SHARE": 1.0, "_EXCHANGES": 10.0, "_ONE_EXCHANGE": 1.0} | patches
    with mock.patch.multiple("pymc_latent.sweep.volatilities", **patches):
        step = pml.CompiledMetropolis(
            [model[v] for v in moved], model, integrate=[model[v] for v in integrate], moves=2
        )
    structure = binding_of(step).structure
    machine = Machine(sweep_program(structure, [step]), State(structure.graph), np.random.default_rng(1))
    sweep, leaves, draws = machine.link(machine.sweep), structure.leaves(map(structure.variable, names)).ids, []
    for count in range(SWEEPS + BURN_IN):
        machine.clock[TUNING] = count < tune
        sweep()
        draws.append(machine.memory[leaves])
    return np.array(draws[BURN_IN:])[None], {kernel.__name__ for kernel in _called(machine.sweep)}


def assert_same_posterior(draws, prior, log_likelihood):
    """The means of the draws and of their squares must be those of the weighted prior draws (draws, entries)."""
    weights = np.exp(log_likelihood - log_likelihood.max())
    weights /= weights.sum()
    assert (effective := 1 / (weights @ weights)) > 2000, f"the reference has only {effective:.0f} effective draws"
    for power in (1, 2):
        mean = weights @ prior**power
        assert_mean(draws**power, mean, np.sqrt(weights**2 @ (prior**power - mean) ** 2))


def test_the_volatilities_of_a_trend_and_its_noise_keep_their_posterior_with_a_shared_scale():
    with pm.Model() as model:
        s, mu, phi = pm.HalfNormal("s", 0.8), pm.Normal("mu", -1, 1), pm.Uniform("phi", 0, 0.9)
        start = pm.Normal.dist(mu, 1.0)
        h = pm.AR("h", [mu * (1 - phi), phi], sigma=s, constant=True, init_dist=start, shape=N)
        g = pm.GaussianRandomWalk("g", sigma=s, init_dist=pm.Normal.dist(-1, 1.5), shape=N)
        trend = pm.Normal("start", 0, 2) + (pt.exp(g / 2) * pm.Normal("z", shape=N)).cumsum()
        pm.Normal("y", trend, pt.exp(h / 2), observed=LEVELS)
    names = ["s", "mu", "phi", "h", "g"]
    draws, kernels = alone(model, names, ["z", "start"], names)

    rng = np.random.default_rng(2)
    s, mu, phi = (
        0.8 * abs(rng.normal(size=PRIOR_DRAWS)),
        rng.normal(-1, 1, PRIOR_DRAWS),
        rng.uniform(0, 0.9, PRIOR_DRAWS),
    )
    h, g = autoregressions(rng, mu, phi, s, 1.0, N), autoregressions(rng, -1.0, 1.0, s, 1.5, N)
    times = np.minimum.outer(np.arange(N), np.arange(N))
    covariances = 4 + np.exp(g).cumsum(axis=1)[:, times] + np.exp(h)[..., None] * np.eye(N)
    assert {"RedrawBridges", "ScalarFilter"} <= kernels
    assert_same_posterior(draws, np.c_[s, mu, phi, h, g], log_normal(LEVELS, covariances))


@pytest.mark.filterwarnings("ignore:Data in y contains missing values")
@pytest.mark.parametrize("shared", [False, True], ids=["own paths", "one path for all series"])
def test_factor_volatility_keeps_its_posterior_through_every_move_and_exchange(shared):
    (n, m), k, paths = PANEL.shape, 2, 1 if shared else 3
    with pm.Model() as model:
        diagonal, lower = pm.HalfNormal("diagonal", 1.0, shape=k), pm.Normal("lower", 0.3, 0.7, shape=3)
        loadings = pt.zeros((m, k))[[0, 1], [0, 1]].set(diagonal)[[1, 2, 2], [0, 0, 1]].set(lower)
        mu, s = pm.Normal("mu", -0.5, 0.5, shape=paths), pm.HalfNormal("s", np.array([0.4, 0.9]))
        rho, first = pt.stack([mu * 0.4, pt.full(paths, 0.6)], axis=-1), pm.Normal.dist(mu[:, None], 0.5)
        h = pm.AR("h", rho, sigma=0.4, constant=True, init_dist=first, ar_order=1, shape=(paths, n))
        g = pm.AR("g", [0.8], sigma=s, init_dist=pm.Normal.dist(0, 0.7), shape=(k, n))
        f = pm.Normal("f", 0, pt.exp(g.T / 2))
        pm.Normal("y", f @ loadings.T, pt.exp(h.T / 2), observed=PANEL)
    names = ["diagonal", "lower", "mu", "s", "h", "g"]
    draws, kernels = alone(model, names, ["f"], names)

    rng = np.random.default_rng(2)
    diagonal, lower = abs(rng.normal(size=(PRIOR_DRAWS, k))), rng.normal(0.3, 0.7, (PRIOR_DRAWS, 3))
    mu, s = rng.normal(-0.5, 0.5, (PRIOR_DRAWS, paths)), abs(rng.normal(size=(PRIOR_DRAWS, k))) * [0.4, 0.9]
    h, g = autoregressions(rng, mu, 0.6, 0.4, 0.5, n), autoregressions(rng, 0.0, 0.8, s, 0.7, n)
    loadings = np.zeros((PRIOR_DRAWS, m, k))
    loadings[:, [0, 1], [0, 1]], loadings[:, [1, 2, 2], [0, 0, 1]] = diagonal, lower
    log_likelihood = 0.0
    for t, seen in enumerate(~np.isnan(PANEL)):
        covariances = loadings * np.exp(g[:, None, :, t]) @ loadings.swapaxes(1, 2) + np.exp(h[..., [t]]) * np.eye(m)
        log_likelihood += log_normal(PANEL[t, seen], covariances[:, seen][:, :, seen])
    prior = np.c_[diagonal, lower, mu, s, h.reshape(PRIOR_DRAWS, -1), g.reshape(PRIOR_DRAWS, -1)]
    assert {"PredictRow", "Relabel", "DrawFactors"} <= kernels
    assert_same_posterior(draws, prior, log_likelihood)


PEGGED = np.array(
    [[1.9, 2.3, 0.4], [-0.8, np.nan, -1.1], [np.nan, 0.5, 0.9], [-2.4, -2.5, 0.3], [0.2, 0.3, -0.7], [3.0, 3.5, 1.5]]
)


def pegged_model(centred, h_enters_mean=False):
    """Two series with stochastic volatility and one without, on two factors. Only the first has a free scale."""
    n, loadings = len(PEGGED), np.array([[1.0, 0.3], [1.2, 0.1], [0.4, 0.8]])
    with pm.Model() as model:
        mu, s, phi = pm.Normal("mu", -2, 1, shape=2), pm.HalfNormal("s", 1.2), pm.Uniform("phi", -0.6, 0.9)
        sd = pt.stack([s, 0.7])
        if centred:
            rho, first = pt.stack([mu * (1 - phi), pt.full(2, phi)], axis=-1), pm.Normal.dist(mu[:, None], sd[:, None])
            h = pm.AR("x", rho, sigma=sd, constant=True, init_dist=first, ar_order=1, shape=(2, n))
        else:
            h = mu[:, None] + sd[:, None] * pm.AR("x", [phi], init_dist=pm.Normal.dist(0, 1), shape=(2, n))
        noise = pt.concatenate([pt.exp(h / 2), pt.ones((1, n))]).T
        pm.Normal("y", pm.Normal("f", 0, 1.5, shape=(n, 2)) @ loadings.T, noise, observed=PEGGED)
        if h_enters_mean:
            pm.Normal("survey", h[0, -1], 1, observed=0.0)
    return model, loadings


@pytest.mark.filterwarnings("ignore:Data in y contains missing values")
@pytest.mark.parametrize("centred", [True, False])
def test_two_pegged_series_keep_their_posterior_when_their_paths_are_summed_out(centred):
    (model, loadings), names = pegged_model(centred), ["mu", "s", "phi", "x"]
    # The other moves are rare, so that they cannot hide a fault. They are needed to change the lattices' offsets.
    draws, kernels = alone(model, names, ["f"], names, tune=BURN_IN, _PAIRED_SHARE=0.1, _EXCHANGES=0.0)

    rng = np.random.default_rng(2)
    mu, s = rng.normal(-2, 1, (PRIOR_DRAWS, 2)), 1.2 * abs(rng.normal(size=PRIOR_DRAWS))
    phi, sd = rng.uniform(-0.6, 0.9, PRIOR_DRAWS), np.c_[s, np.full(PRIOR_DRAWS, 0.7)]
    z = autoregressions(rng, np.zeros(2), phi[:, None], 1.0, 1.0, len(PEGGED))
    h, log_likelihood = mu[..., None] + sd[..., None] * z, 0.0
    for t, seen in enumerate(~np.isnan(PEGGED)):
        noise = np.c_[np.exp(h[..., t]), np.ones(PRIOR_DRAWS)]
        covariances = 1.5**2 * loadings @ loadings.T + noise[..., None] * np.eye(3)
        log_likelihood += log_normal(PEGGED[t, seen], covariances[:, seen][:, :, seen])
    assert {"RedrawPair", "Batches"} <= kernels
    paths = (h if centred else z).reshape(PRIOR_DRAWS, -1)
    assert_same_posterior(draws, np.c_[mu, s, phi, paths], log_likelihood)


@pytest.mark.filterwarnings("ignore:Data in y contains missing values")
def test_a_pegged_series_path_is_not_summed_out_if_something_else_depends_on_it():
    model, _ = pegged_model(centred=True, h_enters_mean=True)
    step = pml.CompiledMetropolis([model[name] for name in ("mu", "s", "phi", "x")], model, integrate=[model["f"]])
    frames = sweep_program(binding_of(step).structure, [step]).frames
    kernels = {kernel.__name__ for frame in frames for kernel in _called(frame)}
    assert "RedrawBridges" in kernels and "RedrawPair" not in kernels


def test_the_variance_of_a_factor_that_the_data_do_not_need_is_kept_from_underflowing():
    y = np.random.default_rng(0).normal(size=(8, 2))
    with pm.Model() as model:
        level = pm.Normal("level", -300, 300)
        g = pm.GaussianRandomWalk("g", sigma=0.1, init_dist=pm.Normal.dist(level, 1), shape=8)
        pm.Normal("y", pm.Normal("f", 0, pt.exp(g / 2))[:, None], 1, observed=y)
    draws, _ = alone(model, ["level", "g"], ["f"], ["g"])
    assert np.log(LEAST_VARIANCE) < draws.min() < -300


@pytest.mark.parametrize("smallest", [0.3, 1e-26])
def test_a_row_is_predicted_from_the_others_as_by_their_dense_covariance_however_precise_one_is(smallest):
    rng, (k, n) = np.random.default_rng(1), (3, 4)
    design, offsets = np.r_[np.eye(k), rng.normal(size=(4, k))], np.r_[np.zeros((k, n)), rng.normal(size=(4, n))]
    variances = rng.uniform(0.5, 2, offsets.shape)
    variances[k + 1] = smallest
    memory = np.r_[design.ravel(), offsets.ravel(), variances.ravel(), np.zeros(2 * n + 1)]
    places = np.split(np.arange(memory.size, dtype=np.uint32), np.cumsum([design.size, *2 * [offsets.size], n, n]))
    at_design, at_offsets, at_variances, squares, from_factors, (result,) = places

    def triangularised(omitted):
        shape, arrays = offsets.shape, {"triangle": np.zeros((k, k + 1, n)), "row": np.zeros((k + 1, n))}
        nodes = {"offsets": at_offsets.reshape(shape), "variances": at_variances.reshape(shape)}
        nodes["design"] = at_design.reshape(design.shape)
        rows = TriangulariseRows(**nodes, **arrays, work=np.zeros((4, n)), omitted=np.uint32(omitted), result=result)
        rows(memory=memory)
        return rows

    covariances = design[k:] * variances[:k].T[:, None] @ design[k:].T + variances[k:].T[..., None] * np.eye(4)
    triangularised([])
    expected = sum(stats.multivariate_normal(cov=c).logpdf(y) for y, c in zip(offsets[k:].T, covariances, strict=True))
    np.testing.assert_allclose(memory[result], expected + 2 * n * np.log(2 * np.pi), rtol=1e-9)

    PredictRow(rows=triangularised([k]), squares=squares, variances=from_factors)(memory=memory)
    precisions = np.linalg.inv(covariances)
    errors = (precisions[:, 0] * offsets[k:].T).sum(axis=1) / precisions[:, 0, 0]
    np.testing.assert_allclose(memory[squares], errors**2, rtol=1e-8)
    np.testing.assert_allclose(memory[from_factors] + variances[k], 1 / precisions[:, 0, 0], rtol=1e-8)


def pegged_returns(n=250):
    """Four series on one factor. The third is twice the first's factor, with no noise of its own."""
    rng = np.random.default_rng(3)
    factor = rng.normal(size=n) * np.exp(autoregressions(rng, 0.0, 0.95, 0.2, 0.6, n) / 2)
    noise = rng.normal(size=(n, 4)) * [0.08, 0.1, 0.0, 0.15]
    return np.outer(factor, [1.0, 0.7, 2.0, 0.8]) + noise


def test_the_level_of_a_volatility_that_the_data_cannot_see_follows_its_prior():
    y = pegged_returns()
    idata = fit(pml.models.factor_volatility(y), 1500, var_names=["mu", "loadings"])
    # Below some wall the likelihood is flat, so there the posterior is the prior's tail.
    mu, prior = idata.posterior["mu"].to_numpy()[..., 2], stats.norm(np.log(np.mean(y[:, 2] ** 2)), 10)
    is_deep, is_deeper = mu < -14, mu < -20
    assert is_deep.mean() > 0.2
    assert_mean(is_deeper - is_deep * prior.cdf(-20) / prior.cdf(-14), 0.0)


def test_the_audit_allows_for_a_residual_that_is_lost_in_rounding():
    rng = np.random.default_rng(1)
    y = rng.normal(size=40)
    with pm.Model() as model:
        mean = (pm.Normal("f", shape=(40, 5)) * pm.Normal("loadings", shape=5)).sum(axis=1)
        pm.Normal("y", mean, pt.exp(pm.Normal("h", -30, 10) / 2), observed=y)
    structure = read_model(model)

    def audit_exact_fits():
        audit = Audit(structure, structure.variables)
        for loadings in rng.uniform(0.5, 1.5, (5, 5)):
            f = rng.normal(size=(40, 5))
            f[:, 0] += (y - f @ loadings) / loadings[0]
            audit.draw(np.r_[f.ravel(), loadings, -72.0])

    audit_exact_fits()
    with mock.patch.object(Audit, "_rounding", return_value=0.0), pytest.raises(Disagreement):
        audit_exact_fits()


def test_a_trend_that_the_user_gave_a_step_is_not_integrated_out_and_regression_coefficients_never_are():
    def integrating(mean, given=lambda model: None):
        with pm.Model() as model:
            h = pm.GaussianRandomWalk("h", sigma=0.3, init_dist=pm.Normal.dist(0, 1), shape=4 * N)
            pm.Normal("y", mean(), pt.exp(h / 2), observed=np.tile(LEVELS, 4))
        steps = pml.assign_steps(model, given(model)).methods if given(model) else blocks_of(model)
        return any(isinstance(step, pml.CompiledMetropolis) for step in steps)

    def trend():
        return pm.GaussianRandomWalk("trend", sigma=0.5, init_dist=pm.Normal.dist(0, 1), shape=4 * N)

    assert integrating(trend)
    assert not integrating(trend, lambda model: pml.FFBS([model["trend"]], model))
    assert not integrating(lambda: pm.Normal("a") + pm.Normal("b") * np.arange(4 * N))
