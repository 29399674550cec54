"""Paths that are written as sums of shocks, against the dense regression on those shocks."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import collect_default_updates
from scipy import stats

import pymc_latent as pml
from cases.diagnostics import standard_error
from pymc_latent.steps.compiled import binding_of
from tests.support.checks import (
    assert_gaussian,
    assert_mean,
    assert_moments,
    fit,
    fit_with_pymc,
    grid_moments,
    midpoints,
    steps_of,
)

N = 12
Y = np.sin(np.arange(N) / 2) + np.arange(N) / 5


def scan(step, sequences, starts, constants=()):
    return pytensor.scan(step, sequences, starts, list(constants), return_updates=False)


def trend_by_scan(z, w, s):
    zero = pt.zeros((), "float64")
    return scan(lambda e, f, level, slope, s: (level + slope + s * e, slope + f / 4), [z, w], [zero, zero], [s])[0]


# Each is linear in the shocks z and w, and s is a scale.
PATHS = {
    "scale outside": lambda z, w, s: s * z.cumsum(),
    "scale inside": lambda z, w, s: pt.cumsum(s * z),
    "drift and start": lambda z, w, s: w[0] + pt.cumsum(w[1] / 3 + 0.1 - z * s),
    "known start": lambda z, w, s: pt.concatenate([[0.5], s * z[1:]]).cumsum(),
    "free start": lambda z, w, s: pt.concatenate([w[:1], s * z[:-1]]).cumsum(),
    "uneven steps": lambda z, w, s: pt.cumsum(z * s * np.sqrt(1 + np.arange(N) % 3)),
    "backwards": lambda z, w, s: pt.cumsum(s * z[::-1])[::-1],
    "twice": lambda z, w, s: pt.cumsum(pt.cumsum(s * z / 3)),
    "level and slope": lambda z, w, s: pt.cumsum(pt.cumsum(w / 4) + s * z),
    "two paths": lambda z, w, s: s * z.cumsum() + w.cumsum() * np.cos(np.arange(N)),
    "scan": lambda z, w, s: scan(lambda e, x, s: 0.3 + 0.8 * x + s * e, [z], [w[0]], [s]),
    "scan, two lags": lambda z, w, s: scan(
        lambda e, a, b: 0.9 * b - 0.4 * a + e, [s * z], [{"initial": w[:2], "taps": [-2, -1]}]
    ),
    "scan, two states": trend_by_scan,
}


def linear_map(spelling):
    """The path at zero shocks, and its derivative in them, for a given scale."""
    shocks, s = pt.vector(shape=(2 * N,)), pt.scalar()
    path = pytensor.function([shocks, s], PATHS[spelling](shocks[:N], shocks[N:], s), mode="FAST_COMPILE")
    return lambda s: (path(np.zeros(2 * N), s), np.array([path(e, s) - path(0 * e, s) for e in np.eye(2 * N)]).T)


def declared(spelling, scale):
    with pm.Model() as model:
        few = spelling in ("drift and start", "free start", "scan", "scan, two lags")
        w = pm.Normal("w", shape=2 if few else N)
        pm.Normal("y", PATHS[spelling](pm.Normal("z", shape=N), w, scale()), 0.4, observed=Y)
    return model


@pytest.mark.parametrize("spelling", PATHS)
def test_the_declared_shocks_have_their_dense_posterior(spelling):
    model, (offset, design) = declared(spelling, lambda: 0.6), linear_map(spelling)(0.6)
    assert steps_of(model)["z"] == "FFBS"
    posterior = fit(model, 2000).posterior
    draws = np.dstack([posterior["z"], posterior["w"]])
    design = design[:, : draws.shape[-1]]
    cov = np.linalg.inv(np.eye(design.shape[1]) + design.T @ design / 0.16)
    assert set(posterior) == {"z", "w"}
    assert_gaussian(draws, cov @ design.T @ (Y - offset) / 0.16, cov)


def scale_moments(spelling):
    (offset, fixed), (_, at_one) = map(linear_map(spelling), (0.0, 1.0))

    @np.vectorize
    def log_density(s):
        design = fixed + s * (at_one - fixed)
        return stats.multivariate_normal(offset, design @ design.T + 0.16 * np.eye(N)).logpdf(Y) - s**2 / 2

    return grid_moments(log_density, midpoints(0, 4))[0]


@pytest.mark.parametrize("spelling", ["scale outside", "scale inside", "twice", "level and slope", "scan"])
def test_the_scale_moves_with_the_path_integrated_out(spelling):
    idata = fit(declared(spelling, lambda: pm.HalfNormal("s")))
    assert_moments(idata.posterior["s"], *scale_moments(spelling))
    assert az.ess(idata)["s"] > 1500


def test_the_shocks_follow_the_scale_beside_pymcs_steps():
    model = declared("scale inside", lambda: pm.HalfNormal("s"))
    with model:
        steps = [pml.FFBS([model["z"]]), pm.Slice([model["s"]]), pml.ConjugateNormal([model["w"]])]
    assert_moments(fit_with_pymc(model, steps, 8000).posterior["s"], *scale_moments("scale inside"))


def test_shocks_with_a_volatility_are_the_centred_model():
    def build(centred):
        with pm.Model() as model:
            h = pm.Deterministic("h", 0.4 * pm.Normal("e", shape=N).cumsum())
            steps = (
                pm.Normal("z", 0, pt.exp(h / 2), shape=N) if centred else pt.exp(h / 2) * pm.StudentT("z", 1e6, shape=N)
            )
            pm.Normal("y", pm.Deterministic("x", steps.cumsum()), 0.4, observed=Y)
        return model

    model = build(centred=True)
    reference = fit(model, 6000, step=pml.CompiledNUTS(model.free_RVs, model), target_accept=0.95).posterior["h"]
    for centred in (True, False):
        assert set(steps_of(build(centred)).values()) == {"FFBS"}
        assert_mean(
            fit(build(centred), 6000).posterior["h"],
            reference.mean(("chain", "draw")).to_numpy(),
            standard_error(reference),
        )


def test_a_panel_of_sums_along_either_axis_is_a_panel_of_paths():
    for axis in (0, 1):
        y = np.moveaxis(np.array([Y, -Y]), 1, axis)
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("z", shape=y.shape).cumsum(axis), 1, observed=y)
        assert steps_of(model) == {"z": "FFBS"}
        cov = np.linalg.inv(np.eye(N) + np.tri(N).T @ np.tri(N))
        assert_gaussian(np.take(fit(model, 2000).posterior["z"].to_numpy(), 1, 3 - axis), -cov @ np.tri(N).T @ Y, cov)


def test_a_scale_that_can_be_zero_leaves_the_shocks_as_they_are():
    with pm.Model() as model:
        jumps = pm.Bernoulli("on", 0.3, shape=N) * pm.Normal("z", shape=N)
        pm.Normal("y", jumps.cumsum(), 1e3, observed=Y)
    posterior = fit(model).posterior
    assert_moments(posterior["on"], 0.3, 0.21**0.5)
    assert_moments(posterior["z"], 0, 1)


def test_shocks_under_a_density_without_an_exact_step_go_to_nuts_as_declared():
    with pm.Model() as model:
        pm.Gumbel("y", pt.cumsum(pm.HalfNormal("s") * pm.Normal("z", shape=N)), 1, observed=Y)
    (step,) = pml.assign_steps(model).methods
    assert isinstance(step, pml.CompiledNUTS) and not binding_of(step).structure.centred


@pytest.mark.parametrize("observed", [False, True])
def test_a_loop_of_draws_in_a_custom_distribution_is_an_autoregression(observed):
    def loop(rho, sd, size):
        def step(x, rho, sd):
            draw = pm.Normal.dist(rho * x, sd)
            return draw, collect_default_updates([draw])

        return pytensor.scan(step, outputs_info=[pt.zeros((), "float64")], non_sequences=[rho, sd], n_steps=N)[0]

    with pm.Model() as model:
        rho = pm.Normal("rho") if observed else 0.8
        x = pm.CustomDist("x", rho, 0.5, dist=loop, observed=Y if observed else None)
        pm.Normal("y", x, 0.4, observed=Y)
    if observed:
        precision = 1 + 4 * Y[:-1] @ Y[:-1]
        assert steps_of(model) == {"rho": "ConjugateNormal"}
        assert_moments(fit(model).posterior["rho"], 4 * Y[:-1] @ Y[1:] / precision, precision**-0.5)
    else:
        differences = np.eye(N) - 0.8 * np.eye(N, k=-1)
        cov = np.linalg.inv(4 * differences.T @ differences + np.eye(N) / 0.16)
        assert steps_of(model) == {"x": "FFBS"}
        assert_gaussian(fit(model, 2000).posterior["x"], cov @ Y / 0.16, cov)
