"""A density or a start that is copied from a cached formula is the one that PyMC derives from the model itself."""

import gc
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import NormalRV

from pymc_latent._compat import starting_values
from pymc_latent.graph.expression import Graph
from pymc_latent.reading import reference
from pymc_latent.reading.caches import formulas
from pymc_latent.reading.caches.templates import NoTemplate
from pymc_latent.reading.model import Structure, initial_point
from tests.differential.generator import generate
from tests.differential.oracle import without_compilers
from tests.models.factory_cases import CASES, N
from tests.reading.test_templates import data, regression, with_gaps, with_x

QUICK, THOROUGH = 10, 400


def densities(model, point):
    density = reference.ReferenceDensity(model)
    return density.densities(lambda rv: point[rv.name], density.logps)


def assert_as_pymc_derives(model):
    """Compare the initial points, and the densities at that point and at one near it."""
    with warnings.catch_warnings(action="ignore"), without_compilers():
        start, found = starting_values(model, None, 0), initial_point(model, Graph())
    for name, value in found.items():
        np.testing.assert_allclose(value, start[name], 1e-6, 1e-12, err_msg=name)  # PyMC may compute it in float32
        assert np.shape(value) == start[name].shape
    near = {name: 0.93 * x + 0.01 if x.dtype.kind == "f" else x for name, x in start.items()}
    ours = reference.ReferenceDensity(model)
    with mock.patch.object(formulas, "_from_formula", side_effect=NoTemplate):
        theirs = reference.ReferenceDensity(model)
    for point in (start, near):
        found, expected = (each.densities(lambda rv, at=point: at[rv.name], each.logps) for each in (ours, theirs))
        for source in expected:
            np.testing.assert_allclose(found[source], expected[source], 1e-9, 1e-9, err_msg=source.name, strict=True)


@pytest.mark.parametrize("name", CASES)
def test_a_factory_has_pymcs_density_and_start_on_two_data_sets(name):
    case = CASES[name]
    shorter = {key: x[3:] for key, x in case.options.items() if isinstance(x, np.ndarray) and x.shape[:1] == (N,)}
    assert_as_pymc_derives(case())
    assert_as_pymc_derives(case(case.y[3:][::-1], **shorter))


def test_generated_models_have_pymcs_density_and_start_on_two_data_sets(thorough):
    for recipe in map(generate, range(THOROUGH if thorough else QUICK)):
        for edition in (0, 1) if recipe.has_pymc_density else ():
            with warnings.catch_warnings(action="ignore"):
                assert_as_pymc_derives(recipe.build(recipe.data(edition, longer=edition * recipe.refilled)))


def autoregression(n, order, constant, sd):
    def declare(x):
        start = pm.Normal.dist(sd, 2 * sd, shape=order)
        pm.AR("y", x, pm.HalfCauchy("s", sd), constant=constant, init_dist=start, observed=data(n))

    return with_x(declare, order + constant)


def truncated(lower, upper):
    return with_x(lambda x: pm.TruncatedNormal("z", x, 0.7, lower=lower, upper=upper))


def custom(scale):
    return with_x(lambda x: pm.CustomDist("y", x, logp=lambda y, x: -scale * abs(y - x), observed=data(7)))


def child(dist, parameter, **keywords):
    return with_x(lambda x: dist("y", parameter(x), observed=np.ones(7), **keywords))


# A function that makes a model, and the arguments of two models.
SHARING = {
    "other data, lengths and priors": (regression, (20, 2.3), (31, 7.1)),
    "an autoregression": (autoregression, (20, 2, True, 2.3), (31, 2, True, 7.1)),
    "finite bounds": (truncated, (-5.1, 6.1), (-4.2, 7.3)),
    "other parameters": (lambda f: child(pm.Normal, f), (pt.sin,), (lambda x: x * data(7) + 1,)),
}
APART = {
    "an intercept or a lag": (autoregression, (20, 2, True, 2.3), (20, 3, False, 2.3)),
    "an infinite bound": (truncated, (-5.1, 6.1), (-5.1, np.inf)),
    "infinite bounds": (truncated, (-5.1, np.full(7, 6.1)), (-5.1, np.full(7, np.inf))),
    "missing values": (with_gaps, (22, [3, 4, 8]), (25, [5, 6, 9, 10])),
    "a density's closure": (custom, (0.3,), (0.7,)),
    "a length of one": (regression, (20, 2.3), (1, 2.3)),
}


@pytest.mark.parametrize("name", [*SHARING, *APART])
def test_a_model_has_its_own_density_and_start_after_a_similar_one(name):
    make, *arguments = (SHARING | APART)[name]
    formulas._formula.cache_clear()
    derived = []
    for model in (make(*each) for each in arguments):
        assert_as_pymc_derives(model)
        derived.append(formulas._formula.cache_info().misses)
    assert name in APART or derived[0] == derived[1] > 0


FOR_PYMC = {
    "a closure": lambda: custom(0.3),
    "a random walk": lambda: with_x(
        lambda x: pm.GaussianRandomWalk("y", x[0], init_dist=pm.Normal.dist(), observed=data(7))
    ),
    "a truncated distribution": lambda: with_x(
        lambda x: pm.Truncated("y", pm.Laplace.dist(x, 1), upper=9, observed=data(7))
    ),
    "a table": lambda: with_x(lambda x: pm.Interpolated("y", np.arange(4.0), np.ones(4))),
    "a loop": lambda: child(
        pm.Normal, lambda x: pytensor.scan(lambda z, last: last + z, x, pt.zeros(()), return_updates=False)
    ),
    "a precision": lambda: with_x(lambda x: pm.MvNormal("y", x, tau=pt.diag(pt.exp(x)), observed=data(7))),
    "a logistic function": lambda: child(pm.Bernoulli, lambda x: pt.exp(x) / (1 + pt.exp(x))),
}


@pytest.mark.parametrize("name", FOR_PYMC)
def test_a_density_that_needs_more_than_types_is_derived_from_the_model(name):
    model = FOR_PYMC[name]()
    with mock.patch.object(formulas, "untransformed_log_densities", wraps=formulas.untransformed_log_densities) as spy:
        reference.ReferenceDensity(model)
    assert spy.call_args.args[2] == [model["y"]]


def test_a_users_distribution_is_asked_for_its_density_every_time():
    scale = [1.0]

    class Own(pm.Continuous):
        rv_op = type("OwnRV", (NormalRV,), {})()

        @classmethod
        def dist(cls, mu, **keywords):
            return super().dist([mu, 1.0], **keywords)

        def logp(value, mu, sigma):
            return -scale[0] * abs(value - mu)

    for scale[0] in (1.0, 3.0):
        model = child(Own, lambda x: x)
        np.testing.assert_allclose(densities(model, {"x": np.zeros(7)})[model["y"]], -scale[0])


def test_a_stale_constant_is_caught():
    copy, first = formulas._Formula.at, {}

    def stale(formula, arguments):
        constants = {k: x for k, x in enumerate(arguments) if isinstance(x, pt.TensorConstant) and x.data.size == 1}
        kept = first.setdefault(id(formula), constants)
        return copy(formula, [kept.get(k, x) for k, x in enumerate(arguments)])

    with mock.patch.object(formulas._Formula, "at", stale):
        assert_as_pymc_derives(regression(20, 2.3))
        with pytest.raises(AssertionError, match="Not equal to tolerance"):
            assert_as_pymc_derives(regression(20, 7.1))


def test_threads_that_share_formulas_get_their_own_densities():
    models, point = [regression(20 + k, 2.3 + k) for k in range(4)], {"b": np.ones(3), "s": np.ones(())}
    expected = [densities(model, point) for model in models]
    formulas._formula.cache_clear()
    with ThreadPoolExecutor(4) as pool:
        for found, alone in zip(pool.map(densities, models * 5, [point] * 20), expected * 5, strict=True):
            np.testing.assert_equal(list(found.values()), list(alone.values()))


def test_the_cache_keeps_no_model_or_data_alive():
    formulas._formula.cache_clear()
    model = autoregression(20, 2, True, 2.3)
    Structure(model)
    arrays = [v.data for v in ancestors([model["y"], model.rvs_to_values[model["y"]]]) if hasattr(v, "data")]
    own = [x for x in arrays if isinstance(x, np.ndarray) and (x.size > 2 or np.isin(x, [2.3, 4.6]).any())]
    watched = [weakref.ref(thing) for thing in (model, model["y"], model["y"].owner.op, *own)]
    del model, arrays, own
    gc.collect()
    assert formulas._formula.cache_info().currsize
    assert len(watched) > 4
    assert [ref() for ref in watched] == [None] * len(watched)
