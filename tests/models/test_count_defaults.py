"""The default priors of `structural` give steady counts a steady forecast, and follow counts that really drift."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pymc_latent as pml
from pymc_latent._compat import from_groups
from pymc_latent.data.table import Table
from pymc_latent.models._structural.count_pilot import fit_pilot
from pymc_latent.models._structural.observations import Observations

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


def ratio_of_means(y, steps, truth, **options):
    """Return the mean of the last week of a short run's forecast, over the `truth`."""
    model = pml.models.structural(y, **options)
    idata = pml.sample(500, tune=200, model=model, chains=1, random_seed=1, progressbar=False)
    return float(pml.forecast(idata, steps, model=model, random_seed=1).predictions["y"][..., -7:].mean()) / truth


@pytest.mark.parametrize(
    ("draw", "options"),
    [
        (lambda rng: rng.poisson(0.1, N), {"family": "poisson", "seasonal": 7}),
        (lambda rng: rng.poisson(1, 20), {"family": "poisson"}),
        (lambda rng: rng.poisson(1, N), {"family": "poisson", "level_var": 0}),
        (lambda rng: rng.poisson(1, N), {"family": "negative_binomial", "damped": True}),
        (lambda rng: rng.poisson(rng.gamma(2, 5e5, 30)), {"family": "negative_binomial"}),
        (lambda rng: rng.poisson(rng.gamma(2, 5e5, 30)), {"family": "lognormal"}),
        (lambda rng: rng.poisson(10, N) + 300 * (np.arange(N) == 50), {"family": "negative_binomial"}),
        (lambda rng: np.full(50, 20), {"family": "binomial", "trials": 20}),
    ],
)
def test_a_steady_series_has_a_steady_forecast_as_far_ahead_as_it_is_long(draw, options):
    y = draw(np.random.default_rng(0))
    # One event fixes its rate only within a factor of about 3. An exploding forecast is out by hundreds.
    assert 1 / 3 < ratio_of_means(y, len(y), y.mean(), **options) < 3


def test_one_burst_among_zeros_has_a_steady_forecast_of_its_rate():
    """One burst leaves the rate so heavy a tail that a mean of draws does not settle, so quantiles are compared."""
    y = 500 * (np.arange(50) == 25)
    idata = pml.sample(model=pml.models.structural(y, family="negative_binomial"), random_seed=1, progressbar=False)
    now, later = idata.posterior["level"][..., -1], pml.forecast(idata, 50, random_seed=1).predictions["level"][..., -1]
    assert 1 / 3 < np.exp(np.median(later)) / y.mean() < 3
    assert np.exp(np.quantile(later, 0.99) - np.quantile(now, 0.99)) < 3


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_counts_that_are_all_zero_are_forecast_below_one_event_in_their_length(family):
    assert ratio_of_means(np.zeros(100), 100, 1 / 100, family=family) < 1


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
@pytest.mark.parametrize(
    "rate", [lambda t: 2 * np.exp(t / 80), lambda t: 1e5 * np.exp(-t / 20), lambda t: np.where(t < 170, 5, 15)]
)
def test_a_trend_or_a_shift_is_followed(rate, family):
    y = np.random.default_rng(0).poisson(rate(np.arange(N)))
    assert ratio_of_means(y, 7, rate(N + np.arange(7)).mean(), family=family) == pytest.approx(1, abs=0.3)


def pilot_of(y, size=1.0):
    data = Observations("poisson", Table(np.asarray(y, dtype=float), None), np.asarray(size))
    return fit_pilot(data, np.zeros((len(y), 0)), [], slope=True)


@pytest.mark.parametrize("kind", ["gaps", "exposure"])
def test_gaps_and_a_growing_exposure_do_not_pass_for_drift(kind):
    rng, size = np.random.default_rng(0), np.geomspace(1, 30, 480) if kind == "exposure" else np.full(480, 500.0)
    hidden = np.where((np.arange(480) % 24 < 12) & (kind == "gaps"), np.nan, 0)
    pilots = [pilot_of(rng.poisson(0.02 * size) + hidden, size) for _ in range(30)]
    assert sum(pilot.shocks.any() or pilot.has_trend for pilot in pilots) <= stats.binom.ppf(0.999, 30, 0.02)


def test_a_smooth_cycle_is_not_taken_for_white_noise():
    lynx = pml.datasets.load("lynx")["lynx"].to_numpy()
    assert pilot_of(lynx).shocks[0] == pytest.approx(np.diff(np.log(lynx)).std(), rel=0.2)


@pytest.mark.filterwarnings("ignore:.*overdispersed")
@pytest.mark.parametrize("rate", [lambda rng, t: rng.gamma(2, 15, len(t)), lambda rng, t: 3 * np.exp(t / 100)])
def test_overdispersed_or_small_growing_counts_show_no_effect(rate):
    rng = np.random.default_rng(0)
    y = rng.poisson(rate(rng, np.arange(N)))
    result = pml.impact(y, start=150, family="poisson", draws=500, tune=200, chains=1, random_seed=1, progressbar=False)
    assert abs(float(result.predictions["effect"].mean())) < 3 * y[150:].std() * np.sqrt(1 / 150 + 1 / 50)
