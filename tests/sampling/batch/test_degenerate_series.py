"""Every series gets a sensible answer or a named reason, alone or in a batch, however short, flat or large it is."""

from functools import partial

import numpy as np
import pytest

import pymc_latent as pml
from pymc_latent.data.notices import collected_warnings

N, STEPS = 36, 4
TIME, FUTURE = np.arange(N), np.arange(N, N + STEPS)
NOISE = np.random.default_rng(0).normal(size=N)
NOISY = 20 + NOISE
DEFAULT = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
# Each series, and its continuation
EXACT = {
    "constant": (np.full(N, 123.4), 123.4),
    "three alike": (np.full(3, 5.0), 5.0),
    "zeros": (np.zeros(N), 0.0),
    "line": (3 + 0.7 * TIME, 3 + 0.7 * FUTURE),
}
# Each series, its level, and the sd of its noise
PLAIN = {
    "late": (np.where(TIME < 18, np.nan, NOISY), 20, 1),
    "early": (np.where(TIME > 31, np.nan, NOISY), 20, 1),
    "large": (1e12 * NOISY, 20e12, 1e12),
    "small": (1e-12 * NOISY, 20e-12, 1e-12),
    "far from zero": (1e12 + NOISE, 1e12, 1),
    "zeros first": (np.where(TIME < 18, 0, NOISY), 20, 1),
}
# Each series, the level that its intervals must hold, and a pattern of the reason that they are wide
UNCERTAIN = {
    "one": ([20.0], 20, "too few observations"),
    "two": ([20.0, 21.0], 21, "too few"),
    "missing": (np.full(N, np.nan), 0, "Every value of y is missing"),
    "spike": (NOISY + 1000 * (TIME == 15), 20, "y jumps at position 15,"),
    "lone spike": (100.0 * (TIME == 15), 0, "y jumps at position 15,"),
    "step": (NOISY + 100 * (TIME >= 18), 120, "y jumps at position 18,"),
    "lone step": (10 + 10.0 * (TIME >= 18), 20, "y jumps at position 18,"),
}
REFUSED = {"empty": [], "infinite": [1.0, np.inf]}
DATA = {name: case[0] for name, case in (EXACT | PLAIN | UNCERTAIN).items()} | {"three": [20.0, 21.5, 20.4]}


class Answers:
    """A batch of all the series under one model."""

    def __init__(self, seasonal, folder):
        self.build = partial(pml.models.structural, seasonal=seasonal)
        with collected_warnings() as self.messages:
            self.fits = pml.sample_many(self.build, REFUSED | DATA, folder=folder, **DEFAULT)

    def forecast(self, name):
        """Return the 2.5%, 50% and 97.5% quantiles of a series' forecast, and the text of all its warnings."""
        with collected_warnings() as messages:
            result = pml.forecast(self.fits[name], STEPS, model=self.build(DATA[name]), random_seed=1)
        draws = result.predictions["y"].to_numpy().reshape(-1, STEPS)
        return *np.quantile(draws, [0.025, 0.5, 0.975], axis=0), " ".join(self.fits.warnings.get(name, []) + messages)


@pytest.fixture(scope="module", params=[None, 4])
def answers(request, tmp_path_factory):
    return Answers(request.param, tmp_path_factory.mktemp("fits"))


def test_bad_series_are_named_and_the_others_converge_on_exact_draws(answers):
    assert list(answers.fits.errors) == list(REFUSED)
    assert "failed: 'empty', 'infinite'" in answers.messages[0]
    assert list(answers.fits) == list(DATA)
    for name in DATA:
        text = " ".join(answers.fits.warnings.get(name, []))
        assert not any(sign in text for sign in ("R-hat", "effective sample", "divergences", "self-check")), name


@pytest.mark.parametrize("name", EXACT)
def test_a_series_without_noise_is_continued_and_named(answers, name):
    *quantiles, text = answers.forecast(name)
    assert "almost no uncertainty" in text
    assert abs(np.array(quantiles) - EXACT[name][1]).max() < 0.01


@pytest.mark.parametrize("name", PLAIN)
def test_gaps_at_the_ends_and_units_leave_the_forecast_of_plain_noise(answers, name):
    (lower, median, upper, text), (_, level, sd) = answers.forecast(name), PLAIN[name]
    assert abs(median - level).max() < sd
    assert np.all((2 * sd < upper - lower) & (upper - lower < 8 * sd))  # 3.9 if the level and the noise were known
    assert "jumps" not in text


@pytest.mark.parametrize("name", UNCERTAIN)
def test_a_wide_forecast_holds_the_level_and_says_why_it_is_wide(answers, name):
    (lower, _, upper, text), (_, level, reason) = answers.forecast(name), UNCERTAIN[name]
    assert np.all((lower < level) & (level < upper))
    assert reason in text


def test_three_points_give_a_forecast_near_them(answers):
    lower, _, upper, _ = answers.forecast("three")
    assert np.all((lower > 5) & (lower < 20) & (upper > 21.5) & (upper < 35))


@pytest.mark.parametrize("name", ["one", "zeros", "far from zero", "spike"])
def test_a_series_alone_gets_the_draws_and_warnings_that_it_gets_in_a_batch(answers, name):
    in_batch = answers.fits[name].posterior
    seed = int(in_batch.attrs["random_seed"])
    with collected_warnings() as messages:
        alone = pml.sample(model=answers.build(DATA[name]), **DEFAULT | {"random_seed": seed})
    np.testing.assert_array_equal(alone.posterior["level"], in_batch["level"])
    assert messages == answers.fits.warnings.get(name, [])


def test_an_exact_season_is_continued():
    with pytest.warns(UserWarning, match="fits y exactly"):
        model = pml.models.structural(10 + np.tile([1.0, 3, -2, 0], 6), seasonal=4)
    result = pml.forecast(pml.sample(model=model, **DEFAULT), STEPS, model=model, random_seed=1)
    assert np.quantile(abs(result.predictions["y"].to_numpy() - [11, 13, 8, 10]), 0.95) < 0.01


def test_noise_that_the_user_states_is_kept_and_real_noise_is_not_taken_for_none():
    with collected_warnings() as messages:
        pml.models.structural(DATA["constant"], obs_var=1.0)
        pml.models.structural(DATA["line"], slope=False)
        pml.models.structural(DATA["far from zero"])
        pml.models.structural([1.0, 2.0, 3.0])
    assert not messages


def test_a_jump_that_the_model_explains_is_not_named():
    with collected_warnings() as messages:
        pml.models.structural(DATA["spike"], family="t")
        pml.models.structural(DATA["step"], X=TIME >= 18)
        pml.models.structural(NOISY + 100 * (TIME % 12 == 11), seasonal=12)
    assert not messages
