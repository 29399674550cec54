"""Small models for the joint-distribution test, each with NumPy simulators of its own."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_latent as pml
from pymc_latent.blocks.multivariate.equations import find_equations
from pymc_latent.kernels.draws.log_chi_square import MIXTURES
from pymc_latent.reading.model import read_model
from pymc_latent.steps.compiled import Proved
from tests.validation.geweke import Case

N = 4
X = np.array([[1.0, 0.5], [1, -1], [1, 0.2], [1, 1.3]])
UNEVEN = np.array([2, 0.5, 2, 1])  # noise, so that each time's filtered variance differs from the next


def inverse_gamma(rng, shape, scale):
    return scale / rng.gamma(shape)


def recurse(first, phi, shocks):
    path = [first]
    for shock in shocks:
        path.append(np.dot(phi, path[-1]) + shock)
    return np.array(path)


def markov_chain(rng, P, n):
    states = [rng.integers(len(P))]
    while len(states) < n:
        states.append(rng.choice(len(P), p=P[states[-1]]))
    return np.array(states)


def student_regression():
    with pm.Model() as model:
        b, nu, s2 = pm.Normal("b", 0, 1, shape=2), pm.LogNormal("nu", 0.7, 0.8), pm.InverseGamma("s2", 3, 2)
        pm.StudentT("y", nu=nu, mu=X @ b, sigma=pt.sqrt(s2))
    return model


def laplace_regression():
    with pm.Model() as model:
        b = pm.Laplace("b", 0, pm.Gamma("scale", 4, 5), shape=2)
        pm.Laplace("y", X @ b, pt.sqrt(pm.InverseGamma("s2", 3, 2)))
    return model


def laplace_prior(rng):
    scale = rng.gamma(4) / 5
    return {"scale": scale, "b": rng.laplace(0, scale, 2), "s2": inverse_gamma(rng, 3, 2)}


def bounded_regression():
    with pm.Model() as model:
        b = pm.TruncatedNormal("b", 0, 1, lower=0, upper=[1, np.inf], shape=2)
        pm.Normal("y", X @ b + pm.Normal("a", 0, 1), tau=pm.Gamma("tau", 3, 2))
    return model


def nonlinear():
    with pm.Model() as model:
        weight = pm.math.sigmoid(pm.Exponential("gamma", 1) * X[:, 1])
        pm.Normal("y", weight * (X @ pm.Normal("b", 0, 1, shape=2)), 0.5)
    return model


def triangular_var(scale=lambda: 0.7):
    """The errors of three equations, times a unit triangular matrix, are independent with a common log-variance."""
    with pm.Model() as model:
        B, u = pm.Normal("B", 0.4, scale(), shape=(2, 3)), pm.Normal("u", 1.5, 0.5, shape=3)
        h = pm.GaussianRandomWalk("h", sigma=0.3, init_dist=pm.Normal.dist(0, 0.3), shape=N)
        y = pm.Flat("y", shape=(N, 3))
        errors = (y - X @ B) @ pt.as_tensor(np.eye(3))[np.triu_indices(3, 1)].set(u)
        pm.Normal("errors", errors, pt.exp(h / 2)[:, None], observed=np.zeros((N, 3)))
    return model


def triangular_prior(rng, scale=0.7):
    return {"B": rng.normal(0.4, scale, (2, 3)), "u": rng.normal(1.5, 0.5, 3), "h": rng.normal(0, 0.3, N).cumsum()}


def triangular_data(rng, B, u, h, scale=None):
    U = np.eye(3)
    U[np.triu_indices(3, 1)] = u
    return X @ B + np.exp(h / 2)[:, None] * rng.normal(size=(N, 3)) @ np.linalg.inv(U)


def by_equation(model):
    """The block that the rules would choose, which for so few coefficients a step by hand would not."""
    structure = read_model(model)
    variables = [structure.variable("B")]
    blocks = [find_equations(structure, variables[0], [])]
    return [pml.ConjugateNormal(Proved(structure, variables, blocks, nuts={}), model)]


def conjugate_var():
    with pm.Model() as model:
        cov, scale = pml.InverseWishart("cov", 8, 5 * np.eye(2) + 3), pm.Gamma("scale", 6, 6)
        pm.MvNormal("y", X @ pm.MatrixNormal("B", np.zeros((2, 2)), rowchol=scale * np.eye(2), colcov=cov), cov)
    return model


def conjugate_prior(rng):
    cov, scale = stats.invwishart.rvs(8, 5 * np.eye(2) + 3, random_state=rng), rng.gamma(6) / 6
    return {"cov": cov, "scale": scale, "B": scale * rng.multivariate_normal(np.zeros(2), cov, 2)}


def two_factors():
    """The first loading is positive, and one is zero."""
    with pm.Model() as model:
        free = pt.concatenate([pm.HalfNormal("first", 1, shape=1), pm.Normal("free", 0.3, 1, shape=4)])
        g = pm.AR("g", [0.7], sigma=0.6, init_dist=pm.Normal.dist(0, 1), shape=(2, N))
        f = pm.Normal("f", 0, pt.exp(g.T / 2))
        pm.Normal("y", f @ pt.zeros((3, 2))[np.tril_indices(3, 0, 2)].set(free).T, 1.5)
    return model


def factors_prior(rng):
    g = recurse(rng.normal(size=2), 0.7, 0.6 * rng.normal(size=(N - 1, 2)))
    loadings = {"first": abs(rng.normal(size=1)), "free": rng.normal(0.3, 1, 4)}
    return loadings | {"g": g.T, "f": np.exp(g / 2) * rng.normal(size=(N, 2))}


def factors_data(rng, first, free, g, f):
    loadings = np.zeros((3, 2))
    loadings[np.tril_indices(3, 0, 2)] = np.r_[first, free]
    return f @ loadings.T + 1.5 * rng.normal(size=(N, 3))


def factor_steps(m):
    blocks = [pml.ConjugateNormal([m["f"]], m), pml.ConjugateNormal([m["first"], m["free"]], m), pml.FFBS([m["g"]], m)]
    return [*blocks, pml.Interweave([m[name] for name in ("f", "first", "free", "g")], m)]


def local_level():
    with pm.Model() as model:
        V, W = pm.InverseGamma("V", 3, 2), pm.InverseGamma("W", 3, 1)
        x = pm.GaussianRandomWalk("x", sigma=pt.sqrt(W), init_dist=pm.Normal.dist(0, 1), shape=N)
        pm.Normal("y", x, UNEVEN * pt.sqrt(V))
    return model


def local_level_prior(rng):
    W = inverse_gamma(rng, 3, 1)
    return {
        "V": inverse_gamma(rng, 3, 2),
        "W": W,
        "x": recurse(rng.normal(), 1, W**0.5 * rng.normal(size=N - 1)),
    }


def vector_autoregression():
    with pm.Model() as model:
        W, G = pml.InverseWishart("W", 6, 2 * np.eye(2)), pm.Normal("G", 0, 0.4, shape=(2, 2))
        x = pml.StatePath("x", G, W, P=np.eye(2), shape=(N, 2))
        pm.MvNormal("y", pm.Normal("A", 0, 1, shape=2) + x, tau=pml.Wishart("T", 5, np.eye(2) / 8))
    return model


def wishart(rng, nu, scale):
    z = rng.normal(size=(nu, 2)) * scale**0.5
    return z.T @ z


def vector_prior(rng):
    W, G = np.linalg.inv(wishart(rng, 6, 1 / 2)), rng.normal(0, 0.4, (2, 2))
    x = recurse(rng.normal(size=2), G, rng.normal(size=(N - 1, 2)) @ np.linalg.cholesky(W).T)
    return {"W": W, "G": G, "x": x, "A": rng.normal(size=2), "T": wishart(rng, 5, 1 / 8)}


def volatility(student=False, leverage=False, **options):
    def build():
        with pm.Model() as model:
            mu, phi, sigma = pm.Normal("mu", 0, 1), pm.Beta("phi", 4, 3), pm.Gamma("sigma", 4, 5)
            start = pm.Normal.dist(mu, sigma / pt.sqrt(1 - phi**2))
            h = pm.AR("h", pt.stack([mu * (1 - phi), phi]), sigma=sigma, constant=True, init_dist=start, shape=N)
            mean, sd = pm.Normal("a", 0, 0.3), pt.exp(h / 2)
            if leverage:
                rho = pm.Uniform("rho", -0.9, 0.3)
                mean += sd * rho * pt.concatenate([(h[1:] - mu - phi * (h[:-1] - mu)) / sigma, [0]])
                sd *= pt.concatenate([pt.ones(N - 1) * pt.sqrt(1 - rho**2), [1]])
            pm.StudentT("y", nu=pm.Uniform("nu", 2, 9), mu=mean, sigma=sd) if student else pm.Normal("y", mean, sd)
        return model

    def prior(rng):
        mu, phi, sigma = rng.normal(), rng.beta(4, 3), rng.gamma(4) / 5
        h = mu + recurse(sigma * rng.normal() / np.sqrt(1 - phi**2), phi, sigma * rng.normal(size=N - 1))
        extra = ({"rho": rng.uniform(-0.9, 0.3)} if leverage else {}) | ({"nu": rng.uniform(2, 9)} if student else {})
        return {"mu": mu, "phi": phi, "sigma": sigma, "h": h, "a": rng.normal(0, 0.3)} | extra

    def data(rng, mu, phi, sigma, h, a, rho=0.0, nu=None):
        e = rng.standard_t(nu, N) if student else rng.normal(size=N)
        e[:-1] = rho * (h[1:] - mu - phi * (h[:-1] - mu)) / sigma + np.sqrt(1 - rho**2) * e[:-1]
        return a + np.exp(h / 2) * e

    expected = options.pop("expected", ("FFBS", "ConjugateNormal"))
    return Case(build, prior, data, expected=expected, **options)


WEIGHTS, MEANS, VARIANCES = np.array(MIXTURES[7])


def declared_mixture():
    with pm.Model() as model:
        h, s = (
            pm.AR("h", [0.7], sigma=1, init_dist=pm.Normal.dist(), shape=N),
            pm.Categorical("s", WEIGHTS, shape=N),
        )
        pm.Normal("y", h + pt.as_tensor(MEANS)[s] / 3, pt.sqrt(pt.as_tensor(VARIANCES)[s]))
    return model


def declared_limits():
    with pm.Model() as model:
        z = pm.TruncatedNormal("z", pm.Normal("mu", 0, 1), 1, upper=0.5, shape=N)
        pm.Normal("y", z, 1)
    return model


def limits_prior(rng):
    mu = rng.normal()
    return {"mu": mu, "z": mu + stats.norm.ppf(rng.random(N) * stats.norm.cdf(0.5 - mu))}


def bounded_prior(rng):
    b = stats.norm.ppf(rng.uniform(0.5, [stats.norm.cdf(1), 1]))
    return {"b": b, "a": rng.normal(), "tau": rng.gamma(3) / 2}


def level_case(steps, *expected):
    return Case(
        local_level, local_level_prior, lambda rng, V, W, x: x + V**0.5 * UNEVEN * rng.normal(size=N), steps, expected
    )


def vector_case(method):
    return Case(
        vector_autoregression,
        vector_prior,
        lambda rng, W, G, x, A, T: A + x + rng.normal(size=(N, 2)) @ np.linalg.inv(np.linalg.cholesky(T)),
        lambda m: [pml.FFBS([m["x"], m["A"]], m, method=method)],
        ("FFBS", "ConjugateNormal", "ConjugateCovariance"),
    )


GROUP = np.array([0, 1, 2, 1])


def transformed_priors():
    with pm.Model() as model:
        w, top = pm.Dirichlet("w", np.array([2.0, 3, 4])), pm.Gamma("top", 4, 2)
        low = pm.Uniform("low", -1, top)
        pair = pm.Normal("pair", 0, 1, shape=2, transform=pm.distributions.transforms.ordered, initval=[-1, 1])
        pm.Logistic("y", w[GROUP] * low + X @ pair, 0.7)
    return model


def transformed_prior(rng):
    top = rng.gamma(4) / 2
    return {"w": rng.dirichlet([2, 3, 4]), "top": top, "low": rng.uniform(-1, top), "pair": np.sort(rng.normal(size=2))}


def zero_sum_effects():
    with pm.Model() as model:
        effects = pm.HalfNormal("tau", 1) * pm.ZeroSumNormal("z", shape=3)
        pm.Normal("y", pm.Normal("mu") + effects[GROUP] * X[:, 1], pm.LogNormal("sigma", -0.5, 0.4))
    return model


def effects_case(steps, *expected):
    def prior(rng):
        z = rng.normal(size=3)
        return {"tau": abs(rng.normal()), "z": z - z.mean(), "mu": rng.normal(), "sigma": rng.lognormal(-0.5, 0.4)}

    def data(rng, tau, z, mu, sigma):
        return mu + tau * z[GROUP] * X[:, 1] + sigma * rng.normal(size=N)

    return Case(zero_sum_effects, prior, data, steps, ("ConjugateNormal", *expected))


def under_a_path(observe, data, counts=False):
    """A case whose two observations are of the ends of a random walk."""

    def build(y=None):
        with pm.Model() as model:
            x = pm.GaussianRandomWalk("x", sigma=pm.Gamma("step", 4, 8), init_dist=pm.Normal.dist(), shape=N)
            observe(x[:: N - 1], y)
        return model

    def prior(rng):
        step = rng.gamma(4) / 8
        return {"step": step, "x": recurse(rng.normal(), 1, step * rng.normal(size=N - 1))}

    steps = (lambda m: [pml.FFBS([m["x"], m["step"]], m)]) if counts else (lambda m: [])
    return Case(build, prior, lambda rng, step, x: data(rng, x[:: N - 1]), steps, ("FFBS",), counts)


def spike_and_slab():
    with pm.Model() as model:
        gamma = pm.Bernoulli("gamma", 0.4, shape=2)
        pm.Normal("y", X @ (gamma * pm.Normal("b", 0.3, 1, shape=2)), pt.sqrt(pm.InverseGamma("s2", 3, 2)))
    return model


def switching_mean():
    with pm.Model() as model:
        s = pml.MarkovChain("s", pm.Dirichlet("P", np.array([[3.0, 1], [2, 3]])), shape=N)
        pm.Normal("y", pm.Normal("mu", [-1, 1], 1)[s], UNEVEN)
    return model


def switching_prior(rng):
    P = np.array([rng.dirichlet([3, 1]), rng.dirichlet([2, 3])])
    return {"P": P, "s": markov_chain(rng, P, N), "mu": rng.normal([-1, 1])}


CASES = {
    "binomial path": under_a_path(
        lambda x, y: pm.Binomial("y", 3, logit_p=x, observed=y),
        lambda rng, x: rng.binomial(3, stats.logistic.cdf(x)),
        counts=True,
    ),
    "ordered path": under_a_path(
        lambda x, y: pm.OrderedProbit("y", x, np.array([-0.5, 0.8]), observed=y, compute_p=False),
        lambda rng, x: np.digitize(x + rng.normal(size=2), [-0.5, 0.8]),
        counts=True,
    ),
    "quantile path": under_a_path(
        lambda x, y: pm.AsymmetricLaplace("y", mu=x, b=1.5, kappa=2),
        lambda rng, x: x + (rng.exponential(size=2) / 2 - 2 * rng.exponential(size=2)) / 1.5,
    ),
    "spike and slab": Case(
        spike_and_slab,
        lambda rng: {"gamma": rng.random(2) < 0.4, "b": rng.normal(0.3, 1, 2), "s2": inverse_gamma(rng, 3, 2)},
        lambda rng, gamma, b, s2: X @ (gamma * b) + s2**0.5 * rng.normal(size=N),
        expected=("SpikeAndSlab", "ConjugateNormal", "ConjugateVariance"),
    ),
    "regimes": Case(
        switching_mean,
        switching_prior,
        lambda rng, P, s, mu: mu[s.astype(int)] + UNEVEN * rng.normal(size=N),
        expected=("DiscreteFFBS", "CompiledNUTS"),
    ),
    "NUTS, transforms": Case(
        transformed_priors,
        transformed_prior,
        lambda rng, w, top, low, pair: w[GROUP] * low + X @ pair + 0.7 * rng.logistic(size=N),
        lambda m: [pml.CompiledNUTS([m[k] for k in ("w", "top", "low", "pair")], m)],
        expected=("CompiledNUTS",),
    ),
    "zero sum, Metropolis": effects_case(lambda m: [], "CompiledMetropolis"),
    "zero sum, NUTS": effects_case(
        lambda m: [pml.CompiledNUTS([m["tau"], m["sigma"]], m, integrate=[m["z"], m["mu"]])], "CompiledNUTS"
    ),
    # The Metropolis move ignores the scales that the steps on either side of it rely on.
    "student regression": Case(
        student_regression,
        lambda rng: {"b": rng.normal(size=2), "nu": rng.lognormal(0.7, 0.8), "s2": inverse_gamma(rng, 3, 2)},
        lambda rng, b, nu, s2: X @ b + s2**0.5 * rng.standard_t(nu, N),
        lambda m: [
            pml.ConjugateNormal([m["b"]], m),
            pml.CompiledMetropolis([m["nu"], m["s2"]], m),
            pml.ConjugateVariance([m["s2"]], m),
        ],
        ("ConjugateNormal", "CompiledMetropolis", "ConjugateVariance"),
    ),
    "Laplace regression": Case(
        laplace_regression,
        laplace_prior,
        lambda rng, scale, b, s2: rng.laplace(X @ b, s2**0.5),
        expected=("ConjugateNormal", "ConjugateVariance", "CompiledMetropolis"),
    ),
    "bounded regression": Case(
        bounded_regression,
        bounded_prior,
        lambda rng, b, a, tau: X @ b + a + rng.normal(size=N) / tau**0.5,
        expected=("ConjugateNormal", "ConjugateVariance"),
    ),
    "coefficients integrated out": Case(
        nonlinear,
        lambda rng: {"gamma": rng.exponential(), "b": rng.normal(size=2)},
        lambda rng, gamma, b: (X @ b) / (1 + np.exp(-gamma * X[:, 1])) + 0.5 * rng.normal(size=N),
        expected=("ConjugateNormal", "CompiledMetropolis"),
    ),
    "equations in turn": Case(
        triangular_var, triangular_prior, triangular_data, by_equation, ("ConjugateNormal", "FFBS")
    ),
    "equations with a prior scale": Case(
        lambda: triangular_var(lambda: pm.Gamma("scale", 6, 8)),
        lambda rng: {"scale": (scale := rng.gamma(6) / 8), **triangular_prior(rng, scale)},
        triangular_data,
        expected=("ConjugateNormal", "CompiledMetropolis", "FFBS"),
    ),
    "matrix normal": Case(
        conjugate_var,
        conjugate_prior,
        lambda rng, cov, scale, B: X @ B + rng.multivariate_normal(np.zeros(2), cov, N),
        expected=("ConjugateNormal", "CompiledMetropolis", "ConjugateCovariance"),
    ),
    "interwoven factors": Case(
        two_factors, factors_prior, factors_data, factor_steps, ("ConjugateNormal", "FFBS", "Interweave")
    ),
    "level, integrated out": level_case(lambda m: [], "FFBS"),
    "level, slice moves": level_case(lambda m: [pml.FFBS([m["x"], m["V"], m["W"]], m, moves=0)], "FFBS"),
    "level, then variances": level_case(lambda m: [pml.FFBS([m["x"]], m)], "FFBS", "ConjugateVariance"),
    "level, single site": level_case(lambda m: [pml.SingleSite([m["x"]], m)], "SingleSite", "ConjugateVariance"),
    "vector, smoother": vector_case("durbin-koopman"),
    "vector, backward": vector_case("ffbs"),
    "volatility": volatility(),
    "volatility, t": volatility(student=True),
    "volatility, leverage": volatility(leverage=True),
    "volatility, t and leverage": volatility(student=True, leverage=True),
    "volatility, t and leverage, given the indicators": volatility(
        student=True,
        leverage=True,
        steps=lambda m: [pml.FFBS([m[k] for k in ("h", "mu", "phi", "sigma", "rho")], m, moves=4)],
        expected=("FFBS", "ConjugateNormal", "CompiledMetropolis"),
    ),
    "volatility, seven components": volatility(
        steps=lambda m: [pml.FFBS([m[k] for k in ("h", "mu", "phi", "sigma")], m, mixture=7)]
    ),
    "volatility, single site": volatility(
        steps=lambda m: [pml.SingleSite([m["h"]], m)],
        expected=("SingleSite", "ConjugateNormal", "CompiledMetropolis"),
    ),
    "declared mixture": Case(
        declared_mixture,
        lambda rng: {
            "h": recurse(rng.normal(), 0.7, rng.normal(size=N - 1)),
            "s": rng.choice(7, N, p=WEIGHTS),
        },
        lambda rng, h, s: h + MEANS[s.astype(int)] / 3 + np.sqrt(VARIANCES[s.astype(int)]) * rng.normal(size=N),
        expected=("FFBS", "KSCIndicators"),
    ),
    "declared limits": Case(
        declared_limits,
        limits_prior,
        lambda rng, mu, z: z + rng.normal(size=N),
        expected=("TobitAugmentation", "CompiledMetropolis"),
    ),
}
