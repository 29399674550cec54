"""The evidence counts every relabelling, whichever of them the draws have visited.

Unless a test samples, its draws are exact ones from a grid, so that it decides which modes they come from.
"""

import itertools
import math
import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from grid_reference import posterior
from scipy import special, stats

import pymc_latent as pml
from pymc_latent.montecarlo.bridge import bridge_sampling

QUIET = {"cores": 1, "chains": 2, "progressbar": False, "compute_convergence_checks": False, "tune": 300}
STICKY, EVEN = np.array([[0.9, 0.1], [0.1, 0.9]]), np.array([0.5, 0.5])
Y = np.repeat([-2.0, 2, -2, 2], [8, 5, 7, 4]) + 0.5 * np.random.default_rng(0).normal(size=24)
STEP = 0.02
GRID = np.stack(np.meshgrid(*2 * [np.arange(-5, 5, STEP) + STEP / 2]), -1).reshape(-1, 2)


def assert_evidence(model, idata, expected, largest_se=0.05):
    with warnings.catch_warnings(action="error", category=UserWarning):
        found = pml.log_evidence(idata, model=model, random_seed=1)
    assert found.se < largest_se
    assert abs(found.value - expected) < 4 * found.se


def from_grid(log_density, allowed=True, count=2000):
    """The log of the integral over the grid, and draws from the allowed part of it."""
    rng = np.random.default_rng(1)
    chosen = rng.choice(len(GRID), count, p=special.softmax(np.where(allowed, log_density, -np.inf)))
    return special.logsumexp(log_density) + 2 * np.log(STEP), GRID[chosen] + STEP * rng.uniform(-0.5, 0.5, (count, 2))


def hamilton(means, P, first):
    """The log-likelihood of Y, for each row of means."""
    forward, total = first, 0.0
    for value in Y:
        joint = forward * np.exp(-2 * (value - means) ** 2) / np.sqrt(np.pi / 2) + 1e-300
        total, forward = total + np.log(joint.sum(axis=1)), joint / joint.sum(axis=1, keepdims=True) @ P
    return total


@pytest.mark.parametrize(
    ("centres", "P", "first"),
    [
        ([0, 0], STICKY, EVEN),
        ([-0.5, 0.5], STICKY, EVEN),
        ([0, 0], np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([0.7, 0.3])),
    ],
    ids=["symmetric", "priors differ", "transitions differ"],
)
def test_two_regimes_have_one_evidence_whichever_labellings_were_visited(centres, P, first):
    with pm.Model() as model:
        mu = pm.Normal("mu", centres, 3)
        pm.Normal("y", mu[pml.MarkovChain("s", P, first, shape=Y.size)], 0.5, observed=Y)
    density, rising = hamilton(GRID, P, first) + stats.norm.logpdf(GRID, centres, 3).sum(axis=1), np.less(*GRID.T)
    (expected, one), (_, other), (_, both) = (from_grid(density, allowed) for allowed in (rising, ~rising, True))
    for draws in (one, other, both, np.r_[one[:1700], other[:300]]):
        assert_evidence(model, posterior(mu=draws), expected)


@pytest.mark.parametrize("spelling", ["separate variables", "difference", "mixture", "indicators"])
def test_other_spellings_of_two_regimes(spelling):
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 3), pm.Normal("b", 0, 3)
        if spelling == "mixture":
            pm.NormalMixture("y", EVEN, pt.stack([a, b]), 0.5, observed=Y)
        else:
            s = (
                pm.Bernoulli("s", 0.5, shape=Y.size)
                if spelling == "indicators"
                else pml.MarkovChain("s", STICKY, shape=Y.size)
            )
            pm.Normal("y", a + b * s if spelling == "difference" else pt.switch(s, b, a), 0.5, observed=Y)
    means = GRID.cumsum(axis=1) if spelling == "difference" else GRID
    P = np.full((2, 2), 0.5) if spelling in ("mixture", "indicators") else STICKY
    expected, draws = from_grid(hamilton(means, P, EVEN) + stats.norm.logpdf(GRID, 0, 3).sum(axis=1), np.less(*means.T))
    assert_evidence(model, posterior(a=draws[:, 0], b=draws[:, 1]), expected)


@pytest.mark.parametrize(("k", "spelling"), [(2, "stay"), (2, "rows"), (3, "rows"), (3, "matrix"), (4, "matrix")])
def test_k_regimes_with_unknown_transitions_and_variances(k, spelling):
    """The regimes are so far apart that the data tell them, and each labelling has the conjugate evidence."""
    rng = np.random.default_rng(k)
    s = np.repeat(np.tile(np.arange(k), 2), rng.integers(5, 12, 2 * k))
    y = 100.0 * (s - 1) + rng.normal(size=s.size) * (1 + s)
    moves, prior, count = np.zeros((k, k)), 1 + 3 * np.eye(k), 4000
    np.add.at(moves, (s[:-1], s[1:]), 1)
    expected, draws = math.lgamma(k + 1) - np.log(k), {"mu": [], "v": [], "P": []}
    for label, own in ((label, y[s == label]) for label in range(k)):
        n, counts = own.size, prior[label] + moves[label]
        expected += stats.multivariate_t(np.zeros(n), np.eye(n) + 1e4, df=6).logpdf(own)
        expected += special.gammaln(counts).sum() - special.gammaln(counts.sum())
        expected -= special.gammaln(prior[label]).sum() - special.gammaln(prior[label].sum())
        v = (3 + (own @ own - own.sum() ** 2 / (n + 1e-4)) / 2) / rng.gamma(3 + n / 2, size=count)
        draws["v"].append(v)
        draws["mu"].append(rng.normal(own.sum() / (n + 1e-4), np.sqrt(v / (n + 1e-4))))
        draws["P"].append(rng.dirichlet(counts, count))
    draws = {name: np.stack(values, axis=1) for name, values in draws.items()}
    with pm.Model() as model:
        v = pm.InverseGamma("v", 3.0, 3.0, shape=k)
        mu = pm.Normal("mu", 0, 100 * pt.sqrt(v))
        if spelling == "matrix":
            P = pm.Dirichlet("P", prior)
        elif spelling == "rows":
            P = pt.stack([pm.Dirichlet(f"P{label}", prior[label]) for label in range(k)])
            draws |= {f"P{label}": draws["P"][:, label] for label in range(k)}
        else:
            p, q = pm.Beta("p", 4.0, 1.0), pm.Beta("q", 1.0, 4.0)
            P = pt.stack([[p, 1 - p], [q, 1 - q]])
            draws |= {"p": draws["P"][:, 0, 0], "q": draws["P"][:, 1, 0]}
        regime = pml.MarkovChain("s", P, shape=s.size)
        pm.Normal("y", mu[regime], pt.sqrt(v)[regime], observed=y)
    assert_evidence(model, posterior(**draws), expected)


@pytest.mark.parametrize(("k", "apart"), [(3, 0.0), (5, 0.0), (4, 3.0)])
def test_a_mixture_of_equally_frequent_components_with_alike_priors(k, apart):
    rng, size, count = np.random.default_rng(0), 30, 1000
    y, centres = 20 * np.arange(k)[:, None] + rng.normal(size=(k, size)), apart * np.arange(k)
    with pm.Model() as model:
        pm.NormalMixture("y", pm.Dirichlet("w", np.ones(k)), pm.Normal("mu", centres, 50), 1, observed=y.ravel())
    # The evidence of each cluster under each component's prior, summed over the ways to pair them.
    pairs = np.array([stats.multivariate_normal(np.full(size, c), np.eye(size) + 50**2).logpdf(y) for c in centres])
    expected = special.logsumexp([pairs[range(k), order].sum() for order in itertools.permutations(range(k))])
    expected += math.lgamma(k) + k * math.lgamma(size + 1) - math.lgamma(k * (size + 1))
    precision = size + 50**-2
    mu = rng.normal((y.sum(axis=1) + centres / 50**2) / precision, precision**-0.5, (count, k))
    assert_evidence(model, posterior(mu=mu, w=rng.dirichlet(np.full(k, size + 1), count)), expected)


def test_the_switching_factory_has_one_evidence_with_and_without_an_order():
    y, found = np.r_[Y, -Y], []
    for order_by in ("intercept", "sigma2", False):
        model = pml.models.markov_switching(y, order_by=order_by, sigma2=pm.InverseGamma.dist(3.0, 1.0))
        idata = pml.sample(1000, model=model, random_seed=1, **QUIET)
        found.append(pml.log_evidence(idata, model=model, random_seed=1))
    for one, other in itertools.combinations(found, 2):
        assert_agree(one, other)


@pytest.mark.parametrize("spelling", ["vector", "separate", "independent factor", "integrated factor"])
@pytest.mark.parametrize("centre", [0.0, 0.3])
def test_a_factor_and_its_loadings_count_with_both_signs(spelling, centre):
    rng, n, rho = np.random.default_rng(0), 20, 0.0 if spelling == "independent factor" else 0.5
    times = rho ** abs(np.subtract.outer(np.arange(n), np.arange(n)))
    y = np.outer(np.linalg.cholesky(times) @ rng.normal(size=n), [1.5, -1.0]) + 0.5 * rng.normal(size=(n, 2))
    with pm.Model() as model:
        if spelling == "separate":
            loadings = pt.stack([pm.Normal(name, centre, 1) for name in "ab"])
        else:
            loadings = pm.Normal("loadings", centre, 1, shape=2)
        if spelling == "integrated factor":
            pml.KalmanLikelihood("y", [[rho]], [[1 - rho**2]], loadings[:, None], [0.25, 0.25], P=[[1.0]], observed=y)
        else:
            factor = pml.StatePath("f", rho, 1 - rho**2, P=1.0, shape=n) if rho else pm.Normal("f", shape=n)
            pm.Normal("y", factor[:, None] * loadings, 0.5, observed=y)
    # Along each eigenvector of the factor's covariance, the two series are 0.25 I + variance * loadings loadings'.
    variances, vectors = np.linalg.eigh(times)
    density, lengths = (
        stats.norm.logpdf(GRID, centre).sum(axis=1) + stats.norm.logpdf(y, 0, 0.5).sum(),
        np.square(GRID).sum(axis=1),
    )
    for variance, row in zip(variances, vectors.T @ y, strict=True):
        gain = 1 + 4 * variance * lengths
        density += 8 * variance * (GRID @ row) ** 2 / gain - np.log(gain) / 2
    expected, draws = from_grid(density, GRID[:, 0] > 0)
    assert_evidence(model, posterior(loadings=draws, a=draws[:, 0], b=draws[:, 1]), expected)


ROWS, COLUMNS = np.tril_indices(4, 0, 2)


def two_factors(declare_loadings):
    rng, n = np.random.default_rng(0), 60
    y = rng.normal(size=(n, 2)) @ [[2, 1, -1, 1], [0, 2, 1, -2]] + 0.5 * rng.normal(size=(n, 4))
    with pm.Model() as model:
        loadings = declare_loadings()
        loadings = loadings if loadings.ndim == 2 else pt.zeros((4, 2))[ROWS, COLUMNS].set(loadings)
        factors = pml.StatePath("f", np.zeros((2, 2)), np.eye(2), P=np.eye(2), shape=(n, 2))
        pm.Normal("y", factors @ loadings.T, 0.5, observed=y)
    return model


def assert_agree(one, other):
    assert abs(one.value - other.value) < 4 * np.hypot(one.se, other.se) < 0.5


def test_folding_each_of_two_factors_onto_one_sign_keeps_the_evidence():
    free = two_factors(lambda: pm.Normal("w", 0, 2, shape=ROWS.size))
    folded = two_factors(lambda: pm.TruncatedNormal("w", 0, 2, lower=np.where(ROWS == COLUMNS, 0, -50.0)))
    draws = (
        pml.sample(1000, model=free, random_seed=1, thin=5, **QUIET).posterior["w"].to_numpy().reshape(-1, ROWS.size)
    )
    idata = posterior(w=draws * np.sign(draws[:, ROWS == COLUMNS])[:, COLUMNS])
    assert_agree(*(pml.log_evidence(idata, model=model, random_seed=1) for model in (free, folded)))


def test_loadings_that_are_free_to_rotate_have_the_evidence_of_their_triangular_form():
    """The first entry of the triangular form is the length of a row of two normals, which is Rayleigh."""
    free = two_factors(lambda: pm.Normal("w", 0, 2, shape=(4, 2)))
    triangular = two_factors(lambda: pt.join(0, pm.Weibull("d", 2, 8**0.5, shape=1), pm.Normal("w", 0, 2, shape=6)))
    fits = {model: pml.sample(1000, model=model, random_seed=1, thin=5, **QUIET) for model in (free, triangular)}
    assert_agree(*(pml.log_evidence(idata, model=model, random_seed=1) for model, idata in fits.items()))


def test_too_many_modes_to_count_give_a_warning():
    with pm.Model(), pytest.warns(UserWarning, match="may be too low.*only 512 are counted"):
        pm.Normal("y", abs(pm.Normal("x", 0, 5, shape=10)), 0.1, observed=np.full(10, 3.0))
        pml.log_evidence(posterior(x=np.random.default_rng(0).normal(3, 0.1, (100, 10))), random_seed=0)


@pytest.mark.parametrize("share", [0.0, 0.5, 0.9])
def test_the_standard_error_holds_for_unequal_modes_that_were_visited_in_any_share(share):
    modes, group = (stats.norm(5, 1), stats.norm(-5.3, 0.9)), np.array([[[1.0]], [[-1.0]]])

    def log_density(x):
        return np.logaddexp(modes[0].logpdf(x[:, 0]), np.log(3) + modes[1].logpdf(x[:, 0]))

    scores, rng, runs = [], np.random.default_rng(0), 100
    for _ in range(runs):
        draws = np.where(rng.random(600) < share, modes[1].rvs(600, rng), modes[0].rvs(600, rng))
        found = bridge_sampling(draws.reshape(2, -1, 1), log_density, group=group, random_seed=rng)
        scores.append((found.value - np.log(4)) / found.se)
    assert abs(np.mean(scores)) < 4 / np.sqrt(runs)
    assert abs(np.std(scores) - 1) < 4 / np.sqrt(2 * runs)
