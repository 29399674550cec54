"""Real-data cases in plain PyMC, and their posteriors as computed by other software or by quadrature."""

import json
from functools import partial
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_latent as pml
from cases.external import currencies, macro

REFERENCES = json.loads(Path(__file__).with_name("reference.json").read_text())


def oil_returns(last=1000):
    returns = 100 * np.diff(np.log(pml.datasets.load("oil")["price"].to_numpy()))[-last:]
    return returns - returns.mean()


def volatility(y, errors="normal", leverage=False, as_data=False):
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 10)
        phi = pm.Deterministic("phi", 2 * pm.Beta("b", 20, 1.5) - 1)
        sigma = pm.HalfNormal("sigma", 1)
        start = pm.Normal.dist(mu, sigma / pt.sqrt(1 - phi**2))
        h = pm.AR(
            "h",
            rho=pt.stack([mu * (1 - phi), phi]),
            sigma=sigma,
            constant=True,
            init_dist=start,
            shape=len(y),
        )
        mean, sd = 0, pt.exp(h / 2)
        if leverage:
            rho = pm.Deterministic("rho", 2 * pm.Beta("r", 4, 4) - 1)
            shock = (h[1:] - mu - phi * (h[:-1] - mu)) / sigma
            mean = sd * rho * pt.concatenate([shock, [0.0]])
            sd = sd * pt.concatenate([pt.ones(len(y) - 1) * pt.sqrt(1 - rho**2), [1.0]])
        if errors == "t":
            nu = pm.Deterministic("nu", 2 + pm.Exponential("excess", 0.1))
            pm.StudentT("y", nu=nu, mu=mean, sigma=sd * pt.sqrt((nu - 2) / nu), observed=y)
        else:
            pm.Normal("y", mean, sd, observed=pm.Data("returns", y) if as_data else y)
    return model


def panel_volatility(y):
    """The model of `volatility` for each row of y (series, n), with each kind of variable declared once."""
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 10, shape=len(y))
        phi = pm.Deterministic("phi", 2 * pm.Beta("b", 20, 1.5, shape=len(y)) - 1)
        sigma = pm.HalfNormal("sigma", 1, shape=len(y))
        start = pm.Normal.dist(mu[:, None], (sigma / pt.sqrt(1 - phi**2))[:, None])
        rho = pt.stack([mu * (1 - phi), phi], axis=-1)
        h = pm.AR("h", rho=rho, sigma=sigma, constant=True, init_dist=start, ar_order=1, shape=y.shape)
        pm.Normal("y", 0, pt.exp(h / 2), observed=y)
    return model


def tobit_mroz():
    data = pml.datasets.load("mroz")
    with pm.Model() as model:
        intercept, beta = pm.Normal("intercept", 0, 1e4), pm.Normal("beta", 0, 1e4, shape=7)
        sigma2 = pm.InverseGamma("sigma2", 1, 1)
        latent = pm.Normal.dist(intercept + data.drop(columns="hours").to_numpy() @ beta, pt.sqrt(sigma2))
        pm.Censored("y", latent, lower=0, upper=None, observed=data["hours"].to_numpy(float))
    return model


def local_level_nile():
    y = pml.datasets.load("nile")["flow"].to_numpy(float)
    with pm.Model() as model:
        obs_var, level_var = pm.InverseGamma("obs_var", 2, 1e4), pm.InverseGamma("level_var", 2, 1e3)
        start = pm.Normal.dist(0, np.sqrt(1e7))
        level = pm.GaussianRandomWalk("level", sigma=pt.sqrt(level_var), init_dist=start, shape=len(y))
        pm.Normal("y", level, pt.sqrt(obs_var), observed=y)
    return model


def structural_gas():
    y = np.log(pml.datasets.load("uk_gas")["gas"].to_numpy())
    G = np.zeros((5, 5))
    G[:2, :2], G[2, 2:], G[3, 2], G[4, 3] = [[1, 1], [0, 1]], -1, 1, 1
    with pm.Model() as model:
        obs_var = pm.InverseGamma("obs_var", 2, 1e-3)
        shocks = [pm.InverseGamma(f"{name}_var", 2, 1e-4) for name in ("level", "slope", "seasonal")]
        x = pml.StatePath("x", G, pt.diag(pt.stack(shocks)), R=np.eye(5, 3), P=100 * np.eye(5), shape=(len(y), 5))
        pm.Normal("y", x[:, 0] + x[:, 2], pt.sqrt(obs_var), observed=y)
    return model


def ar_gdp():
    y = 400 * np.diff(np.log(pml.datasets.load("us_macro")["realgdp"].to_numpy()))
    with pm.Model() as model:
        intercept, rho = pm.Normal("intercept", 0, 10), pm.Normal("rho", 0, 10, shape=2)
        sigma2 = pm.InverseGamma("sigma2", 2, 2)
        pm.Normal("y", intercept + rho[0] * y[1:-1] + rho[1] * y[:-2], pt.sqrt(sigma2), observed=y[2:])
    return model


def star_lynx(free_threshold=False):
    y = np.log10(pml.datasets.load("lynx")["lynx"].to_numpy(float))
    y -= y.mean()
    z = np.column_stack([np.ones(len(y) - 2), y[1:-1], y[:-2]])
    with pm.Model() as model:
        low, high = pm.Normal("low", 0, 1, shape=3), pm.Normal("high", 0, 1, shape=3)
        gamma, sigma2 = pm.Exponential("gamma", 1), pm.InverseGamma("sigma2", 1, 1)
        distance = y[:-2] - pm.Normal("threshold", 0, 0.5) if free_threshold else y[:-2]
        weight = pm.math.sigmoid(gamma * distance)
        pm.Normal("y", (1 - weight) * (z @ low) + weight * (z @ high), pt.sqrt(sigma2), observed=y[2:])
    return model


def regression_on(case, observe):
    """The first column of the case's data on the others, unscaled."""
    data = pd.read_csv(Path(__file__).with_name("data") / REFERENCES[case]["data"]).to_numpy(float)
    with pm.Model() as model:
        observe(
            pm.Normal("intercept", 0, 10) + data[:, 1:] @ pm.Normal("beta", 0, 10, shape=data.shape[1] - 1), data[:, 0]
        )
    return model


def ordered_probit(eta, y):
    cut = pm.Deterministic("cut", pm.HalfFlat("gaps", shape=int(y.max()) - 1).cumsum())
    pm.OrderedProbit("y", eta, pt.concatenate([[0], cut]), observed=y, compute_p=False)


def gdp_growth():
    return 100 * np.log(pml.datasets.load("us_macro")["realgdp"]).diff().dropna()


def switching_gdp():
    y = gdp_growth().to_numpy()
    with pm.Model() as model:
        stay, mu = pm.Beta("stay", 8, 2, shape=2), pm.Normal("mu", 0, 2, shape=2)
        sigma2 = pm.InverseGamma(
            "sigma2", 2, 0.5, shape=2, transform=pm.distributions.transforms.ordered, initval=[0.3, 1]
        )
        s = pml.MarkovChain("s", pt.stack([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]]), [0.5, 0.5], shape=len(y))
        pm.Normal("y", mu[s], pt.sqrt(sigma2[s]), observed=y)
    return model


def real_data(case):
    return pd.read_csv(Path(__file__).with_name("data") / REFERENCES[case]["data"]).select_dtypes("number").to_numpy()


def log_variances(name, count, n, prefix="", level=True):
    """(n, count) stationary AR(1) paths."""
    mu = pm.Normal(f"{prefix}mu", 0, 10, shape=count) if level else np.zeros(count)
    phi = pm.Deterministic(f"{prefix}phi", 2 * pm.Beta(f"{prefix}b", 20, 1.5, shape=count) - 1)
    sigma = pm.HalfNormal(f"{prefix}sigma", 1, shape=count)
    start = pm.Normal.dist(mu[:, None], (sigma / pt.sqrt(1 - phi**2))[:, None])
    rho = pt.stack([mu * (1 - phi), phi], axis=-1)
    return pm.AR(name, rho=rho, sigma=sigma, constant=True, init_dist=start, ar_order=1, shape=(count, n)).T


def var_sv(m, folder=None, lags=4):
    y = macro(folder).to_numpy()[:, :m]
    x, y = np.hstack([y[lags - lag : -lag] for lag in range(1, lags + 1)]), y[lags:]
    sd = np.vstack([np.where(np.eye(m), 0.5, 0.1) / lag for lag in range(1, lags + 1)])
    with pm.Model() as model:
        B, intercept = pm.Normal("B", 0, sd), pm.Normal("intercept", 0, 1, shape=m)
        free = pm.Normal("u", 0, 1, shape=m * (m - 1) // 2)
        U = pm.Deterministic("U", pt.set_subtensor(pt.eye(m)[np.triu_indices(m, 1)], free))
        errors = (y - intercept - x @ B) @ U
        pm.Normal("y", y - errors, pt.exp(log_variances("h", m, len(y)) / 2), observed=y)
    return model


def factor_sv(y, k):
    n, m = y.shape
    with pm.Model() as model:
        rows, columns = np.tril_indices(m, 0, k)
        free = pm.Normal("free", 0, 1, shape=rows.size)
        loadings = pt.set_subtensor(pt.zeros((m, k))[rows, columns], free)
        pm.Deterministic("loading", (loadings * pt.sign(pt.diagonal(loadings)))[rows, columns])
        factor = pm.Normal("f", 0, pt.exp(log_variances("g", k, n, "factor_", level=False) / 2))
        pm.Normal("y", factor @ loadings.T, pt.exp(log_variances("h", m, n) / 2), observed=y)
    return model


FAMILIES = {
    **dict.fromkeys(("logit_pima", "logit_hmda"), lambda eta, y: pm.Bernoulli("y", logit_p=eta, observed=y)),
    "oprobit_housing": ordered_probit,
    "negbin_quine": lambda eta, y: pm.NegativeBinomial("y", mu=pt.exp(eta), alpha=pm.Gamma("alpha", 2, 1), observed=y),
    "poisson_warpbreaks": lambda eta, y: pm.Poisson("y", pt.exp(eta), observed=y),
    "quantile90_engel": lambda eta, y: pm.AsymmetricLaplace("y", mu=eta, q=0.9, b=0.3, observed=y),
}
CASES = {
    **{case: partial(regression_on, case, observe) for case, observe in FAMILIES.items()},
    "switching_gdp": switching_gdp,
    "sv_oil": lambda: volatility(oil_returns()),
    "sv_t_oil": lambda: volatility(oil_returns(), errors="t"),
    "sv_leverage_oil": lambda: volatility(oil_returns(), leverage=True),
    "tobit_mroz": tobit_mroz,
    "local_level_nile": local_level_nile,
    "structural_gas": structural_gas,
    "ar_gdp": ar_gdp,
    "star_lynx": star_lynx,
}
# Each takes the folder of `cases.external`.
MANY_SERIES = {
    "var_sv_3": partial(var_sv, 3),
    "var_sv_20": partial(var_sv, 20),
    "factor_sv_eustock": lambda folder=None: factor_sv(real_data("factor_sv_eustock"), 1),
    "factor_sv_exrates": lambda folder=None: factor_sv(currencies(folder).to_numpy(), 2),
}


def reference_draws(idata, case):
    """The draws (chain, draw) of each parameter that the reference lists."""
    draws = {}
    for label in REFERENCES[case]["posterior"]:
        name, _, position = label.rstrip("]").partition("[")
        values = idata.posterior[name].to_numpy()
        draws[label] = values[(..., *map(int, position.split(",")))] if position else values
    return draws


def disagreements(draws, case, allowed=0.1):
    """Each mean must be within 0.1 sd plus 4 standard errors, each sd within 20%, and each ESS 400 or more."""
    found = []
    for label, values in draws.items():
        mean, sd = (REFERENCES[case]["posterior"][label][key] for key in ("mean", "sd"))
        ess, error = float(az.ess(values)), float(np.squeeze(az.mcse(values)))
        if not (
            abs(values.mean() - mean) <= allowed * sd + 4 * error and abs(values.std() / sd - 1) <= 0.2 and ess >= 400
        ):
            found.append(
                f"{label}: {values.mean():.5g} ± {values.std():.5g} (ESS {ess:.0f}), not {mean:.5g} ± {sd:.5g}"
            )
    return found
