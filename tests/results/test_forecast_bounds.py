"""A forecast keeps each bound of the model, or is refused."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from forecast_tools import assert_follows, predict, repeated
from pymc.distributions import transforms
from scipy import stats

N = 12
BY_TIME, PANEL = {"dims": "time"}, {"dims": ("time", "group")}


def forecast(declare, draws=3, **options):
    """Of a random walk that is observed less the variable that `declare` makes."""
    with pm.Model(coords={"time": range(N), "group": range(3)}) as model:
        x = pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), dims="time")
        u = declare(x)
        pm.Normal("y", x - (u if u.ndim == 1 else u[:, 0]), observed=np.zeros(N), dims="time")
    return predict(repeated(draws, x=np.ones(N), u=np.full((N, 3)[: u.ndim], 0.5)), 2, model, **options)


def bounded(potential):
    def declare(x):
        u = pm.Normal("u", **BY_TIME)
        pm.Potential("bound", potential(x, u))
        return u

    return declare


CONFINED = {
    "interval": lambda x: pm.Normal("u", transform=transforms.Interval(0, None), **BY_TIME),
    "log": lambda x: pm.StudentT("u", 4, transform=transforms.log, **BY_TIME),
    "log odds": lambda x: pm.Normal("u", x, default_transform=transforms.logodds, shape=N),
    "narrower": lambda x: pm.Uniform("u", -1, 1, default_transform=transforms.Interval(0, 1), **BY_TIME),
    "moving": lambda x: pm.TruncatedNormal("u", upper=x, default_transform=transforms.Interval(0, None), **BY_TIME),
    "ordered": lambda x: pm.Normal("u", transform=transforms.ordered, **BY_TIME),
    "ordered groups": lambda x: pm.HalfNormal("u", transform=transforms.ordered, **PANEL),
    "zero sum": lambda x: pm.Normal("u", transform=transforms.ZeroSumTransform([-1]), **BY_TIME),
    "simplex": lambda x: pm.Gamma("u", 1, 1, default_transform=transforms.simplex, **PANEL),
}


@pytest.mark.parametrize("kind", CONFINED)
def test_a_transform_that_confines_a_variable_over_time_is_refused(kind):
    with pytest.raises(ValueError, match=r"'u': its transform confines it|the transform of 'u'"):
        forecast(CONFINED[kind])
    assert list(forecast(CONFINED[kind], var_names=["x"])) == ["x"]


@pytest.mark.parametrize(
    "potential",
    [
        lambda x, u: pt.switch(u > 0, 0, -np.inf),
        lambda x, u: pt.log(pt.all(x > 0)),
        lambda x, u: pt.switch(x.min() < u.max(), -1e10, 0),
        lambda x, u: pt.switch(u >= np.linspace(-1, 0, N), 0, -np.inf).sum(),
    ],
)
def test_a_potential_that_bounds_every_time_is_refused(potential):
    with pytest.raises(ValueError, match="the potential 'bound' bounds it"):
        forecast(bounded(potential))


def test_a_potential_that_bounds_only_the_start_leaves_the_future_free():
    with pytest.warns(UserWarning, match="not applied to the future"):
        found = forecast(bounded(lambda x, u: pt.switch(x[0] > 0, 0, -np.inf)), 1000)
    assert_follows(found["x"][:, 0], stats.norm(1))


@pytest.mark.parametrize(
    ("declare", "law"),
    [
        (lambda x: pm.HalfNormal("u", **BY_TIME), stats.halfnorm()),
        (lambda x: pm.HalfNormal("u", default_transform=transforms.log_exp_m1, **BY_TIME), stats.halfnorm()),
        (lambda x: pm.Beta("u", 2, 3, default_transform=transforms.Interval(0, 1), **BY_TIME), stats.beta(2, 3)),
        (lambda x: pm.Truncated("u", pm.Laplace.dist(0, 1), lower=0, **BY_TIME), stats.expon()),
        (lambda x: pm.TruncatedNormal("u", lower=0, upper=1, **BY_TIME), stats.truncnorm(0, 1)),
    ],
)
def test_the_bounds_of_a_distribution_hold_in_the_future(declare, law):
    assert_follows(forecast(declare, 500)["u"], law)
