"""`Interweave` keeps the posterior but cannot reach it alone. With the other steps, factor models mix."""

import copy
import json

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_latent as pml
from cases.diagnostics import standard_error
from pymc_latent.steps.compiled import binding_of
from tests.support.checks import LIMIT, assert_moments, fit, fit_with_pymc, grid_moments, midpoints
from tests.transitions.kernels import CompiledKernel

TIMES, SERIES, DRAWS = 5, 5, 8000
LOWER = np.tril_indices(SERIES, -1, 2)


def interwoven():
    with pm.Model() as model:
        factor, loadings = pm.Normal("factor", shape=(20, 1)), pm.Normal("loadings", shape=(1, 12))
        pm.Normal("y", factor @ loadings, 1, observed=np.random.default_rng(1).normal(size=(20, 12)))
        return model, pml.Interweave([factor, loadings])


def test_given_alone_its_variables_get_their_own_steps():
    model, step = interwoven()
    posterior = fit(model, 50, step=step).posterior
    assert (posterior["factor"] * posterior["loadings"].to_numpy()[..., :1]).std("draw").min() > 0.01
    assert json.loads(posterior.attrs["steps"]) == dict.fromkeys(["factor", "loadings"], "ConjugateNormal")


def test_under_pymc_it_warns_only_if_it_is_alone(recwarn):
    model, step = interwoven()
    fit_with_pymc(model, pml.assign_steps(model, step), 100, tune=0)
    assert not [warning for warning in recwarn if "Interweave" in str(warning.message)]
    with pytest.warns(UserWarning, match="No step but Interweave has moved 'factor'"):
        fit_with_pymc(model, step, 100, tune=0)


def companion_form():
    """Two factors with two lags and scales of their own, under triangular loadings. The data are a free variable."""
    with pm.Model() as model:
        G = pt.concatenate([pm.Normal("G", 0.1, 0.3, shape=(2, 4)), np.eye(2, 4)])
        W = pm.InverseGamma("W", 5, 4, shape=2)
        f = pml.StatePath("f", G, W, R=np.eye(4, 2), a=np.full(4, 0.3), P=np.eye(4), shape=(TIMES, 4))[:, :2]
        loadings = pt.zeros((SERIES, 2))[[0, 1], [0, 1]].set(pm.HalfNormal("diagonal", shape=2))
        loadings = loadings[LOWER].set(pm.Normal("lower", 0.4, 0.8, shape=LOWER[0].size))
        mean = pm.Normal("intercept", 0.5, 1, shape=SERIES) + f @ loadings.T
        pm.Normal("y", mean, pm.Gamma("sd", 3, 3, shape=SERIES))
    return model


def joint_draws(rng):
    """Draw the variables of `companion_form` with NumPy. The last axis is the draw."""
    G, W = rng.normal(0.1, 0.3, (2, 4, DRAWS)), 4 / rng.gamma(5, size=(2, DRAWS))
    f = [rng.normal(0.3, 1, (4, DRAWS))]
    while len(f) < TIMES:
        f.append(np.r_[np.einsum("ijd,jd->id", G, f[-1]) + rng.normal(0, np.sqrt(W)), f[-1][:2]])
    diagonal, lower = abs(rng.normal(size=(2, DRAWS))), rng.normal(0.4, 0.8, (LOWER[0].size, DRAWS))
    loadings, f = np.zeros((SERIES, 2, DRAWS)), np.array(f)
    loadings[[0, 1], [0, 1]], loadings[LOWER] = diagonal, lower
    intercept, sd = rng.normal(0.5, 1, (SERIES, DRAWS)), rng.gamma(3, 1 / 3, (SERIES, DRAWS))
    y = rng.normal(intercept + np.einsum("tjd,ijd->tid", f[:, :2], loadings), sd)
    return {"G": G, "W": W, "f": f, "diagonal": diagonal, "lower": lower, "intercept": intercept, "sd": sd, "y": y}


def features(values):
    """Bounded functions of the first and last entries of each variable, and the products of all pairs of those."""
    x = np.tanh(np.vstack([value.reshape(-1, DRAWS)[[0, 1, -1]] for value in values.values()]))
    i, j = np.triu_indices(len(x))
    return np.vstack([x, x[i] * x[j]])


@pytest.mark.parametrize("left_out", [(), ("sd",), ("G", "W", "sd")], ids="-".join)
def test_every_move_keeps_exact_draws_exact(left_out):
    model, rng = companion_form(), np.random.default_rng(0)
    before, moved = joint_draws(rng), [rv for rv in model.free_RVs if rv.name not in ("y", *left_out)]
    step = pml.Interweave(moved, model)
    orbits = binding_of(step).blocks[0]
    assert (len(orbits.negations), len(orbits.orbits)) == (2, 6)
    after = CompiledKernel(model, [step], before, rng).once_from_each(before)
    np.testing.assert_allclose(after["f"][1:, 2:], after["f"][:-1, :2], atol=1e-9)
    assert all((after[rv.name] != before[rv.name]).mean() > 0.2 for rv in moved)
    change = features(after) - features(before)
    change = change[change.std(axis=1) > 1e-9]
    assert abs(change.mean(axis=1) / change.std(axis=1)).max() * DRAWS**0.5 < LIMIT


@pytest.mark.parametrize("in_mean", [False, True], ids=["two volatile factors", "one is the other's log-variance"])
def test_volatile_factors_are_rotated_exactly_unless_that_would_change_their_units(in_mean):
    n, m, rng = 6, 3, np.random.default_rng(0)
    with pm.Model() as model:
        levels = np.array([1.0, -1.0])
        if in_mean:
            h = pm.GaussianRandomWalk("h", sigma=0.4, init_dist=pm.Normal.dist(1, 1), shape=n)
            f = pm.Normal("f", 0, pt.exp(h / 2))
            mean = h[:, None] * pm.Normal("a", shape=m) + f[:, None] * pm.Normal("b", shape=m)
        else:
            h = pm.GaussianRandomWalk("h", sigma=0.4, init_dist=pm.Normal.dist(levels, 1), shape=(2, n))
            mean = pm.Normal("f", 0, pt.exp(h.T / 2)) @ pm.Normal("loadings", shape=(2, m))
        pm.Normal("y", mean, 1)
    draws = pm.draw(model.free_RVs, DRAWS, random_seed=1)
    before = {rv.name: np.moveaxis(x, 0, -1) for rv, x in zip(model.free_RVs, draws, strict=True)}
    step = pml.Interweave([rv for rv in model.free_RVs if rv.name != "y"], model)
    assert sum(orbit.is_rotation for orbit in binding_of(step).blocks[0].orbits) == (not in_mean)
    after = CompiledKernel(model, [step], before, rng).once_from_each(before)
    change = np.concatenate(
        [(np.arcsinh(after[k]) ** 2 - np.arcsinh(before[k]) ** 2).reshape(-1, DRAWS) for k in before]
    )
    change = change[change.std(axis=1) > 1e-9]
    assert abs(change.mean(axis=1) / change.std(axis=1)).max() * DRAWS**0.5 < LIMIT


def autoregressions(rng, n, slopes):
    x = rng.normal(size=(n, len(slopes)))
    for t in range(1, n):
        x[t] += slopes * x[t - 1]
    return x


def test_weak_first_series_persistent_factors_and_a_variance_near_zero_all_mix():
    rng = np.random.default_rng(0)
    loadings, sd = rng.normal(size=(10, 2)), np.r_[np.full(9, 0.5), 0.01]
    loadings[:2] *= 0.03
    y = 5 + autoregressions(rng, 150, np.array([0.95, 0.5])) @ loadings.T + sd * rng.normal(size=(150, 10))
    y[:30, 3], y[-2:, ::2] = np.nan, np.nan
    with pytest.warns(UserWarning, match="missing"):
        model = pml.models.dynamic_factor(y, 2, obs_var=pm.InverseGamma.dist(1, 1e-4))
    posterior = fit(model, 1000).posterior
    for draws in (posterior["intercept"], posterior["loadings_lower"], np.log(posterior["obs_var"])):
        assert (standard_error(draws.to_numpy()) < 0.1 * draws.to_numpy().std(axis=(0, 1))).all()


def test_every_chain_finds_the_group_of_series_that_one_factor_explains_best():
    rng = np.random.default_rng(0)
    groups, sd = np.repeat([0, 1, 2], [6, 5, 2]), np.repeat([0.7, 0.7, 0.03], [6, 5, 2])
    y = autoregressions(rng, 150, np.full(3, 0.5))[:, groups] + sd * rng.normal(size=(150, groups.size))
    model = pml.models.dynamic_factor(y, obs_var=pm.InverseGamma.dist(1, 1e-3))
    noise = fit(model, 50, tune=50, chains=6).posterior["obs_var"]
    assert noise[..., -2:].max() < 0.1


@pytest.mark.parametrize("power", [1, 2])
def test_the_variances_of_two_series_that_nearly_agree_move_along_their_ridge(power):
    rng, n = np.random.default_rng(0), 100
    y = rng.normal(size=(n, 1)) + [0.1, 0.1, 1, 1] * rng.normal(size=(n, 4))
    with pm.Model() as model:
        factor, noise = pm.Normal("factor", shape=(n, 1)), pm.Exponential("noise", 1.0, shape=4)
        loadings, variances = pm.Normal("loadings", 1, 1e-6, shape=4), pt.concatenate([noise[:2] ** power, np.ones(2)])
        pm.Normal("y", factor * loadings, pt.sqrt(variances), observed=y)
        step = pml.Interweave([factor, loadings, noise])

    def log_density(a, b):
        cov = 1 + np.stack([a**power, b**power, a**0, b**0], axis=-1)[..., None] * np.eye(4)
        return -(n * np.linalg.slogdet(cov)[1] + (np.linalg.inv(cov) * (y.T @ y)).sum(axis=(-2, -1))) / 2 - a - b

    draws, axis = fit(model, 1500, step=step).posterior["noise"], midpoints(0, 0.05 ** (1 / power), 150)
    for j, moments in enumerate(grid_moments(log_density, axis, axis)):
        assert_moments(draws[..., j], *moments)


@pytest.mark.parametrize("hidden_by", ["large data", "a small coefficient", "large regressors"])
def test_the_target_of_a_move_has_every_row_that_changes_whatever_the_units(hidden_by):
    rng, unit = np.random.default_rng(0), 1e14
    with pm.Model():
        f, loadings = pm.Normal("f", 0, unit, shape=200), pm.Normal("loadings", shape=4)
        pm.Normal("y", f[:, None] * loadings, unit, observed=unit * rng.normal(size=(200, 4)))
        if hidden_by == "large data":
            pm.Normal("z", f, unit, observed=unit * rng.normal(size=200))
        elif hidden_by == "a small coefficient":
            pm.Normal("z", f * (0.1 / unit), 0.1, observed=np.ones(200))
        else:
            regression = unit * rng.uniform(1, 2, size=(200, 100)) @ pm.Normal("b", shape=100)  # kept whole
            pm.Normal("z", f + regression, unit, observed=np.zeros(200))
        bound = binding_of(pml.Interweave([f, loadings]))
    structure, (scaling,) = bound.structure, bound.blocks[0].orbits
    state, factor, totals = structure.typical.copy(), unit * rng.normal(size=200), []
    for c in (1, 2):
        state[structure.variable("f").leaves], state[structure.variable("loadings").leaves] = factor * c, 1 / c
        totals.append([state.evaluate(structure.total), state.evaluate(scaling.total)])
    np.testing.assert_allclose(*np.diff(totals, axis=0).T, rtol=1e-9)


def vector_autoregressive_factors(states, loaded):
    with pm.Model() as model:
        A, L = pm.Normal("A", 0, 0.2, shape=(states, states)), pm.Normal("L", shape=(9, loaded))
        f = pml.StatePath("f", A, np.eye(states), a=np.zeros(states), P=np.eye(states), shape=(20, states))
        pm.Normal("y", f[:, :loaded] @ L.T, 1, observed=np.random.default_rng(0).normal(size=(20, 9)))
    return model


def moved_by(step):
    return {variable.name for block in binding_of(step).blocks for variable in block.variables}


def test_a_transition_matrix_is_no_second_factor_model():
    steps = pml.assign_steps(vector_autoregressive_factors(4, 4)).methods
    (step,) = (step for step in steps if isinstance(step, pml.Interweave))
    assert moved_by(step) == moved_by(copy.copy(step)) == {"A", "L", "f"}  # a copy reads the model again


def test_a_factor_with_stochastic_volatility_may_be_shorter_than_its_loadings():
    with pm.Model() as model:
        g = pm.AR("g", [0.7], sigma=0.6, init_dist=pm.Normal.dist(), shape=8)
        f, L = pm.Normal("f", 0, pt.exp(g / 2)), pm.Normal("L", shape=10)
        pm.Normal("y", f[:, None] * L, 1, observed=np.random.default_rng(0).normal(size=(8, 10)))
        by_hand = pml.Interweave([f, L, g])
    (planned,) = (step for step in pml.assign_steps(model).methods if isinstance(step, pml.Interweave))
    assert moved_by(by_hand) == moved_by(planned) == {"f", "L", "g"}


def test_a_variable_that_no_move_involves_is_left_to_its_own_step():
    model = vector_autoregressive_factors(2, 1)
    step = pml.Interweave(model.free_RVs, model)
    assert moved_by(step) == {"L", "f"}
    for result in (fit(model, 20, step=step), fit_with_pymc(model, pml.assign_steps(model, step), 20, tune=0)):
        assert result.posterior["A"].std("draw").min() > 0
