"""Our ESS and R-hat are ArviZ's, and the screen of long variables lets no failing entry through."""

import arviz as az
import numpy as np
import pytest
from scipy.signal import lfilter

from pymc_latent.sampling.mixing import assess, r_hat_limit, rank_diagnostics


def autoregression(rng, rho, *shape):
    return lfilter([1], [1, -rho], rng.normal(size=shape), axis=-1)


@pytest.mark.parametrize(("chains", "draws"), [(2, 1000), (4, 101), (1, 300)])
def test_ess_and_r_hat_are_those_of_arviz(chains, draws):
    rng = np.random.default_rng(1)
    x = autoregression(rng, 0.8, chains, draws)
    entries = [x, x > 1, np.round(x), x + 3 * np.arange(chains)[:, None], x.cumsum(axis=1), np.where(x > 3, np.inf, x)]
    entries = np.array([*entries, autoregression(rng, -0.9, chains, draws), x * np.linspace(1, 4, draws)])
    ess, _, r_hat = rank_diagnostics(entries)
    np.testing.assert_allclose(ess, [float(az.ess(entry)) for entry in entries], rtol=1e-9)
    if chains > 1:
        np.testing.assert_allclose(r_hat, [float(az.rhat(entry)) for entry in entries], rtol=1e-9)


@pytest.mark.parametrize("kind", ["normal", "heavy tails", "rare", "spike and slab", "slow scale", "slow and noisy"])
def test_the_screen_finds_one_narrowly_failing_entry_among_many(kind):
    rng = np.random.default_rng(2)
    x, noise = autoregression(rng, 0.62, 300, 2, 1000), rng.normal(size=(300, 2, 1000))
    slow = autoregression(rng, 0.97, 300, 2, 1000)
    entries = {
        "normal": x,
        "heavy tails": np.sinh(5 * x),
        "rare": autoregression(rng, 0.9, 300, 2, 1000) > 4.5,
        "spike and slab": np.maximum(autoregression(rng, 0.75, 300, 2, 1000), 1),
        "slow scale": noise * np.exp(slow / 10),
        "slow and noisy": noise + slow / 18,
    }[kind].astype(float)
    ess, _, r_hat = rank_diagnostics(entries)
    failing = entries[(ess < 400) | (r_hat > 1.01)]
    assert 10 < len(failing) < 250
    # These pass, and outnumber the entries that are ranked in any case.
    others = autoregression(rng, 0.3, 150, 2, 1000)
    assert not assess({"x": np.moveaxis(others, 0, 2)}, 400).failing.any()
    for entry in failing[:25]:
        assert assess({"x": np.moveaxis(np.array([*others, entry]), 0, 2)}, 400).failing.any()


@pytest.mark.parametrize("size", [4, 40])
def test_constant_entries_and_those_with_a_nan_have_no_diagnostics(size):
    x = np.zeros((2, 1000, size))
    x[..., 1] = 1 + np.linspace(0, 1e-15, 1000)
    x[..., 2] = np.where(np.arange(1000) == 7, np.nan, np.arange(1000))
    x[..., 3] = np.inf
    mixing = assess({"x": x, "empty": x[..., :0], "flag": np.ones((2, 1000, size), bool)}, 400)
    assert not mixing.ess.size and not mixing.disagreeing
    x[0, :, 0] = 1
    assert assess({"x": x}, 400).disagreeing


def test_the_limit_on_r_hat_rises_only_where_independent_draws_would_pass_it():
    assert r_hat_limit(2, 1000, 300_000) == 1.01
    _, _, r_hat = rank_diagnostics(np.random.default_rng(3).normal(size=(2000, 2, 100)))
    assert (r_hat > 1.01).sum() > 100
    assert (r_hat > r_hat_limit(2, 100, 2000)).sum() <= 2
