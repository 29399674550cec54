"""Default priors leave the answer to the data, where a simple estimate of their scale would be far off."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy.linalg import block_diag

import pymc_latent as pml
from pymc_latent import models
from pymc_latent.data.table import Table
from pymc_latent.models._many.zeros import without_zeros

pytestmark = pytest.mark.filterwarnings(
    "error:The default prior", "error:The regimes are numbered", "ignore::pymc_latent.ConvergenceWarning"
)
N = 200
E = np.random.default_rng(0).normal(size=(N, 5))
STATE = np.repeat([0, 1, 0, 1, 0], [30, 40, 50, 30, 50])
YEARS = np.linspace(1990, 2020, N)


def sample(model, chains=1):
    return pml.sample(300, tune=200, chains=chains, cores=1, model=model, random_seed=1, progressbar=False)


def median(idata, name):
    return idata.posterior[name].median(["chain", "draw"]).to_numpy()


def near_variance(truth, rows):
    """Within four standard errors of a variance that is estimated from this many rows."""
    return pytest.approx(truth, rel=4 * np.sqrt(2 / rows))


@pytest.mark.parametrize("degree", [2, 3])
def test_a_polynomial_in_years_follows_least_squares(degree):
    y, X = (YEARS - 2005) ** 2 + 30 * E[:, 0], YEARS[:, None] ** np.arange(1, degree + 1)
    expected = np.var(y - np.polynomial.Polynomial.fit(YEARS, y, degree)(YEARS), ddof=degree + 1)
    assert median(sample(models.regression(y, X)), "sigma2") == pytest.approx(expected, rel=0.05)


def test_a_probit_in_years_follows_maximum_likelihood():
    y, centred = 1 - (YEARS - 2005) ** 2 / 60 + E[:, 0] > 0, YEARS - 2005
    best = sm.Probit(y, np.c_[np.ones(N), centred, centred**2]).fit(disp=False)
    found = median(sample(models.probit(y, np.c_[YEARS, YEARS**2])), "beta")[1]
    assert found == pytest.approx(best.params[2], abs=best.bse[2])


def test_censoring_and_outliers_do_not_inflate_the_noise():
    x, y = E[:, 0], 10 * E[:, 0] + 0.1 * E[:, 1]
    assert median(sample(models.tobit(np.maximum(y, 0), x)), "sigma2") == near_variance(0.01, N / 2)
    mistyped = np.where(np.arange(N) == 7, 99999, y)
    assert median(sample(models.regression(mistyped, x, "t", nu=50)), "sigma2") == near_variance(0.01, N)


def test_a_transition_is_not_taken_for_noise():
    y = np.full(N, 0.3)
    for t in range(1, N):
        y[t] = 2 + (1.6 - 3.8 / (1 + np.exp(-4 * y[t - 1]))) * y[t - 1] + 0.02 * E[t, 0]
    assert median(sample(models.star(y)), "sigma2") == near_variance(0.02**2, N)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_regimes_far_apart_keep_their_noise_and_are_ordered_by_their_means(unit):
    idata = sample(models.markov_switching(unit * (100 * STATE + E[:, 0])))
    assert median(idata, "sigma2") / unit**2 == near_variance([1, 1], 70)
    assert (median(idata, "regime") == STATE).all()


def test_three_regimes_are_found_by_every_chain():
    state = np.repeat([0, 1, 2, 0, 2], [90, 20, 30, 40, 20])
    idata = sample(models.markov_switching(np.array([0, 5, 30])[state] + E[:, 0], 3), chains=4)
    assert abs(idata.posterior["intercept"].mean("draw") - [0, 5, 30]).max() < 4 / np.sqrt(20)


@pytest.mark.parametrize("prior", [pm.Normal.dist(0, 2), pm.HalfNormal.dist(2)])
def test_regimes_are_ordered_by_the_coefficient_that_differs_and_keep_their_evidence(prior):
    y, evidence = E[:, 0] + (0.5 + 2 * STATE) * E[:, 1] + 0.5 * E[:, 2], []
    for order_by in (False, None):
        model = models.markov_switching(y, X=E[:, :2], switching=["beta", "sigma2"], beta=prior, order_by=order_by)
        idata = sample(model, chains=2)
        evidence.append(pml.log_evidence(idata, model=model, random_seed=1))
    assert (idata.posterior["beta"][..., 1].diff("state") > 1).all()
    free, ordered = evidence
    assert abs(free.value - ordered.value) < 4 * np.hypot(free.se, ordered.se) < np.log(2)


def test_an_order_that_blends_regimes_gets_a_warning():
    with pytest.warns(UserWarning, match="ascending 'sigma2', which does not tell regimes 0 and 1 apart.*`order_by=`"):
        sample(models.markov_switching(pml.datasets.load("nile")["flow"], order_by="sigma2"), chains=2)


def test_a_var_finds_the_noise_that_its_regressors_and_other_series_leave():
    months = np.eye(12)[np.arange(N) % 12]
    seasonal = models.var(20 * months @ E[:12, 2:4] + 0.5 * E[:, :2], X=months[:, 1:])
    assert median(sample(seasonal), "cov").diagonal() == near_variance([0.25, 0.25], N)
    leading = models.var(np.c_[E[1:, 0], E[:-1, 0] + 0.03 * E[1:, 1]])
    assert median(sample(leading), "cov").diagonal() == near_variance([1, 0.03**2], N)


def test_the_spread_of_nearly_collinear_series_has_its_own_noise_and_dynamics():
    level, spread = 5 + 0.3 * E[:, 0].cumsum(), np.array([1, -1])
    draws = sample(models.var(np.c_[level, level + 0.2 + 0.005 * E[:, 1]])).posterior.mean(["chain", "draw"])
    assert spread @ draws["cov"].to_numpy() @ spread == near_variance(0.005**2, N)
    assert abs(draws["B"].to_numpy() @ spread).max() < 4 / np.sqrt(N)


def test_a_dlm_finds_the_noise_that_its_season_leaves():
    G = block_diag(1, np.vstack([-np.ones(3), np.eye(2, 3)]))
    y = np.resize([30, -10, 5, -25], N) + 0.3 * E[:, 0]
    idata = sample(models.dlm(y, [1, 1, 0, 0], G, state_var=[None, None, 0, 0]))
    assert median(idata, "obs_var") == near_variance(0.3**2, N)


def test_a_dlm_of_constant_coefficients_is_a_regression():
    idata = sample(models.dlm(E[:, :3] @ [5, 3, 0] + 0.2 * E[:, 3], E[:, :3], np.eye(3)))
    assert median(idata, "obs_var") == near_variance(0.2**2, N)
    assert (N * median(idata, "state_var") < 0.2**2).all()  # over the whole series, each drifts less than the noise


@pytest.mark.parametrize("step", [1.0, 1e-3])
def test_a_slope_that_a_dlm_does_not_need_does_not_widen_its_forecast(step):
    model = models.dlm(100 + E[:, 0], [1, 0], [[1, step], [0, 1]])
    ahead = pml.forecast(sample(model), 12, model=model, random_seed=1).predictions["y"][..., -1]
    assert ahead.var() == near_variance(1, 120)  # the rows' error and that of the 300 draws


def test_a_strong_factor_leaves_small_idiosyncratic_variances():
    y = E[:, :1] * [1, 0.9, 0.8, 1] + 0.02 * E[:, 1:]
    y[:50, 3] = np.nan
    assert median(sample(models.dynamic_factor(y)), "obs_var") == near_variance([0.02**2] * 4, N / 3)


def test_many_loadings_do_not_outgrow_their_series():
    rng, (n, m, k) = np.random.default_rng(0), (150, 16, 4)
    loadings = np.tril(rng.choice([-0.5, 0.5], (m, k)))
    y = rng.normal(size=(n, k)) @ loadings.T + 0.5 * rng.normal(size=(n, m))
    # Log-variances this persistent have a free level, so the prior alone sets the scale of the loadings.
    idata = sample(models.factor_volatility(y, k, phi=0.5, sigma=0.1, factor_phi=0.9999, factor_sigma=0.05))
    explained = (idata.posterior["loadings"] ** 2).sum(["series", "factor_name"]).mean()
    assert explained < 1.2 * y.var(axis=0).sum()


@pytest.mark.parametrize("build", [models.factor_volatility, lambda y: models.var(y, volatility=True)])
@pytest.mark.parametrize(
    ("zero", "message"),
    [(np.arange(N)[:, None] % 7 > 4, "Every series of y is zero"), (E[:, 2:] > 1.3, "more exact zeros than rounding")],
)
def test_days_without_trading_are_missing(build, zero, message):
    with pytest.warns(UserWarning, match=message):
        model = build(np.where(zero, 0, E[:, :3] * [1, 1, 0] + E[:, 3:4]))
    assert model["y_unobserved"].type.shape in [(np.broadcast_to(zero, (N, 3))[first:].sum(),) for first in (0, 1)]


def test_rounded_zeros_stay_observed():
    y = np.round(E[:, :2], 1)
    with pytest.warns(UserWarning, match="taken as rounded"):
        found = without_zeros(Table(y)).values
    assert abs(found) == pytest.approx(np.maximum(abs(y), 0.1 / np.sqrt(12)))


def test_levels_that_were_filled_forward_are_missing_and_a_level_of_zero_is_not():
    y = np.repeat(E[:50, :2].cumsum(axis=0), [1, 3] * 25, axis=0)
    y[1:4, 0] = 0
    with pytest.warns(UserWarning, match="unchanged, in 50 row"):
        found = without_zeros(Table(y), levels=True).values
    assert np.isnan(found).sum() == 100
    assert found[1, 0] == 0
