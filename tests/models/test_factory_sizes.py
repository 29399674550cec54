"""A size that no fit could finish with is refused by name, and one that is merely generous is not."""

import numpy as np
import pytest

from pymc_latent import models

PANEL = np.random.default_rng(0).normal(size=(100, 3))
Y, LONG = PANEL[:, 0], np.random.default_rng(1).normal(size=(2_000_000, 2))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: models.structural(Y, seasonal=10**6, seasonal_var=0), "999,999 coefficients, but y has only 100"),
        (lambda: models.structural(Y, seasonal=[4, 10**18], seasonal_var=[None, 0]), "fixed seasons have"),
        (lambda: models.structural(Y, seasonal=1e9, harmonics=10**8, seasonal_var=0), "fixed seasons have"),
        (lambda: models.structural(Y, seasonal=1e9, harmonics=10**8), "drifting seasons need"),
        (lambda: models.structural(Y, ar=101), "ar is 101, but y has only 100 rows"),
        (lambda: models.structural(LONG[:20_000, 0], ar=10**4), "ar is 10,000, but a stationary"),
        (lambda: models.ar(LONG[:2000, 0], 1000, stationary=True), "order is 1,000, but a stationary"),
        (lambda: models.star(Y, delay=10**12), "y is too short"),
        (lambda: models.stochastic_volatility(Y, lags=10**12), "y is too short"),
        (lambda: models.markov_switching(Y, 10**4), "regimes is 10,000"),
        (lambda: models.markov_switching(Y, order=10**4), "y is too short"),
        (lambda: models.dynamic_factor(PANEL, order=10**4), "need 10,000 states"),
        (lambda: models.dynamic_factor(PANEL, 10**9), "at least 1000000000 columns"),
        (lambda: models.factor_volatility(PANEL, 10**9), "at least 1000000001 columns"),
        (lambda: models.var(PANEL, 10**9), "y has only 100 rows"),
        (lambda: models.dlm(Y, None, None, states=10**4), "100,000,000 unknown entries"),
    ],
)
def test_a_size_that_is_absurd_for_the_data_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: models.ar(LONG[:, 0], 10**6),
        lambda: models.var(LONG, 10**6),
        lambda: models.dlm(Y, None, 1.0, states=10**9),
    ],
)
def test_a_size_that_is_absurd_for_memory_is_refused(call):
    with pytest.raises(MemoryError, match="GB are free"):
        call()


@pytest.mark.parametrize(
    ("call", "name", "shape"),
    [
        (lambda: models.structural(Y, seasonal=365, seasonal_var=0), "seasonal_start", (364,)),
        (lambda: models.structural(Y, seasonal=1e6, harmonics=2), "seasonal_states", (100, 4)),
        (lambda: models.markov_switching(Y[:10], 12), "transition", (12, 12)),
        (lambda: models.dynamic_factor(PANEL[:10], order=12), "transition", (12, 1, 1)),
        (lambda: models.ar(Y, 90), "rho", (90,)),
    ],
)
def test_a_size_beyond_what_the_data_can_tell_is_left_to_the_prior(call, name, shape):
    model = call()
    assert tuple(len(model.coords[dim]) for dim in model.named_vars_to_dims[name]) == shape
