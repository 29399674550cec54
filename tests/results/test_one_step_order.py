"""A one-step score depends on no later observation, and every row of the data gets one."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from grid_reference import posterior
from pymc.distributions.transforms import Interval
from scipy import stats

import pymc_latent as pml

N, CUT = 12, 6
_rng = np.random.default_rng(0)
DATA, SHUFFLED, T = _rng.poisson(2, size=(N, 2)).astype(float), _rng.permutation(N), np.arange(N)
DATES = pd.date_range("2020-01-01", periods=N)
COORDS = {"time": T, "when": DATES, "newest": DATES[::-1], "other": DATES, "k": T, "obs": T, "series": ["a", "b"]}


def walk(name="x", **size):
    return pm.GaussianRandomWalk(name, sigma=0.3, init_dist=pm.Normal.dist(), **size or {"shape": N + 3})


def normal(name, mean, y, dims=None):
    return pm.Normal(name, mean, observed=y, dims=dims)


def counts(name, mean, y, dims=None):
    return pm.Poisson(name, pt.exp(mean), observed=y, dims=dims)


def pair(first, second, dims=(None, None), observe=normal):
    """Two series that read these states of one walk."""

    def declare(y):
        x = walk()
        observe("a", x[first], y[:, 0], dims[0])
        observe("b", x[second], y[:, 1], dims[1])

    return declare


def scores(declare, y, **draws):
    with pm.Model(coords=COORDS):
        declare(y)
        result = pml.one_step_ahead(posterior(**draws or {"nothing": [0]}), random_seed=0)
    return {name: values.to_numpy()[0, 0] for name, values in result.log_likelihood.data_vars.items()}


def gapped(y):
    return np.where(T[:, None] == 9, np.nan, y)


TIMED = ("time", "time")
OUT_OF_ORDER = {
    "reversed": lambda y: normal("a", walk(shape=N)[::-1], y[:, 0]),
    "reversed counts": lambda y: counts("a", walk(dims="time")[::-1], y[:, 0], "time"),
    "permuted": lambda y: normal("a", walk()[SHUFFLED], y[:, 0], "time"),
    "cyclic": lambda y: normal("a", walk()[T % 4], y[:, 0], "when"),
    "newest first": lambda y: normal("a", walk(dims="newest"), y[::-1, 0], "newest"),
    "summed from the end": lambda y: normal("a", pm.Normal("z", dims="time")[::-1].cumsum()[::-1], y[:, 0], "time"),
    "observed lead": lambda y: normal("a", normal("b", 0, y[:, 1], "time")[(T + 1) % N], y[:, 0], "time"),
}
IN_ORDER = {
    "lag": pair(T + 3, T, TIMED),
    "lag without dims": pair(T + 3, T),
    "lag with one dim": pair(T + 3, T, (None, "time")),
    "lag on any shared dim": pair(T + 2, T, ("k", "k")),
    "lag on two dated dims": pair(T + 2, T, ("when", "other")),
    "lag of one, declared first": pair(T, T + 1, TIMED),
    "clipped lag": pair(np.maximum(T - 2, 0), T),
    "lag with gaps": lambda y: pair(T + 3, T, TIMED)(gapped(y)),
    "lag of counts": pair(T + 3, T, TIMED, counts),
    "slower path": pair(T // 3, T // 3, TIMED),
    "lagged column": lambda y: normal("a", walk()[np.c_[T + 3, T]], y),
    "lagged row": lambda y: normal("a", walk()[np.c_[T + 3, T].T], y.T, ("series", "time")),
    "path across the series": lambda y: normal("a", walk(dims="series"), y, ("time", "series")),
    "same state": pair(T, T, TIMED),
    "lag of one, declared last": pair(T + 1, T, TIMED),
    "counts": pair(T + 1, T, TIMED, counts),
    "lead and lag in one mean": lambda y: normal("a", (x := walk())[T + 3] - x[T], y[:, 0], "time"),
    "lags of separate paths": lambda y: (
        normal("a", walk()[3:], y[:, 0], "time"),
        counts("b", walk("w")[:-3], y[:, 1], "time"),
    ),
    "panel of counts": lambda y: counts("a", walk(dims=("series", "time")).T, y, ("time", "series")),
    "observed lag": lambda y: normal("a", normal("b", 0, y[:, 1], "time")[(T - 1).clip(0)], y[:, 0], "time"),
}


@pytest.mark.parametrize("case", OUT_OF_ORDER)
def test_a_filter_that_would_see_later_rows_is_refused(case):
    with pytest.raises(ValueError, match=r"predicted from the later|read later values"):
        scores(OUT_OF_ORDER[case], DATA)


@pytest.mark.parametrize("case", IN_ORDER)
def test_changing_later_rows_changes_no_earlier_score(case):
    before, after = (scores(IN_ORDER[case], DATA + change * (T[:, None] >= CUT)) for change in (0, 3))
    for name in before:
        # Counts are filtered on a lattice that is refined to 0.02.
        gaps = abs(before[name] - after[name]).T if case == "lagged row" else abs(before[name] - after[name])
        assert gaps[:CUT].max() < (0.02 if "counts" in case else 1e-9)
        assert gaps[CUT:].max() > 0.5


def test_rows_that_carry_their_own_times_may_come_in_any_order():
    y = DATA[:, 0]
    expected = scores(lambda y: normal("a", walk(shape=N), y), y)["a"]
    table = scores(lambda y: normal("a", walk(dims="time")[SHUFFLED], y[SHUFFLED], "obs"), y)["a"]
    np.testing.assert_allclose(table, expected[SHUFFLED])
    np.testing.assert_allclose(
        scores(lambda y: normal("a", walk(shape=N)[::-1], y[::-1], "newest"), y)["a"], expected[::-1]
    )
    halves = scores(lambda y: (normal("b", (x := walk(shape=N))[CUT:], y[CUT:]), normal("a", x[:CUT], y[:CUT])), y)
    np.testing.assert_allclose(np.r_[halves["a"], halves["b"]], expected)
    stacked = scores(lambda y: normal("a", walk()[np.r_[T, T]], y.T.ravel()), DATA)["a"]
    np.testing.assert_allclose(stacked, np.concatenate(list(scores(pair(T, T), DATA).values())))


X = _rng.normal(size=N)
SEEN, HIDDEN = X[:7], X[7:]


def bounded_by_potential(b):
    pm.Potential("limit", pt.switch(pm.Normal("z", b * HIDDEN, initval=-np.ones(5)) <= 0, 0, -np.inf))


def bounded_errors(b):
    pm.Potential("limit", pt.log(pt.all(b * HIDDEN + pm.Normal("z", shape=5, initval=np.full(5, -9.0)) <= 0)))


def censored_lags(b):
    z = pm.Normal("z", b * HIDDEN, transform=Interval(None, 0), initval=-np.ones(5))
    pm.Normal("next", b * z, observed=np.ones(5))


CENSORED = {
    "transform": lambda b: pm.Normal("z", b * HIDDEN, transform=Interval(None, 0), initval=-np.ones(5)),
    "one row": lambda b: pm.StudentT("z", 4, mu=b, transform=pm.distributions.transforms.log, initval=1),
    "potential": bounded_by_potential,
    "errors": bounded_errors,
    "lags": censored_lags,
    "distribution function": lambda b: pm.Potential("limit", 5 * pm.logcdf(pm.Normal.dist(b), 0)),
    "named as a prior": lambda b: pm.Potential("b_prior", -pt.exp(b * HIDDEN).sum()),
    "survival": lambda b: pm.Potential("limit", -pt.exp(b * HIDDEN).sum()),
}


def regression(extra):
    def declare(y):
        b = pm.Normal("b", initval=0.5)
        normal("y", b * SEEN, y)
        extra(b)

    return scores(declare, DATA[:7, 0], b=[0.5])


@pytest.mark.parametrize("case", CENSORED)
def test_censored_rows_that_would_get_no_score_are_refused(case):
    with pytest.raises(ValueError, match=r"no score.*pm\.Censored"):
        regression(CENSORED[case])


def test_an_observed_censored_variable_scores_every_row():
    y = (0.5 * X + np.random.default_rng(1).normal(size=N)).clip(0)
    found = scores(lambda y: pm.Censored("y", pm.Normal.dist(pm.Normal("b") * X), lower=0, observed=y), y, b=[0.5])
    law = stats.norm(0.5 * X)
    np.testing.assert_allclose(found["y"], np.where(y == 0, law.logcdf(0), law.logpdf(y)))


def test_a_potential_that_shapes_the_prior_leaves_the_scores_alone():
    expected = stats.norm.logpdf(DATA[:7, 0], 0.5 * SEEN)
    with warnings.catch_warnings(action="error", category=UserWarning):
        bounded = regression(lambda b: pm.Potential("positive", pt.switch(b > 0, 0, -np.inf)))
        shrunk = regression(lambda b: pm.Potential("shrink", -abs(b)))
    with pytest.warns(UserWarning, match="'b_prior' is taken as a part of the prior"):
        centred = regression(lambda b: pm.Potential("b_prior", -abs(b - pm.Data("guess", 0.3))))
    with pytest.warns(UserWarning, match="'counts' is taken as a part of the prior"):
        counted = regression(lambda b: pm.Potential("counts", (np.array([1, 0, 3]) * b - pt.exp(b)).sum()))
    np.testing.assert_allclose([each["y"] for each in (bounded, shrunk, centred, counted)], [expected] * 4)


@pytest.mark.parametrize("order", [2, 3, 12])
def test_the_prior_of_stationary_coefficients_is_not_taken_for_data(order):
    y, prior = np.random.default_rng(0).normal(size=40), pm.Normal.dist(0, 1 / np.arange(1, order + 1))
    model = pml.models.ar(y, order, intercept=0.0, rho=prior, sigma2=1.0, stationary=True)
    assert model.potentials
    with warnings.catch_warnings(action="error", category=UserWarning):
        found = pml.one_step_ahead(posterior(rho_partial=[np.zeros(order)]), model=model)
    np.testing.assert_allclose(found.log_likelihood["y"][0, 0], stats.norm.logpdf(y[order:]))


@pytest.mark.parametrize("prior", [pm.Normal, lambda *a, **k: pm.Truncated(*a, pm.Laplace.dist(0, 1), upper=5, **k)])
def test_coefficients_that_a_potential_orders_are_not_taken_for_censored_rows(prior):
    def declare(y):
        b = prior("b", shape=2, initval=[0, 1])
        pm.Potential("order", pt.switch(b[0] < b[1], 0, -np.inf))
        normal("y", b[0] + b[1] * X, y)

    np.testing.assert_allclose(scores(declare, DATA[:, 0], b=[[1, 2]])["y"], stats.norm.logpdf(DATA[:, 0], 1 + 2 * X))


def test_a_switch_for_each_time_of_several_series_gives_a_warning():
    def declare(y):
        normal("a", pm.Bernoulli("on", 0.5, dims="time")[:, None] * np.ones(2), y)

    with pytest.warns(UserWarning, match="'on' has 12 entries.*depend on all the data"):
        scores(declare, DATA, on=[T % 2])
