"""Textbook Gibbs samplers in the spellings that readers use. Each function declares a model and returns its steps."""

from functools import partial
from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_latent as pml

N = 30
_rng = np.random.default_rng(0)
Y, X = _rng.normal(size=N), np.c_[np.ones(N), _rng.normal(size=N)]
PAIRS = _rng.normal(size=(N, 2))
LOG_SQUARES = np.log(Y**2)
WEIGHTS = np.array([0.00730, 0.10556, 0.00002, 0.04395, 0.34001, 0.24566, 0.25750])
MEANS = np.array([-11.40039, -5.24321, -9.83726, 1.50746, -0.65098, 0.52478, -2.35859])
VARIANCES = np.array([5.79596, 2.61369, 5.17950, 0.16735, 0.64009, 0.34023, 1.26261])
SAMPLERS = {}


def sampler(**spellings):
    """Register a sampler once for each combination of the values of its keywords."""

    def register(declare):
        for values in product(*spellings.values()):
            name = "-".join([declare.__name__, *map(str, values)])
            SAMPLERS[name] = partial(declare, **dict(zip(spellings, values, strict=True)))
        return declare

    return register


def noise(name, spelling):
    """Declare a variance or a precision, and return it with the keyword that gives it to a normal distribution."""
    if spelling in ("sqrt", "reciprocal"):
        x = pm.InverseGamma(name, 2, 1)
        return x, {"sigma": pt.sqrt(x)} if spelling == "sqrt" else {"tau": 1 / x}
    x = pm.ChiSquared(name, 4) if spelling == "chi_squared" else pm.Gamma(name, 2, 1)
    return x, {"sigma": x**-0.5} if spelling == "power" else {"tau": x}


def covariance(name, spelling):
    """Declare a 2 by 2 covariance or precision, and return it with the covariance."""
    if spelling == "inverse_wishart":
        x = pml.InverseWishart(name, 5, np.eye(2))
        return x, x
    x = pml.Wishart(name, 5, np.eye(2))
    return x, pt.linalg.inv(x) if spelling == "inv" else pt.linalg.solve(x, np.eye(2))


@sampler(spelling=["sqrt", "reciprocal", "tau", "power", "chi_squared"])
def normal_mean(spelling):
    mu, (v, scale) = pm.Normal("mu"), noise("v", spelling)
    pm.Normal("y", mu, **scale, observed=Y)
    return [pml.ConjugateNormal([mu]), pml.ConjugateVariance([v])]


@sampler(prior=["independent", "scaled", "cov", "tau", "chol"], data=["normal", "mv_normal"])
def regression(prior, data):
    s2, B = pm.InverseGamma("s2", 2, 1), np.array([[2, 0.5], [0.5, 1]])
    if prior == "scaled":
        beta = pm.Normal("beta", 0, 3 * s2**0.5, shape=2)
    else:
        spread = {"independent": B, "cov": s2 * B, "tau": B / s2, "chol": pt.sqrt(s2) * np.linalg.cholesky(B)}[prior]
        beta = pm.MvNormal("beta", np.zeros(2), **{prior.replace("independent", "cov"): spread})
    if data == "normal":
        pm.Normal("y", X @ beta, s2**0.5, observed=Y)
    else:
        pm.MvNormal("y", X[:8] @ beta, s2 * np.eye(8), observed=Y[:8])
    return [pml.ConjugateNormal([beta]), pml.ConjugateVariance([s2])]


@sampler(prior=["log_flat", "potential", "log_of_reciprocal"])
def jeffreys_regression(prior):
    beta = pm.Flat("beta", shape=2)
    s2 = pml.LogFlat("s2") if prior == "log_flat" else pm.HalfFlat("s2")
    if prior != "log_flat":
        pm.Potential("jeffreys", -pt.log(s2) if prior == "potential" else pt.log(1 / s2))
    pm.Normal("y", X @ beta, pt.sqrt(s2), observed=Y)
    return [pml.ConjugateNormal([beta]), pml.ConjugateVariance([s2])]


@sampler(spelling=["sites", "block", "conditional"])
def bivariate_normal(spelling):
    cov = np.array([[1, 0.98], [0.98, 1]])
    if spelling in ("sites", "block"):
        x = pm.MvNormal("x", np.zeros(2), cov)
        return [pml.SingleSite([x]) if spelling == "sites" else pml.ConjugateNormal([x])]
    a = pm.Normal("a")
    b = pm.Normal("b", 0.98 * a, np.sqrt(1 - 0.98**2))
    return [pml.ConjugateNormal([a]), pml.ConjugateNormal([b])]


@sampler(prior=["truncated_normal", "truncated", "uniform", "potential", "beta", "restricted"], data=["lags", "ar"])
def autoregression(prior, data):
    s2 = pm.InverseGamma("s2", 2, 1)
    x = rho = {
        "truncated_normal": lambda: pm.TruncatedNormal("rho", 0, 1, lower=-1, upper=1),
        "truncated": lambda: pm.Truncated("rho", pm.Normal.dist(), lower=-1, upper=1),
        "uniform": lambda: pm.Uniform("rho", -1, 1),
        "beta": lambda: pm.Beta("b", 20, 1.5),
    }.get(prior, lambda: pm.Normal("rho"))()
    rho = 2 * x - 1 if prior == "beta" else x
    if prior == "potential":
        pm.Potential("stationary", pt.switch(abs(rho) < 1, 0, -np.inf))
    if data == "lags":
        pm.Normal("y", rho * Y[:-1], s2**0.5, observed=Y[1:])
    else:
        pm.AR("y", [rho], sigma=s2**0.5, init_dist=pm.Normal.dist(0, 10), observed=Y)
    step = pml.SingleSite([x]) if prior == "beta" else pml.ConjugateNormal([x])
    return [pml.RestrictedGibbs([step], abs(rho) < 1) if prior == "restricted" else step, pml.ConjugateVariance([s2])]


@sampler(start=["flat", "normal"], spelling=["sqrt", "tau"])
def second_order_autoregression(start, spelling):
    rho, (v, scale) = pm.Normal("rho", shape=3), noise("v", spelling)
    first = pm.Flat.dist(shape=2) if start == "flat" else pm.Normal.dist(0, 10, shape=2)
    pm.AR("y", rho, constant=True, init_dist=first, **scale, observed=Y)
    return [pml.ConjugateNormal([rho]), pml.ConjugateVariance([v])]


@sampler(scales=["private", "precisions", "variances"])
def student_t(scales):
    mu, nu = pm.Normal("mu", 0.4, 1), pm.ChiSquared("nu", 8)
    if scales == "private":
        pm.StudentT("y", nu=nu, mu=mu, sigma=1, observed=Y)
        return [pml.ConjugateNormal([mu]), pml.CompiledMetropolis([nu])]
    w = (pm.Gamma if scales == "precisions" else pm.InverseGamma)("w", nu / 2, nu / 2, shape=N)
    pm.Normal("y", mu, tau=w if scales == "precisions" else 1 / w, observed=Y)
    return [pml.ConjugateNormal([mu]), pml.ConjugateVariance([w]), pml.CompiledMetropolis([nu])]


@sampler(spelling=["weighted", "design"])
def smooth_transition(spelling):
    gamma, s2, z = pm.Exponential("gamma", 1), pm.InverseGamma("s2", 1, 1), np.c_[np.ones(N - 1), Y[:-1]]
    G = 1 / (1 + pt.exp(-gamma * Y[:-1]))
    if spelling == "weighted":
        coefficients = low, high = [pm.Normal("low", shape=2), pm.Normal("high", shape=2)]
        mean = (1 - G) * pm.math.dot(z, low) + G * pm.math.dot(z, high)
    else:
        coefficients = [pm.MvNormal("beta", np.zeros(4), np.eye(4))]
        mean = pt.concatenate([(1 - G)[:, None] * z, G[:, None] * z], axis=1) @ coefficients[0]
    pm.Normal("y", mean, s2**0.5, observed=Y[1:])
    return [pml.ConjugateNormal(coefficients), pml.ConjugateVariance([s2]), pml.CompiledMetropolis([gamma])]


@sampler(limit=["censored", "switch", "all", "log", "transform", "missing"], spelling=["sqrt", "tau"])
def tobit(limit, spelling):
    beta, (v, scale), seen = pm.Normal("beta", 0, 10, shape=2), noise("v", spelling), Y > 0
    if limit == "censored":
        pm.Censored("y", pm.Normal.dist(X @ beta, **scale), lower=0, upper=None, observed=np.maximum(Y, 0))
        return [pml.ConjugateNormal([beta]), pml.ConjugateVariance([v])]
    if limit == "missing":
        pm.Normal("y", X @ beta, **scale, observed=np.where(seen, Y, np.nan))
        z = pm.modelcontext(None)["y_unobserved"]
        pm.Potential("limit", pt.switch(z <= 0, 0, -np.inf))
        return [pml.TobitAugmentation([z]), pml.ConjugateNormal([beta]), pml.ConjugateVariance([v])]
    pm.Normal("y", X[seen] @ beta, **scale, observed=Y[seen])
    bounds = {"default_transform": pm.distributions.transforms.Interval(None, 0)} if limit == "transform" else {}
    z = pm.Normal("z", X[~seen] @ beta, **scale, initval=-np.ones((~seen).sum()), **bounds)
    if limit != "transform":
        inside = pt.all(z <= 0) if limit == "all" else z <= 0
        pm.Potential("limit", pt.log(inside) if limit == "log" else pt.switch(inside, 0, -np.inf))
    return [pml.TobitAugmentation([z]), pml.ConjugateNormal([beta]), pml.ConjugateVariance([v])]


def path_steps(scheme, paths, variances):
    if scheme == "III":
        return [pml.FFBS([*paths, *variances])]
    path = pml.SingleSite(paths) if scheme == "I" else pml.FFBS(paths, method=None if scheme == "II" else scheme)
    return [path, *((pml.ConjugateCovariance if v.ndim == 2 else pml.ConjugateVariance)([v]) for v in variances)]


@sampler(path=["walk", "ar", "state_path", "shocks", "x0"], scheme=["I", "II", "III"], spelling=["sqrt", "power"])
def local_level(path, scheme, spelling):
    (V, of_data), (W, of_steps), first = noise("V", spelling), noise("W", spelling), pm.Normal.dist(0, 10**0.5)
    extra = []
    if path == "walk":
        x = level = pm.GaussianRandomWalk("x", **of_steps, init_dist=first, shape=N)
    elif path == "ar":
        x = level = pm.AR("x", [1.0], **of_steps, init_dist=first, shape=N)
    elif path == "state_path":
        x = level = pml.StatePath("x", G=1, W=W if spelling == "sqrt" else 1 / W, P=10, shape=N)
    elif path == "x0":
        x0 = pm.Normal("x0", 0, 10**0.5)
        x = level = pm.GaussianRandomWalk("x", **of_steps, init_dist=pm.Normal.dist(x0, **of_steps), shape=N)
        extra = [pml.ConjugateNormal([x0])]
    else:
        x = pm.Normal("w", 0, **of_steps, shape=N)
        level = x.cumsum()
    pm.Normal("y", level, **of_data, observed=Y)
    return [*path_steps(scheme, [x], [V, W]), *extra]


@sampler(
    state_noise=["diagonal", "vector", "inverse_wishart", "inv", "solve"], scheme=["I", "II", "durbin-koopman", "III"]
)
def local_linear_trend(state_noise, scheme):
    V = pm.InverseGamma("V", 2, 1)
    if state_noise in ("diagonal", "vector"):
        unknown = pm.InverseGamma("W", 2, 1, shape=2)
        W = pt.diag(unknown) if state_noise == "diagonal" else unknown
    else:
        unknown, W = covariance("W", state_noise)
    x = pml.StatePath("x", G=[[1, 1], [0, 1]], W=W, c=[0.1, 0], a=[1, 0], P=10, shape=(N, 2))
    pm.Normal("y", x @ np.array([1.0, 0.0]), V**0.5, observed=Y)
    return path_steps(scheme, [x], [V, unknown])


@sampler(
    states=[
        "smooth_trend",
        "zero_in_W",
        "seasonal",
        "arma",
        "mixed_variances",
        "two_shocks",
        "mixed_shocks",
        "mixed_precision",
    ],
    scheme=["II", "III"],
)
def singular_state_noise(states, scheme):
    V, seasonal = pm.InverseGamma("V", 2, 1), [[-1, -1, -1], [1, 0, 0], [0, 1, 0]]
    if states in ("two_shocks", "mixed_shocks", "mixed_precision"):
        unknown, W = covariance("W", "inv" if states == "mixed_precision" else "inverse_wishart")
        R = np.eye(3)[:, :2] if states == "two_shocks" else np.array([[1, 0], [0.5, 1], [0.25, 0.5]])
        x = pml.StatePath("x", G=seasonal, R=R, W=W, P=10, shape=(N, 3))
    elif states == "mixed_variances":
        unknown = pm.InverseGamma("W", 2, 1, shape=2)
        x = pml.StatePath("x", G=seasonal, R=[[1, 2], [0.5, -1], [0.25, 0.5]], W=unknown, P=10, shape=(N, 3))
    elif states == "arma":
        unknown = pm.InverseGamma("W", 2, 1)
        x = pml.StatePath("x", G=[[0.5, 1], [0, 0]], R=[1, 0.4], W=unknown, P=10, shape=(N, 2))
    else:
        unknown = W = pm.InverseGamma("W", 2, 1)
        G = seasonal if states == "seasonal" else [[1, 1], [0, 1]]
        shocks = {"smooth_trend": {"R": [0, 1], "W": W}, "zero_in_W": {"W": pt.stack([0, W])}}
        x = pml.StatePath("x", G=G, **shocks.get(states, {"R": [1, 0, 0], "W": W}), P=10, shape=(N, len(G)))
    pm.Normal("y", x[:, 0], V**0.5, observed=Y)
    return path_steps(scheme, [x], [V, unknown])


@sampler(spelling=["inverse_wishart", "inv", "tau", "chol", "solve"])
def multivariate_local_level(spelling):
    def matrix(name):
        x, cov = covariance(name, {"tau": "inv", "chol": "inverse_wishart"}.get(spelling, spelling))
        return x, {"tau": x} if spelling == "tau" else {"chol": pt.linalg.cholesky(x)} if spelling == "chol" else {
            "cov": cov
        }

    (V, of_data), (W, of_steps), first = matrix("V"), matrix("W"), pm.MvNormal.dist(np.zeros(2), 10 * np.eye(2))
    x = pm.MvGaussianRandomWalk("x", mu=np.zeros(2), **of_steps, init_dist=first, shape=(N, 2))
    pm.MvNormal("y", x, **of_data, observed=PAIRS)
    return path_steps("II", [x], [V, W])


@sampler(spelling=["sqrt", "tau"])
def dynamic_regression(spelling):
    (V, scale), W = noise("V", spelling), pm.InverseGamma("W", 2, 1, shape=2)
    x = pm.GaussianRandomWalk("x", sigma=pt.sqrt(W), init_dist=pm.Normal.dist(0, 3), shape=(2, N))
    pm.Normal("y", (X * x.T).sum(axis=1), **scale, observed=Y)
    return path_steps("II", [x], [V, W])


@sampler(states=["one", "two", "companion"], blocks=["normal", "metropolis", "kalman"])
def unknown_matrices(states, blocks):
    m, V = 1 if states == "one" else 2, pm.InverseGamma("V", 2, 1, shape=2)
    A, F = pm.Normal("A", shape=2), pm.Normal("F", 1, 1, shape=(m, 2))
    prior = partial(pm.Normal, sigma=0.5) if blocks == "normal" else partial(pm.Uniform, lower=-1, upper=1)
    free = prior("G", shape=2 if states == "companion" else (m, m))
    G, R = (pt.stack([free, np.array([1.0, 0.0])]), [1, 0]) if states == "companion" else (free, None)
    if blocks == "kalman":
        pml.KalmanLikelihood("y", A=A, F=F.T, G=G, R=R, W=1, V=V, P=1, observed=PAIRS)
        return [pml.CompiledMetropolis([A, F, free, V])]
    x = pml.StatePath("x", G=G, R=R, W=1, P=1, shape=(N, m))
    pm.Normal("y", A + x @ F, V**0.5, observed=PAIRS)
    transition = pml.ConjugateNormal([free]) if blocks == "normal" else pml.CompiledMetropolis([free])
    return [pml.FFBS([x]), pml.ConjugateNormal([A, F]), transition, pml.ConjugateVariance([V])]


@sampler(mean=["intercept", "around", "added", "conjugate", "flat", "stationary"], path=["sites", "block"])
def volatility(mean, path):
    s2 = pml.LogFlat("s2") if mean == "flat" else pm.InverseGamma("s2", 2.5, 0.025)
    prior = pm.Flat if mean == "flat" else partial(pm.Normal, sigma=10 * s2**0.5 if mean == "conjugate" else 10)
    mu, phi = prior("mu"), pm.Uniform("phi", -1, 1) if mean == "stationary" else prior("phi")
    first = pm.Normal.dist(mu, pt.sqrt(s2 / (1 - phi**2))) if mean == "stationary" else pm.Normal.dist(0, 10)
    intercept = {"around": mu * (1 - phi), "stationary": mu * (1 - phi), "added": 0}.get(mean, mu)
    h = pm.AR("h", [intercept, phi], sigma=s2**0.5, constant=True, init_dist=first, shape=N)
    pm.Normal("y", 0, pt.exp((h + mu if mean == "added" else h) / 2), observed=Y)
    steps = [pml.SingleSite([h]) if path == "sites" else pml.FFBS([h], mixture=7), pml.ConjugateVariance([s2])]
    if mean in ("intercept", "conjugate", "flat"):
        return [*steps, pml.ConjugateNormal([mu, phi])]
    level = pml.CompiledMetropolis([mu]) if mean == "added" else pml.ConjugateNormal([mu])
    return [*steps, level, pml.SingleSite([phi]) if mean == "stationary" else pml.ConjugateNormal([phi])]


@sampler(
    data=["root", "tau", "indicators", "normal_mixture", "mixture", "components", "shifted", "missing"],
    path=["ar", "state_path"],
)
def kim_shephard_chib(data, path):
    mu, phi, s2 = pm.Normal("mu"), pm.Normal("phi", 0.9, 0.1), pm.InverseGamma("s2", 2.5, 0.025)
    if path == "ar":
        h = pm.AR("h", [mu, phi], sigma=s2**0.5, constant=True, init_dist=pm.Normal.dist(0, 10), shape=N)
    else:
        h = pml.StatePath("h", G=phi, c=mu, W=s2, P=100, shape=N)
    steps, sd = [], np.sqrt(VARIANCES)
    if data in ("root", "tau"):
        pm.Normal("y", 0, **{"sigma": pt.sqrt(pt.exp(h))} if data == "root" else {"tau": pt.exp(-h)}, observed=Y)
    elif data == "indicators":
        s = pm.Categorical("s", WEIGHTS, shape=N)
        pm.Normal("y", h + pt.as_tensor(MEANS)[s], pt.sqrt(pt.as_tensor(VARIANCES)[s]), observed=LOG_SQUARES)
        steps = [pml.KSCIndicators([s])]
    elif data == "normal_mixture":
        pm.NormalMixture("y", w=WEIGHTS, mu=h[:, None] + MEANS, sigma=sd, observed=LOG_SQUARES)
    elif data == "missing":
        pm.NormalMixture("y", w=WEIGHTS, mu=h[:, None] + MEANS, sigma=sd, observed=np.r_[np.nan, LOG_SQUARES[1:]])
    elif data == "mixture":
        pm.Mixture("y", WEIGHTS, pm.Normal.dist(h[:, None] + MEANS, tau=1 / VARIANCES), observed=LOG_SQUARES)
    elif data == "components":
        pm.Mixture(
            "y", WEIGHTS, [pm.Normal.dist(h + m, s) for m, s in zip(MEANS, sd, strict=True)], observed=LOG_SQUARES
        )
    else:
        pm.NormalMixture("y", w=WEIGHTS, mu=h[:, None] + (MEANS + 1.2704) - 1.2704, sigma=sd, observed=LOG_SQUARES)
    return [*steps, pml.FFBS([h]), pml.ConjugateNormal([mu, phi]), pml.ConjugateVariance([s2])]
