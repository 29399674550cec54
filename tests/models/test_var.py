"""`models.var` and what is done with it, against closed forms and dense Gaussian conditioning."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import softmax
from statsmodels.tsa.api import VAR

import pymc_latent as pml
from pymc_latent._compat import to_groups
from pymc_latent.models import var
from tests.support.checks import QUIET, assert_gaussian, assert_mean, assert_moments, fit, grid_moments, midpoints

MACRO = pml.datasets.load("us_macro")
Y = (100 * np.log(MACRO[["realgdp", "realcons"]]).diff()).assign(rate=MACRO["tbilrate"]).iloc[1:61]
OLS = VAR(Y.to_numpy()).fit(2)
FIXED = {"intercept": OLS.params[0], "B": OLS.params[1:], "cov": OLS.sigma_u}


def lags_of(y, lags):
    return np.hstack([y[lags - lag : -lag] for lag in range(1, lags + 1)]), y[lags:]


def conjugate_model(tightness):
    (x, y), rows = lags_of(Y.to_numpy(), 2), 0.5 * np.eye(6) + 0.2
    with pm.Model() as model:
        cov = pml.InverseWishart("cov", 6, np.eye(3))
        B = pm.MatrixNormal("B", np.eye(6, 3), rowchol=tightness() * np.linalg.cholesky(rows), colcov=cov)
        pm.MvNormal("y", x @ B, cov, observed=y)

    def posterior(scale):
        """The mean of B, its covariance among rows, the scatter of `cov`, and the log evidence up to a constant."""
        prior = scale**2 * rows
        V = np.linalg.inv(np.linalg.inv(prior) + x.T @ x)
        mean = V @ (np.linalg.solve(prior, np.eye(6, 3)) + x.T @ y)
        shift, errors = mean - np.eye(6, 3), y - x @ mean
        scatter = np.eye(3) + errors.T @ errors + shift.T @ np.linalg.solve(prior, shift)
        logs = [np.linalg.slogdet(matrix)[1] for matrix in (V, prior, scatter)]
        return mean, V, scatter, 1.5 * (logs[0] - logs[1]) - (6 + len(y)) / 2 * logs[2]

    return model, posterior, 6 + len(y) - 3 - 1


def test_the_conjugate_posterior_has_its_closed_form():
    model, posterior, divisor = conjugate_model(lambda: 0.4)
    assert "matrix normal" in pml.explain(model).loc["B", "reason"]
    (mean, V, scatter, _), draws = posterior(0.4), fit(model, 10_000).posterior
    assert_mean(draws["cov"], scatter / divisor)
    assert_gaussian(draws["B"], mean.ravel(), np.kron(V, scatter / divisor))


def test_the_tightness_has_the_posterior_of_the_closed_form_evidence():
    model, posterior, _ = conjugate_model(lambda: pm.Exponential("tightness", 2))
    ((mean, sd),) = grid_moments(np.vectorize(lambda scale: posterior(scale)[3] - 2 * scale), midpoints(0, 3))
    assert_moments(fit(model).posterior["tightness"], mean, sd)


def correlated_regressions(x, y, cov, prior):
    """Equation j has the regressors x[j], or all have the one matrix x."""
    with pm.Model() as model:
        U = np.linalg.inv(np.linalg.cholesky(cov)).T * pm.Normal("one", 1, 1e-9)  # constants would be multiplied out
        B = prior()
        mean = x @ B if x.ndim == 2 else (x * B.T[:, None]).sum(axis=-1).T
        pm.Normal("errors", (y - mean) @ U, 1, observed=np.zeros(y.shape))
    assert f"in each of {len(cov)} equations" in pml.explain(model).loc["B", "reason"]
    x, precision = np.broadcast_to(x, (len(cov), *x.shape[-2:])), np.linalg.inv(cov)
    gram = np.einsum("ita,jtb,ij->aibj", x, x, precision).reshape(2 * [x.shape[-1] * len(cov)])
    return model, gram, np.einsum("ita,ti->ai", x, y @ precision).ravel()


@pytest.mark.parametrize(("designs", "correlation"), [((), 0.9999), ((6,), 0.9)])
def test_equations_in_turn_give_the_dense_posterior_under_high_correlation(designs, correlation):
    rng, m, k, n = np.random.default_rng(0), 6, 18, 300
    x, y, sd = rng.normal(size=(*designs, n, k)), rng.normal(size=(n, m)), rng.uniform(0.02, 0.5, (k, m))
    cov = (1 - correlation) * np.eye(m) + correlation
    model, gram, shift = correlated_regressions(x, y, cov, lambda: pm.Normal("B", 0, sd))
    dense, some = np.linalg.inv(gram + np.diag(sd.ravel() ** -2)), slice(0, 12)
    draws = fit(model).posterior["B"].to_numpy().reshape(2, -1, k * m)
    assert_gaussian(draws[..., some], (dense @ shift)[some], dense[some, some])


def test_a_prior_scale_mixes_well_and_has_its_dense_posterior_where_the_data_determine_few_coefficients():
    rng, m, k, n = np.random.default_rng(0), 6, 18, 40
    cov, means, sd = 0.3 * np.eye(m) + 0.7, rng.normal(size=(k, m)), rng.uniform(0.5, 1.5, (k, m))
    x = rng.normal(size=(n, k)) + 50
    y = x @ (means + 0.02 * sd * rng.normal(size=(k, m))) + rng.multivariate_normal(np.zeros(m), cov, n)
    model, gram, shift = correlated_regressions(x, y, cov, lambda: pm.Normal("B", means, pm.Gamma("scale", 2, 20) * sd))
    assert "partially non-centred" in pml.explain(model).loc["scale", "reason"]
    shift, scales, logs, products = shift - gram @ means.ravel(), midpoints(0, 0.15), [], []
    for scale in scales:
        precision = gram + np.diag((scale * sd.ravel()) ** -2)
        mean = np.linalg.solve(precision, shift)
        logs.append((shift @ mean - np.linalg.slogdet(precision)[1]) / 2 + (1 - k * m) * np.log(scale) - 20 * scale)
        products.append(scale * (mean**2 + np.linalg.inv(precision).diagonal()).sum())
    weights, draws = softmax(logs), fit(model).posterior
    assert_moments(draws["scale"], mean := weights @ scales, np.sqrt(weights @ (scales - mean) ** 2))
    assert_mean(draws["scale"] * ((draws["B"] - means) ** 2).sum(draws["B"].dims[2:]), weights @ products)
    assert az.ess(draws["scale"].to_numpy()) > draws["scale"].size / 20


def test_chains_agree_on_a_var_in_levels_with_volatility():
    levels = (100 * np.log(MACRO[["realgdp", "realcons", "realinv", "cpi"]])).assign(rate=MACRO["tbilrate"])
    draws = fit(var(levels, 4, volatility=True), 1500, tune=300).posterior
    for name in ("intercept", "U_upper", "tightness", "mu"):
        entries = np.moveaxis(draws[name].to_numpy().reshape(*draws[name].shape[:2], -1), 2, 0)
        assert max(float(az.rhat(entry)) for entry in entries) < 1.1


def dense_law(past, steps, intercept, B, cov):
    """The mean and covariance of the next rows, ravelled, from the stacked system A y = c + e."""
    (lags, m), size = past.shape, (len(past) + steps) * past.shape[1]
    A = np.eye(size) - sum(np.kron(np.eye(size // m, k=-lag - 1), B[lag * m : lag * m + m].T) for lag in range(lags))
    inverse = np.linalg.inv(A[lags * m :, lags * m :])
    mean = inverse @ (np.tile(intercept, steps) - A[lags * m :, : lags * m] @ past.ravel())
    return mean, inverse @ np.kron(np.eye(steps), cov) @ inverse.T


def conditioned(mean, cov, values):
    known = ~np.isnan(values)
    gain = cov[:, known] @ np.linalg.inv(cov[np.ix_(known, known)])
    return mean + gain @ (values - mean)[known], cov - gain @ cov[known]


@pytest.fixture(scope="module")
def fixed():
    """One free parameter that does nothing gives the fit its draws."""
    with pm.Model() as model:
        pm.Normal("spare")
        var(Y, 2, **FIXED)
    return fit(model, tune=0), model


def test_a_forecast_and_a_scenario_are_the_dense_gaussian(fixed):
    idata, model = fixed
    mean, cov = dense_law(Y.to_numpy()[-2:], 4, *FIXED.values())
    assert_gaussian(pml.forecast(idata, 4, model=model, random_seed=1).predictions["y"], mean, cov)
    given = {"rate": [np.nan, 9.0, 9.5], "realgdp": [np.nan, np.nan, np.nan, -1.0]}
    values = np.full((4, 3), np.nan)
    values[1:3, 2], values[3, 0] = [9.0, 9.5], -1.0
    ahead = pml.forecast(idata, 4, model=model, given=given, random_seed=1).predictions["y"]
    assert_gaussian(ahead, *conditioned(mean, cov, values.ravel()))


def test_gaps_and_a_ragged_end_are_the_dense_gaussian():
    y = Y.iloc[:10].copy()
    y.iloc[4], y.iloc[-2:, 0], y.iloc[6, 2] = np.nan, np.nan, np.nan
    idata = fit(model := var(y, 2, **FIXED), tune=0)
    ahead = pml.forecast(idata, 1, model=model, random_seed=1).predictions["y"]
    law = conditioned(*dense_law(y.to_numpy()[:2], 9, *FIXED.values()), np.r_[y.to_numpy()[2:].ravel(), [np.nan] * 3])
    assert_gaussian(np.concatenate([idata.posterior["y"], ahead], axis=2), *law)
    scenario = pml.forecast(idata, 1, model=model, given={"realcons": 4.0}, random_seed=1).predictions["y"]
    assert_gaussian(scenario, *conditioned(law[0][-3:], law[1][-3:, -3:], np.array([np.nan, 4.0, np.nan])))


def test_responses_and_their_shares_are_those_of_statsmodels(fixed):
    responses = pml.impulse_responses(fixed[0], 5, model=fixed[1])
    np.testing.assert_allclose(
        responses["y"][0, 0].transpose("horizon", "series", "shock"), OLS.irf(5).orth_irfs, atol=1e-12
    )
    shares = pml.variance_decomposition(responses)["y"][0, 0].transpose("series", "horizon", "shock")
    np.testing.assert_allclose(shares, OLS.fevd(6).decomp, atol=1e-12)
    for part in ({"horizon": [0, 4]}, {"shock": ["rate"]}):
        with pytest.raises(ValueError, match="every shock, and every horizon"):
            pml.variance_decomposition(responses.sel(part))
    backwards = pml.impulse_responses(fixed[0], 5, model=fixed[1], order=Y.columns[::-1])["y"][0, 0]
    theirs = VAR(Y.to_numpy()[:, ::-1]).fit(2).irf(5).orth_irfs
    np.testing.assert_allclose(backwards.transpose("horizon", "series", "shock")[:, ::-1], theirs, atol=1e-9)


def test_a_shock_with_one_sign_is_uniform_on_its_half_sphere(fixed):
    signs = {"tightening": {"rate": "+"}}
    impact = pml.impulse_responses(fixed[0], 0, model=fixed[1], signs=signs, random_seed=1)["y"][:, :, 0].to_numpy()
    np.testing.assert_allclose(impact.mT @ impact, np.broadcast_to(OLS.sigma_u, impact.shape), atol=1e-9)
    assert_moments(impact[..., 0, 2] / OLS.sigma_u[2, 2] ** 0.5, 0.5, 12**-0.5)  # by Archimedes' theorem


def test_signs_hold_at_every_horizon_asked_for(fixed):
    signs = {"demand": {"realgdp": 1, "rate": 1}, "policy": {"realgdp": -1, "rate": 1}}
    y = pml.impulse_responses(fixed[0], model=fixed[1], signs=signs, sign_steps=1, random_seed=1)["y"].sel(
        horizon=[0, 1]
    )
    assert all(
        (sign * y.sel(shock=shock, series=name) > 0).all() for shock in signs for name, sign in signs[shock].items()
    )


def test_restrictions_that_no_draw_meets_are_an_error():
    idata = fit(model := var(Y, 1, B=-0.5 * np.eye(3)), 100)
    with pytest.raises(ValueError, match="No draw meets"):
        pml.impulse_responses(idata, model=model, signs={"lasting": {"rate": "+"}}, sign_steps=1)


@pytest.mark.parametrize(
    ("y", "options", "words"),
    [
        (Y.iloc[:4], {"lags": 4}, "lags is 4, but y has only 4 rows"),
        (Y.assign(copy=2 * Y["rate"] + 1), {}, "'copy' is a duplicate of 'rate'"),
        (Y.assign(total=Y.sum(axis=1)), {}, "'total' is a combination"),
        (Y.assign(one=1.0), {}, "'one' is constant"),
        (Y["rate"], {}, "at least 2 columns"),
        (Y, {"mu": 0}, "without volatility=True"),
    ],
)
def test_bad_input_is_named(y, options, words):
    with pytest.raises(ValueError, match=words):
        var(y, **options)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"price": [1.0]}, "named among"),
        ({"rate": [1.0] * 5}, "5 rows"),
        (pd.DataFrame({"rate": [1.0]}, Y.index[-1:]), "rows of `given`"),
    ],
)
def test_a_bad_scenario_is_named(fixed, given, words):
    with pytest.raises(ValueError, match=words):
        pml.forecast(fixed[0], 4, model=fixed[1], given=given)


@pytest.mark.parametrize(
    "factory", [lambda y: var(y, volatility=True), lambda y: pml.models.factor_volatility(y - y.mean())]
)
def test_covariances_are_those_of_the_forecasts_errors(factory):
    idata = pml.forecast(fit(model := factory(Y), 2000), 1, model=model, random_seed=1)
    found, errors = pml.covariances(idata, model=model, group="predictions"), idata.predictions["y"].to_numpy()[:, :, 0]
    if "B" in (posterior := to_groups(idata)["posterior"]):
        errors = errors - posterior["intercept"].to_numpy() - Y.to_numpy()[-1] @ posterior["B"].to_numpy()
    white = np.linalg.solve(np.linalg.cholesky(found["covariance"].to_numpy()[:, :, 0]), errors[..., None])
    assert_gaussian(white, 0, np.eye(3))
    plt.switch_backend("agg")
    past = pml.covariances(idata, model=model, series=["rate", "realgdp"], time=slice(pd.Period("1970Q1"), None))
    ax = pml.plots.path(past, "correlation", coords={"series": "rate", "series_column": "realgdp"})
    assert (abs(ax.lines[0].get_ydata()) < 1).all() and len(ax.lines[0].get_ydata()) == 17
    assert len(pml.plots.volatility(idata, ax=plt.subplots()[1]).lines) == 3
    assert pml.plots.forecast(idata).get_ylabel() == "y"
    plt.close("all")


@pytest.mark.parametrize("factory", [var, pml.models.factor_volatility])
@pytest.mark.thorough(quick=["var"])
def test_a_backtest_scores_each_series(factory):
    y = Y - Y.mean()
    y.iloc[20, 0] = np.nan
    table = pml.backtest(factory, y, start=58, draws=100, tune=100, random_seed=1, cores=1, **QUIET)
    assert table.index.get_level_values("series").tolist() == 2 * Y.columns.tolist()
    np.testing.assert_array_equal(table["observed"], y.iloc[58:].to_numpy().ravel())
    assert table["pit"].between(0, 1).all() and np.isfinite(table["log_score"]).all()
