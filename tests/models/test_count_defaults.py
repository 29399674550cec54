"""The default priors of `structural` give steady counts a steady forecast, and follow counts that really drift."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_latent as pml
from pymc_latent._compat import from_groups

N, STEPS = 200, 91


def forecast_of(y, **options):
    """Return the forecast draws (draws, STEPS) of a default fit, which must converge."""
    model = pml.models.structural(y, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error", pml.ConvergenceWarning)
        idata = pml.sample(model=model, chains=2, cores=1, random_seed=1, progressbar=False)
    return pml.forecast(idata, STEPS, model=model, random_seed=1).predictions["y"].to_numpy().reshape(-1, STEPS)


@pytest.mark.parametrize(
    ("draw", "options"),
    [
        (lambda rng: rng.poisson(3 * rng.binomial(1, 0.15, N)), {"family": "poisson"}),
        (lambda rng: rng.poisson(rng.gamma(10, 100, N)), {"family": "poisson", "seasonal": [7]}),
        (lambda rng: rng.binomial(200, rng.beta(3, 7, N)), {"family": "binomial", "trials": 200}),
    ],
)
def test_the_level_does_not_absorb_overdispersion(draw, options):
    y = draw(np.random.default_rng(0))
    with pytest.warns(UserWarning, match="does not fit: y is overdispersed"):
        last_week = forecast_of(y, **options)[:, -7:]
    # A straight line through N rows has this standard error at the last step.
    error = y.std() * np.sqrt((1 + 12 * (0.5 + STEPS / N) ** 2) / N)
    assert last_week.mean() == pytest.approx(y.mean(), abs=3 * error)
    assert last_week.std() < y.std()


def test_a_drift_under_overdispersion_keeps_its_variance():
    rng = np.random.default_rng(0)
    y = rng.poisson(rng.gamma(10, 100, 1000) * np.exp(0.05 * rng.normal(size=1000).cumsum()))
    with pytest.warns(UserWarning, match="overdispersed"):
        model = pml.models.structural(y, slope=False, family="poisson")
    # The log of the estimate has a standard error of about 0.25 here.
    assert np.log(pm.draw(model["level_var"], random_seed=1, mode="FAST_COMPILE") / 0.05**2) == pytest.approx(
        0, abs=0.75
    )


@pytest.mark.filterwarnings("error:.*overdispersed")
@pytest.mark.parametrize("mean", [0.1, 3, 1e5])
def test_drifting_seasonal_counts_are_not_called_overdispersed(mean):
    rng = np.random.default_rng(0)
    signal, size = 0.03 * rng.normal(size=N).cumsum() + np.resize(rng.normal(size=7), N), rng.integers(1, 9, N)
    pml.models.structural(rng.poisson(size * mean * np.exp(signal)), seasonal=7, family="poisson", exposure=size)
    trials = size * int(np.ceil(mean))
    pml.models.structural(rng.binomial(trials, 1 / (1 + np.exp(-signal))), seasonal=7, family="binomial", trials=trials)


@pytest.mark.parametrize("alpha", [None, 0.01, 50.0])
def test_a_forecast_of_a_huge_rate_warns_and_stays_in_range(alpha):
    with pm.Model(coords={"time": range(3)}) as model:
        mean = pt.exp(pm.GaussianRandomWalk("level", sigma=0.1, init_dist=pm.Normal.dist(), dims="time"))
        if alpha is None:
            pm.Poisson("y", mean, observed=[1, 2, 3], dims="time")
        else:
            pm.NegativeBinomial("y", mu=mean, alpha=alpha, observed=[1, 2, 3], dims="time")
    level = np.array([0.0, 50.0, 800.0])[None, :, None].repeat(3, axis=2)
    coords = {"chain": [0], "draw": range(3), "time": range(3)}
    idata = from_groups({"posterior": xr.Dataset({"level": (("chain", "draw", "time"), level)}, coords)})
    with pytest.warns(UserWarning, match="'y' explodes: 67%"):
        y = pml.forecast(idata, 200, model=model, random_seed=1).predictions["y"].to_numpy()[0]
    assert y.min() >= 0
    assert np.median(y[0]) < 100 < 1e9 < y[1:].max(axis=1).min()
