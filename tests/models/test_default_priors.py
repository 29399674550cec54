"""A default prior does not decide a parameter in silence."""

import re
import warnings

import numpy as np
import pymc as pm
import pytest

import pymc_latent as pml
from pymc_latent.models._defaults import shrinking_variance
from pymc_latent.models._parameters import parameter

pytestmark = pytest.mark.filterwarnings("error:The default prior", "ignore::pymc_latent.ConvergenceWarning")
_rng = np.random.default_rng(0)
WALK = _rng.normal(size=100).cumsum()
SENSORS = WALK[:, None] + 0.01 * _rng.normal(size=(100, 3))
NOISE = 1 + 0.01 * _rng.normal(size=100)


def sample(model):
    return pml.sample(300, tune=200, chains=1, model=model, random_seed=1, progressbar=False)


def sensors(**priors):
    return pml.models.dlm(SENSORS, np.ones((3, 1)), [[1.0]], **priors)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (sensors, "decides 'obs_var'.*`obs_var=`"),
        (lambda: sensors(obs_var=[1e-4, 1e-4, None], name="a"), "decides 'a::obs_var_2'.*`obs_var=`"),
        (lambda: pml.models.regression(2 * WALK, WALK), "decides 'sigma2'.*`sigma2=`"),
        (lambda: pml.models.var(np.c_[WALK[1:], WALK[:-1]], tightness=100), r"decides 'cov' \(entries \[1\]\).*`cov=`"),
        (lambda: pml.models.regression(WALK, NOISE, intercept=1e5, sigma2=2e9), "decides 'beta'.*`beta=` a wider"),
    ],
)
def test_precise_data_get_a_warning_that_names_the_keyword(build, message):
    with pytest.warns(UserWarning, match=message):
        sample(build())


def test_the_advised_prior_finds_the_variance():
    variance = sample(sensors(obs_var=pm.HalfNormal.dist(8e-4))).posterior["obs_var"].mean()
    # The three sensors have 200 contrasts, so their mean variance has a relative standard error of 0.1.
    assert variance == pytest.approx(1e-4, rel=4 * np.sqrt(2 / 200))


def test_an_exponential_prior_that_holds_a_state_back_gets_a_warning_whose_advice_frees_it():
    y = 1000 + WALK  # a state that halves at each step needs shocks of about 500 to stay there

    def halving(**priors):
        return sample(pml.models.dlm(y, 1.0, 0.5, obs_var=1.0, **priors))

    with pytest.warns(UserWarning, match="decides 'state_var'.*favour more.*`state_var=`") as caught:
        halving()
    advised = re.search(r"pm.Weibull.dist\(0.5, (.*)\)", str(caught.pop(UserWarning).message))
    variance = halving(state_var=pm.Weibull.dist(0.5, float(advised[1]))).posterior["state_var"].mean()
    assert variance == pytest.approx(np.mean((y[1:] - y[:-1] / 2) ** 2), rel=np.sqrt(2 / 100))


@pytest.mark.parametrize(
    ("rows", "true_sd", "is_held"), [(100, 1e-4, False), (100, 9, False), (5000, 100, False), (100, 200, True)]
)
def test_an_exponential_prior_decides_only_where_it_moves_the_answer_far(rows, true_sd, is_held):
    with pm.Model() as model:
        variance = parameter("variance", None, shrinking_variance(1.0))
        pm.Normal("y", 0, variance**0.5, observed=true_sd * (-1.0) ** np.arange(rows))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = sample(model).posterior["variance"].median()
    assert (found < true_sd**2 / 1.5) == is_held
    assert any("The default prior decides" in str(warning.message) for warning in caught) == is_held


@pytest.mark.parametrize(
    "build",
    [
        lambda: pml.models.structural(pml.datasets.load("nile")["flow"]),
        lambda: pml.models.structural(np.log(pml.datasets.load("uk_gas")["gas"]), seasonal=4),
        lambda: pml.models.local_level(np.log(pml.datasets.load("us_macro")["realgdp"])),
        lambda: pml.models.structural(NOISE, seasonal=4),  # every component shrinks to zero
        lambda: pml.models.dlm(NOISE, [1, 0], [[1, 1], [0, 1]]),
    ],
)
def test_ordinary_data_get_none(build, recwarn):
    sample(build())
    assert not [warning for warning in recwarn if "default prior" in str(warning.message)]
