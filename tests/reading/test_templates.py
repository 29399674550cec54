"""Models of one structure share their rewritten reference log-density, which must stay that of each model."""

import contextlib
import gc
import weakref
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import stats

import pymc_latent as pml
from pymc_latent.reading import reference
from pymc_latent.reading.caches import formulas
from pymc_latent.reading.caches.templates import NoTemplate
from pymc_latent.reading.reference import ReferenceDensity


@pytest.fixture(autouse=True)
def empty_cache():
    reference._rewritten_template.cache_clear()
    formulas._formula.cache_clear()


@contextlib.contextmanager
def rewrites():
    """Count the graphs that are rewritten."""
    with mock.patch.object(reference, "_Rewritten", wraps=reference._Rewritten) as counter:
        yield counter


def densities(model, x):
    """Return every log-density entry, where each free variable runs from `x` to 1.1 `x`."""
    shapes = {rv: rv.type.shape for rv in model.free_RVs}
    density = ReferenceDensity(model)
    parts = density.densities(
        lambda rv: np.linspace(x, 1.1 * x, np.prod(shapes[rv], dtype=int)).reshape(shapes[rv]), density.logps
    )
    return np.concatenate(list(parts.values()))


def uncached(model, x):
    with mock.patch.object(reference, "describe", side_effect=NoTemplate):
        return densities(model, x)


def data(n):
    return np.random.default_rng(n).normal(size=n)


def with_x(declare, n=7):
    """Return a model of a flat vector x and of what `declare(x)` adds."""
    with pm.Model() as model:
        declare(pm.Flat("x", shape=n))
    return model


def potential(formula, n=7):
    return with_x(lambda x: pm.Potential("p", formula(x)), n)


def observed(dist, y, **keywords):
    return with_x(lambda x: dist("y", x, observed=y, **keywords), len(y))


def regression(n, sd):
    with pm.Model() as model:
        mean = data(3 * n).reshape(n, 3) @ pm.Normal("b", 0, sd, shape=3)
        pm.Normal("y", mean, pm.HalfNormal("s", 3 * sd), observed=data(n))
    return model


def walk(n, sd):
    with pm.Model() as model:
        start = pm.Normal.dist(sd + 1, 10)
        x = pm.GaussianRandomWalk("x", sigma=pm.HalfNormal("q", sd), init_dist=start, shape=n)
        pm.Normal("y", x, 0.3 * sd, observed=data(n))
    return model


def with_gaps(n, gaps):
    y = np.ma.masked_array(data(n), np.isin(np.arange(n), gaps))
    with pytest.warns(pm.exceptions.ImputationWarning):
        return observed(pm.Normal, y, sigma=0.7)


def custom(logp):
    return observed(pm.CustomDist, data(7), logp=logp)


def bounded(lower):
    transform = pm.distributions.transforms.Interval(bounds_fn=lambda *_: (lower, None))
    return with_x(lambda x: pm.Normal("z", x, default_transform=transform))


def truncated(lower, upper):
    return observed(pm.TruncatedNormal, data(7), sigma=0.7, lower=lower, upper=upper)


def looped(rate):
    def path(x):
        return pytensor.scan(lambda z, last: rate * last + z, x, pt.zeros(()), return_updates=False)

    return potential(path)


SETTINGS = {}


def decay(y, t, theta):
    return -SETTINGS["rate"] * theta[0] * y[0]


def ode(rate):
    """Return a model whose operation equals that for any other rate, since they hold one function."""
    with mock.patch.dict(SETTINGS, rate=rate), pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        solve = pm.ode.DifferentialEquation(decay, [1.0, 2.0], n_states=1, n_theta=1)
    return potential(lambda x: solve(y0=[1.3], theta=[x[0]]))


class Scale(Op):
    """A user's operation whose equality overlooks its factor."""

    __props__ = ()

    def __init__(self, factor):
        self.factor = factor

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, storage):
        storage[0][0] = self.factor * inputs[0]


# A function that makes a model, the arguments of two models, and the value of their variables.
SHARING = {
    "other data, lengths and priors": (regression, (20, 2.3), (31, 7.1), 0.4),
    "literals of other dtypes": (lambda c: potential(lambda x: c * x), (5,), (2.5,), 0.4),
    "a random walk": (walk, (20, 2.3), (31, 7.1), 0.4),
    "pm.Data": (lambda n: with_x(lambda x: pm.Normal("y", x, observed=pm.Data("d", data(n))), n), (7,), (9,), 0.4),
    "missing values": (with_gaps, (12, [3, 4, 8]), (15, [5, 6, 9, 10]), 0.4),
    "a density's closure": (lambda c: custom(lambda y, x: -c * abs(y - x)), (0.3,), (0.7,), 0.4),
    "a transform's closure": (bounded, (0.1,), (0.3,), 0.4),
    "finite bounds": (truncated, (-5.1, 6.1), (-4.2, 7.3), 0.4),
    "complex constants": (lambda c: potential(lambda x: abs(1 - x * c)), (0.7j,), (0.3j,), 0.4),
    "indices": (lambda *at: potential(lambda x: x[list(at)]), (0, 3, 3), (5, 1, 2, 6), 0.4),
    "slices": (lambda k: potential(lambda x: x[k:]), (3,), (5,), 0.4),
    "loops": (looped, (0.3,), (0.7,), 0.4),
    "exponents": (lambda k: potential(lambda x: x**k), (3,), (4,), -0.4),
    "a vector of ones": (lambda n: potential(lambda x: pt.log(np.ones(n) + pt.exp(x)), n), (7,), (9,), -50),
}
# Where the value is far out, only a stabilising rewrite gets the digits of the second model right.
APART = {
    "1 - sigmoid": (lambda c: potential(lambda x: pt.log(c - pt.sigmoid(x))), (1.3,), (1,), 30),
    "log(1 + x)": (lambda c: potential(lambda x: pt.log(c + x)), (1.3,), (1,), 1e-14),
    "exp(x) - 1": (lambda c: potential(lambda x: pt.exp(x) - c), (1.3,), (1.0,), 1e-14),
    "a computed one": (lambda c: potential(lambda x: pt.log(pt.constant(c) / 3 + x)), (4.0,), (3.0,), 1e-14),
    "ones but for one": (lambda c: potential(lambda x: pt.log(np.r_[np.ones(6), c] + x)), (1.3,), (1,), 1e-14),
    "equal constants": (lambda c: potential(lambda x: (1e9 * x + pt.sin(x)) - c * x), (2e9,), (1e9,), 0.4),
    "a square": (lambda k: potential(lambda x: x**k), (3,), (2,), -0.4),
    "an infinite bound": (truncated, (-5.1, 6.1), (-5.1, np.inf), 0.4),
    "a length of one": (lambda n: potential(lambda x: x[1:] * data(6), n), (7,), (2,), 0.4),
    "axes": (lambda axis: potential(lambda x: (x[:, None] * data(7)).sum(axis)), (0,), (1,), 0.4),
    "operations": (potential, (pt.sin,), (pt.cos,), 0.4),
    "order of operands": (potential, (lambda x: x / 0.3,), (lambda x: 0.3 / x,), 0.4),
    "densities of one name": (custom, (lambda y, x: -abs(y - x),), (lambda y, x: -abs(y + x),), 0.4),
    "loops with other steps": (looped, (0.3,), (1.0,), 0.4),
    "ODEs of one function": (ode, (0.3,), (0.7,), 0.4),
    "signs of zeros": (lambda c: potential(lambda x: pt.arctan2(np.r_[np.zeros(6), c], x)), (0.0,), (-0.0,), -0.4),
    "a user's operation": (lambda c: potential(Scale(c)), (0.3,), (0.7,), 0.4),
}


@pytest.mark.parametrize("name", [*SHARING, *APART])
def test_a_model_has_its_own_density_after_a_similar_one(name):
    make, *arguments, x = (SHARING | APART)[name]
    first, second = (make(*each) for each in arguments)
    np.testing.assert_allclose(densities(first, x), uncached(first, x), rtol=1e-12)
    with rewrites() as counter:
        found = densities(second, x)
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found, uncached(second, x), rtol=1e-12)
    assert counter.call_count == (name in APART) * (2 if name.startswith("loops") else 1)  # a step has its own


def test_an_overflow_that_pymc_avoids_by_combining_constants_is_avoided():
    model = potential(lambda x: pt.log(0.25 + pt.exp(x) + 0.75))
    np.testing.assert_allclose(densities(model, 800)[-7:], np.linspace(800, 880, 7))


def test_an_invalid_constant_parameter_has_density_zero_after_a_valid_one():
    assert np.isfinite(densities(observed(pm.Normal, data(7), sigma=0.7), 0.4)).all()
    assert (densities(observed(pm.Normal, data(7), sigma=-0.7), 0.4)[-7:] == -np.inf).all()


def test_a_length_of_one_that_pymc_will_not_broadcast_gives_no_density():
    model = potential(lambda x: x * pm.Data("d", [0.3]))
    assert np.isnan(densities(model, 0.4)[-1])


def test_the_density_follows_set_data():
    model = with_x(lambda x: pm.Normal("y", x, observed=pm.Data("d", data(7))))
    density = ReferenceDensity(model)
    for y in (data(7), np.ones(7)):
        pm.set_data({"d": y}, model=model)
        (found,) = density.densities(lambda _: np.zeros(7), [model["y"]]).values()
        np.testing.assert_allclose(found, stats.norm.logpdf(y))


def test_threads_that_share_a_template_get_their_own_densities():
    models = [regression(n, 2.3) for n in range(2000, 2004)]
    references = [ReferenceDensity(model) for model in models]

    def evaluate(density):
        return density.densities(lambda rv: np.ones(rv.type.shape), density.logps)

    expected = [evaluate(density) for density in references]
    with ThreadPoolExecutor(4) as pool:
        for found, alone in zip(pool.map(evaluate, references * 50), expected * 50, strict=True):
            np.testing.assert_equal(list(found.values()), list(alone.values()))


@pytest.mark.parametrize("index", [3, 30], ids=["evaluated", "raised"])
def test_the_cache_keeps_no_model_or_data_alive(index):
    with pm.Model() as model:
        weights = pt.as_tensor(data(7))
        pm.Potential("p", (weights * pm.Flat("x", shape=7))[pm.DiscreteUniform("k", 0, 50)])
    density = ReferenceDensity(model)
    (found,) = density.densities(lambda rv: np.full(rv.type.shape, index), model.potentials).values()
    assert np.isnan(found) == (index == 30)
    watched = [weakref.ref(thing) for thing in (model, weights.data, model["x"])]
    del model, weights, density
    gc.collect()
    assert reference._rewritten_template.cache_info().currsize == 1
    assert [ref() for ref in watched] == [None] * 3


def test_a_fit_draws_the_same_whether_or_not_its_structure_was_seen():
    def fit(model):
        return pml.sample(10, tune=10, model=model, random_seed=1, progressbar=False, compute_convergence_checks=False)

    cold = fit(walk(31, 7.1))
    reference._rewritten_template.cache_clear()
    formulas._formula.cache_clear()
    fit(walk(20, 2.3))
    with rewrites() as counter:
        warm = fit(walk(31, 7.1))
    assert counter.call_count == 0
    assert warm.posterior.equals(cold.posterior)
