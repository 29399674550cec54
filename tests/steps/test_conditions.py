"""Special moves give the right posterior where their conditions hold only at the start, or only in part.

The answers come from importance sampling in NumPy, or from quadrature.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from pymc.logprob.transforms import Transform
from scipy import stats

import pymc_latent as pml
from pymc_latent.blocks.identities import generic_points
from pymc_latent.graph.expression import Graph
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.reading.model import read_model
from tests.support.checks import assert_mean, blocks_of, fit, fit_with_pymc, midpoints, steps_of
from tests.transitions.languages import Declared
from tests.transitions.reference import draw_posterior


def assert_posterior(write, steps=lambda model: None, data=None, draws=8000):
    """Compare the means of each variable and of its square with those of importance sampling."""
    exact = draw_posterior(write, 8000, np.random.default_rng(0), data)
    with pm.Model() as model:
        write(Declared(exact.data, exact.blur))
        posterior = fit(model, draws, step=steps(model)).posterior
    weights = exact.weights / exact.weights.sum()
    for name, values in exact.values.items():
        for power in (1, 2):
            mean = values**power @ weights
            error = np.sqrt((values**power - mean[..., None]) ** 2 @ weights**2)
            assert_mean(posterior[name] ** power, mean, error)
    return model, posterior


def interweave(model):
    return pml.Interweave([model["f"], model["loadings"]])


@pytest.mark.parametrize("between", [(0, 1.5), (-0.5, None)])
def test_interweaving_keeps_loadings_within_their_transforms_bounds(between):
    def write(m):
        loadings = m.draw("loadings", "normal", 4, between=between, mu=0.7, sigma=0.8)
        m.observe("y", "normal", (4, 4), mu=m.draw("f", "normal", 4, mu=0.0, sigma=1.0)[:, None] * loadings, sigma=2)

    loadings = assert_posterior(write, interweave)[1]["loadings"]
    assert between[0] < loadings.min() and loadings.max() < (between[1] or np.inf)


@pytest.mark.parametrize("weight", [lambda m, g: g, lambda m, g: m.where(g > 0, 1.0, 0.0)])
def test_interweaving_counts_a_series_whose_loading_starts_switched_off(weight):
    def write(m):
        f, loadings = (m.draw(name, "normal", 4, mu=mu, sigma=1.0) for name, mu in (("f", 0.0), ("loadings", 0.5)))
        m.observe("y", "normal", (4, 4), mu=f[:, None] * loadings, sigma=2)
        m.observe("z", "normal", 4, mu=weight(m, m.draw("g", "bernoulli", p=0.4)) * f, sigma=0.6)

    assert_posterior(write, interweave, {"y": np.ones((4, 4)), "z": np.array([1.2, -1, 0.3, 1.5])})


def test_interweaving_a_factor_in_companion_form_counts_its_lags_once():
    def write(m):
        f = m.state_path("f", m.constant([[0.5, -0.3], [1, 0]]), np.array([1.0, 0]), 0.8, 5)[:, 0]
        m.observe("y", "normal", (5, 4), mu=f[:, None] * m.draw("loadings", "normal", 4, mu=0.5, sigma=0.8), sigma=2)

    assert_posterior(write, lambda model: [interweave(model), pml.ConjugateNormal([model["loadings"]])])


def correlated_equations(m, covariances):
    cov = m.take(m.constant(covariances), m.markov_chain("s", m.constant([[0.7, 0.3], [0.3, 0.7]]), 2, 5))
    B = m.matrix_normal("B", 1.0, m.constant(covariances[0]), (2, 2))
    m.observe_pairs("y", m.dot(m.constant(np.random.default_rng(0).normal(size=(5, 2))), B), cov)


def test_equations_whose_covariance_switches_are_no_kronecker_product():
    covariances = np.array([[[1, 0.6], [0.6, 1]], [[0.4, -0.5], [-0.5, 3]]])
    model, _ = assert_posterior(lambda m: correlated_equations(m, covariances))
    assert "matrix normal" not in pml.explain(model).loc["B", "reason"]


def test_a_vague_prior_that_is_no_kronecker_product_is_not_lost_beside_the_data():
    X = np.random.default_rng(0).normal(size=(30, 2))
    with pm.Model() as model:
        cov = pml.InverseWishart("cov", 4, 1e16 * np.eye(2))
        pm.MvNormal("y", X @ pm.Normal("B", 0, 1e7, shape=(2, 2)), cov, observed=1e8 * X[::-1])
    assert "matrix normal" not in pml.explain(model).loc["B", "reason"]


@pytest.mark.parametrize("is_leverage", [False, True])
def test_returns_have_leverage_only_if_they_follow_the_shock_for_each_value_of_a_switch(is_leverage):
    def write(m):
        drift = 1.0 * m.draw("g", "bernoulli", p=0.4)
        h = m.autoregression("h", drift, [0.6], 0.7, 5)
        shock, scale = (h[1:] - 0.6 * h[:-1] - (drift if is_leverage else 0)) / 0.7, m.exp(h[:-1] / 2)
        m.observe("y", "normal", 4, mu=-0.7 * scale * shock, sigma=0.7 * scale)

    model, _ = assert_posterior(write, data={"y": np.array([0.5, -2, 1.5, -0.3])})
    assert ("FFBS" in {type(step).__name__ for step in blocks_of(model)}) == is_leverage


def test_a_parameter_moves_beyond_the_bound_that_a_summed_out_regime_now_sets():
    def write(m):
        s = m.markov_chain("s", m.constant([[0.8, 0.2], [0.3, 0.7]]), 2, 3)
        m.observe("y", "normal", 3, mu=s + m.draw("x", "uniform", lower=-0.5, upper=0.3 + 2.0 * s[0]), sigma=1.5)

    assert_posterior(write, lambda model: pml.CompiledNUTS([model["x"]], integrate=[model["s"]]))


@pytest.mark.parametrize(
    "prior",
    [{"family": "student", "nu": 8, "mu": 0.2, "sigma": 0.6}, {"family": "uniform", "lower": -1.0, "upper": 2.0}],
)
def test_single_sites_move_while_a_switch_leaves_them_no_gaussian_term(prior):
    def write(m):
        m.observe("y", "normal", 2, mu=m.draw("g", "bernoulli", 2, p=0.6) * m.draw("b", shape=2, **prior), sigma=1.0)

    assert_posterior(write, lambda model: pml.SingleSite([model["b"]]))


def test_a_single_site_that_a_switch_leaves_improper_raises_though_its_neighbour_has_a_prior():
    with pm.Model() as model:
        b = pm.Flat("b", shape=2)
        pm.Potential("prior_of_first", -abs(b[0]))
        pm.Normal("y", pm.Bernoulli("g", 0.5, shape=2) * b, observed=[0.3, -0.2])
        with pytest.raises(SamplingError, match="SingleSite for 'b' failed"):
            fit(model, 200, step=pml.SingleSite([b]))


def test_nuts_takes_a_bound_that_a_switch_removes():
    with pm.Model() as model:
        x = pm.TruncatedNormal("x", 0, 1, lower=pt.where(pm.Bernoulli("free", 0.4), -np.inf, 0.0))
        posterior = fit(model, step=pml.CompiledNUTS([x])).posterior
    assert_mean(posterior["x"] < 0, 0.4 / 2)


def test_a_variance_whose_entries_meet_in_a_ratio_is_not_conjugate_though_a_switch_hides_that():
    with pm.Model():
        v, g = pm.InverseGamma("v", 3, 2, shape=2), pm.Bernoulli("g", 0.3)
        pm.Normal("y", 0, pt.sqrt(v), observed=[0.3, -1])
        pm.Normal("z", g * v[0] / v[1], 1, observed=2.0)
        with pytest.raises(ValueError, match="several of its entries enter one element of 'z'"):
            pml.ConjugateVariance([v])


def test_an_identity_that_holds_only_in_a_region_is_none():
    graph = Graph()
    x, y = graph.leaves(1.0), graph.leaves(2.0)
    pairs = {
        True: [
            ((x + y) * (x - y), x * x - y * y),
            (x.sqrt() * x.sqrt(), x),
            (x.exp() * (y + 1), x.exp() * y + x.exp()),
        ],
        False: [((x * x).sqrt(), x), (x.apply(ops.ABS), x), (x + (y * -100).exp(), x), (x.apply(ops.WHEN, y), y)],
    }
    for holds, (a, b) in ((holds, pair) for holds, some in pairs.items() for pair in some):
        assert all(np.isclose(p.evaluate(a), p.evaluate(b)) for p in generic_points(graph)) == holds


def test_a_restricted_loading_is_right_though_its_step_offers_the_other_sign():
    y, grid = np.array([1, 2, 1.5, 0.5]), midpoints(0, 5, 500)
    walk = np.minimum.outer(np.arange(4), np.arange(4)) + 1.0
    weights = stats.norm(-1, 0.5).pdf(grid) * [
        stats.multivariate_normal(cov=g * g * walk + np.eye(4)).pdf(y) for g in grid
    ]
    with pm.Model() as model:
        loading, x = pm.Normal("loading", -1, 0.5), pml.StatePath("x", 1, 1, P=1, shape=4)
        pm.Normal("y", loading * x, 1, observed=y)
        step = pml.RestrictedGibbs([pml.FFBS([x, loading])], loading > 0)
    draws = fit_with_pymc(model, step, 15_000, initvals={"loading": 0.2}).posterior["loading"]
    assert_mean(draws, np.average(grid, weights=weights))


def test_a_path_under_counts_that_moves_after_its_scale_is_not_reversible():
    with pm.Model():
        sd = pm.HalfNormal("sd")
        x = pm.GaussianRandomWalk("x", sigma=sd, init_dist=pm.Normal.dist(), shape=5)
        pm.Poisson("y", pt.exp(x), observed=[0, 2, 1, 4, 3])
        assert pml.FFBS([x]).reversible
        with pytest.raises(ValueError, match="not reversible"):
            pml.RestrictedGibbs([pml.FFBS([x, sd])], sd < 1)


@pytest.mark.parametrize(("mu", "kappa"), [(0, 0.5), (0, 0.001), (np.pi, 20)])
@pytest.mark.parametrize("step", [None, pml.CompiledMetropolis, pml.CompiledNUTS])
def test_an_angle_has_its_posterior_whether_it_is_broad_or_lies_across_the_cut(mu, kappa, step):
    t, grid = np.arange(12), midpoints(-np.pi, np.pi)
    y = 0.6 * np.cos(t / 2 + 1) + np.random.default_rng(0).normal(size=12)
    likelihood = [
        stats.multivariate_normal(cov=np.outer(c, c) + np.eye(12)).pdf(y) for c in np.cos(t / 2 + grid[:, None])
    ]
    weights = stats.vonmises(kappa, mu).pdf(grid) * likelihood
    with pm.Model() as model:
        phase = pm.VonMises("phase", mu, kappa)
        pm.Normal("y", pm.Normal("amplitude") * pt.cos(t / 2 + phase), 1, observed=y)
        draws = fit(model, 2000, tune=1000, step=step and step([phase])).posterior["phase"]
    assert (draws.diff("draw") != 0).mean("draw").min() > 0.2
    for moment in (np.cos, np.sin, lambda x: np.cos(2 * x)):
        assert_mean(moment(draws), np.average(moment(grid), weights=weights))


class Wrapped(Transform):
    name = "wrapped"

    def forward(self, value, *inputs):
        return value

    def backward(self, value, *inputs):
        return value % 24

    def log_jac_det(self, value, *inputs):
        return pt.zeros_like(value)


class Folded(Wrapped):
    def backward(self, value, *inputs):
        return abs(value)


@pytest.mark.parametrize("transform", [Wrapped(), Folded()])
def test_a_users_transform_that_is_not_one_to_one_is_left_to_pymc(transform):
    with pm.Model() as model:
        hour = pm.Normal("hour", 12, 5, default_transform=transform)
        pm.Normal("y", hour * pm.Normal("b"), 1, observed=[1.0, 2])
    assert steps_of(model)["hour"] == "NUTS"


@pytest.mark.parametrize("by_hand", [False, True])
def test_target_accept_reaches_the_nuts_inside_a_step_for_counts(by_hand):
    with pm.Model() as model:
        x = pm.GaussianRandomWalk("x", sigma=2, init_dist=pm.Normal.dist(0, 3), shape=60)
        pm.Poisson("y", pt.exp(x), observed=np.tile([30, 0, 0, 0, 0, 0], 10))
        step = pml.FFBS([x]) if by_hand else None
        assert steps_of(model, step)["x"] == "FFBS"
    loose, tight, again = (fit(model, 300, step=step, target_accept=p).sample_stats for p in (0.1, 0.99, 0.1))
    assert tight["diverging"].sum() < loose["diverging"].sum() == again["diverging"].sum()


def test_a_student_t_with_huge_degrees_of_freedom_has_the_normal_density_and_no_false_mode():
    y = np.random.default_rng(1).normal(size=1000)
    with pm.Model() as model:
        pm.StudentT("y", nu=pm.HalfCauchy("nu", 10), observed=y)
    structure = read_model(model)
    for nu in 10 ** np.linspace(8, 18, 30):
        ours = structure.state_at({"nu": nu}).evaluate(structure.total_of(model["y"]))
        np.testing.assert_allclose(ours, stats.norm.logpdf(y).sum(), atol=0.01)


def test_regimes_that_set_the_degrees_of_freedom_do_not_move_given_the_latent_scales():
    with pm.Model():
        s = pml.MarkovChain("s", np.array([[0.9, 0.1], [0.2, 0.8]]), shape=8)
        h = pm.AR("h", [0.9], sigma=0.3, init_dist=pm.Normal.dist(0, 1), shape=8)
        pm.StudentT("y", nu=pt.as_tensor([3.0, 30.0])[s[0]], sigma=pt.exp((h + s) / 2), observed=np.arange(8.0) - 3.5)
        with pytest.raises(ValueError, match="auxiliary variables are drawn from"):
            pml.CompiledMetropolis([s], integrate=[h])
