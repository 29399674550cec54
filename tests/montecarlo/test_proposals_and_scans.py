import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_latent.steps.proposals import (
    AcceptRejectMetropolis,
    AutoregressiveMetropolis,
    IndependenceMetropolis,
)
from pymc_latent.steps.scans import RandomScan, RestrictedGibbs

QUIET = {"progressbar": False, "compute_convergence_checks": False}
RHO = 0.8


def sample(step, model, draws=4000, **options):
    defaults = {"tune": 200, "chains": 1, "cores": 1, "random_seed": 1, **QUIET}
    return pm.sample(draws, step=step, model=model, **defaults | options)


def assert_mean(values, expected):
    values = np.asarray(values, dtype=float)
    assert az.ess(values, method="mean") > 200
    assert abs(values.mean() - expected) < 4 * az.mcse(values)


def assert_law(values, law):
    uniforms = law.cdf(values)
    assert_mean(uniforms, 1 / 2)
    assert_mean((uniforms - 1 / 2) ** 2, 1 / 12)


class Conditional(pm.step_methods.compound.BlockedStep):
    """The exact draw of one coordinate of the bivariate normal. It writes into its point."""

    def __init__(self, vars, other):
        self.vars, self.other, self.calls = [vars[0]], other, 0

    def step(self, point):
        self.calls += 1
        point[self.vars[0].name] = np.array(self.rng.normal(RHO * point[self.other], np.sqrt(1 - RHO**2)))
        return point, [{}]


@pytest.fixture(scope="module")
def gamma():
    with pm.Model() as model:
        pm.Gamma("x", 3, 2)
    return model


@pytest.fixture(scope="module")
def pair():
    with pm.Model() as model:
        pm.Normal("b", RHO * pm.Normal("a"), np.sqrt(1 - RHO**2))
    return model


def conditionals(model):
    with model:
        a, b = model.value_vars
        return [Conditional([a], "b"), Conditional([b], "a")]


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (IndependenceMetropolis, {"proposal": stats.t(3, 1, 1)}),
        (AutoregressiveMetropolis, {"coefficient": -0.6, "center": 0.5, "noise": stats.t(5, 0.2, 0.6)}),
        (AutoregressiveMetropolis, {"coefficient": -1}),
        (AcceptRejectMetropolis, {}),
    ],
)
def test_each_proposal_reproduces_a_gamma_law(gamma, kind, options):
    result = sample(kind([gamma["x"]], gamma, **options), gamma)
    assert_law(result.posterior["x"], stats.gamma(3, scale=0.5))
    assert_mean(result.sample_stats["accepted"] - result.sample_stats["accept"], 0)


def test_accept_reject_metropolis_is_exact_where_its_bound_fails(gamma):
    step = AcceptRejectMetropolis([gamma["x"]], gamma, proposal=stats.t(3, 1, 1), log_bound=-0.5)
    result = sample(step, gamma)
    assert result.sample_stats["bound_failed"].mean() > 0.5
    assert_law(result.posterior["x"], stats.gamma(3, scale=0.5))


def test_a_negative_coefficient_makes_draws_negatively_correlated(gamma):
    draws = sample(AutoregressiveMetropolis(gamma["x"], gamma, coefficient=-0.8), gamma).posterior["x"]
    assert_law(draws, stats.gamma(3, scale=0.5))
    assert np.corrcoef(draws[0, 1:], draws[0, :-1])[0, 1] < -4 / np.sqrt(draws.size)


@pytest.mark.thorough
def test_steps_see_new_data_and_give_the_same_draws_in_spawned_processes():
    with pm.Model() as model:
        y = pm.Data("y", np.zeros(2))
        level = pm.Normal("level")
        effects = pm.Normal("effects", level, shape=y.shape)
        pm.Normal("seen", effects, observed=y, shape=y.shape)
        spare = pm.Normal("spare")
        ours = [IndependenceMetropolis([effects]), AutoregressiveMetropolis([level])]
    sample(ours, model, 5, tune=5)
    with model:
        pm.set_data({"y": np.array([4.0, 5.0, 9.0])})
        steps = [ours[0], RandomScan([ours[1], pm.Metropolis([spare])])]
    # Processes come first: they work on copies, while a serial run leaves pm.Metropolis tuned.
    spawned = sample(steps, model, 1500, chains=2, cores=2, mp_ctx="spawn", progressbar=True)
    serial = sample(steps, model, 1500, chains=2)
    for name in ("level", "effects", "spare"):
        np.testing.assert_array_equal(serial.posterior[name], spawned.posterior[name])
    assert not np.array_equal(*serial.posterior["level"])
    assert_law(serial.posterior["level"], stats.norm(9 / 2.5, np.sqrt(1 / 2.5)))


def test_random_scan_keeps_the_joint_law_and_follows_its_weights(pair):
    steps = conditionals(pair)
    posterior = sample(RandomScan(steps, weights=[1, 3]), pair, 10_000, tune=0).posterior
    assert_law(posterior["a"], stats.norm())
    assert_mean(posterior["a"] * posterior["b"], RHO)
    assert abs(steps[0].calls - 5000) < 4 * np.sqrt(20_000 * 3 / 16)


@pytest.mark.parametrize("kind", [IndependenceMetropolis, AutoregressiveMetropolis])
def test_default_proposals_follow_the_other_variables_into_the_tails(pair, kind):
    result = sample([kind([pair["a"]], pair), conditionals(pair)[1]], pair)
    a, b = result.posterior["a"], result.posterior["b"]
    assert_mean(a * b, RHO)
    # The chance of acceptance is unrelated to the value of b that the step was given.
    accept, given = result.sample_stats["accept"].values[:, 1:], abs(b.values[:, :-1])
    assert_mean((accept - accept.mean()) * (given - given.mean()), 0)


def test_random_scan_ends_the_tuning_of_its_steps(pair):
    steps = [IndependenceMetropolis([pair["a"]], pair), AcceptRejectMetropolis([pair["b"]], pair)]
    posterior = sample(RandomScan(steps), pair).posterior
    assert not any(step.tune for step in steps)
    assert_mean(posterior["a"] * posterior["b"], RHO)


def test_restricted_gibbs_reproduces_a_truncated_normal(pair):
    # Undoing whole sweeps instead of single moves would make the law of a - b lopsided.
    step = RestrictedGibbs(conditionals(pair), pair["a"] + pair["b"] > 2, pair)
    result = sample(step, pair, 20_000, initvals={"a": 2, "b": 2})
    a, b = result.posterior["a"], result.posterior["b"]
    spread = np.sqrt(2 + 2 * RHO)
    assert_law(a + b, stats.truncnorm(2 / spread, np.inf, scale=spread))
    assert_law(a - b, stats.norm(0, np.sqrt(2 - 2 * RHO)))
    assert result.sample_stats["moves_undone"].max() == 2
    with pytest.raises(ValueError, match="Pass `initvals`"):
        sample(step, pair)


def test_the_set_is_read_on_the_declared_scale(gamma):
    with gamma:
        step = RestrictedGibbs([pm.Metropolis([gamma["x"]])], gamma["x"] > 1)
    draws = sample(step, gamma, 6000).posterior["x"]
    law = stats.gamma(3, scale=0.5)
    assert_law(law.sf(draws) / law.sf(1), stats.uniform())


def test_restricted_gibbs_refuses_what_would_change_the_posterior(pair):
    first, second = conditionals(pair)
    inside = pair["a"] > pair["b"]
    with pytest.raises(ValueError, match="depends on 'b', which another step could move"):
        RestrictedGibbs([first], inside, pair)
    with pytest.raises(TypeError, match="boolean expression"):
        RestrictedGibbs([first], pair["a"], pair)
    with pytest.raises(ValueError, match="not reversible"):
        RestrictedGibbs([RandomScan([pm.step_methods.CompoundStep([first, second])])], inside, pair)
    with pair, pytest.raises(ValueError, match="cannot use Slice for 'a', 'b'"):
        RestrictedGibbs([pm.Slice(pair.free_RVs, blocked=True)], inside)
    second.reversible = False
    with pytest.raises(ValueError, match="cannot use Conditional for 'b': it is not reversible"):
        RestrictedGibbs([first, second], inside, pair)


def test_bad_arguments_are_refused_with_their_cause(gamma, pair):
    with pytest.raises(ValueError, match="not a free variable"):
        IndependenceMetropolis([pair["a"]], gamma)
    with pytest.raises(ValueError, match="from -1 to 1"):
        AutoregressiveMetropolis([gamma["x"]], gamma, coefficient=2)
    with pytest.raises(ValueError, match="2 positive numbers"):
        RandomScan(conditionals(pair), weights=[1, 0])
    with pytest.raises(ValueError, match="stops at 0"):
        sample(IndependenceMetropolis([gamma["x"]], gamma, proposal=stats.expon()), gamma)


@pytest.fixture(scope="module")
def normal():
    with pm.Model() as model:
        pm.Normal("x")
    return model


@pytest.mark.parametrize(
    ("coefficient", "noise"),
    [(-0.5, stats.uniform(-1, 2)), (0.5, stats.triang(0.5, -1, 2)), (0, stats.expon()), (1, stats.uniform(0, 1))],
)
def test_noise_that_would_confine_the_chain_is_refused(normal, coefficient, noise):
    with pytest.raises(ValueError, match=r"confines the chain|both signs"):
        sample(AutoregressiveMetropolis([normal["x"]], normal, coefficient=coefficient, noise=noise), normal, 10)


@pytest.mark.parametrize("coefficient", [1, -1])
def test_bounded_noise_serves_where_the_chain_can_go_anywhere(normal, coefficient):
    step = AutoregressiveMetropolis([normal["x"]], normal, coefficient=coefficient, noise=stats.uniform(-2, 4))
    assert_law(sample(step, normal).posterior["x"], stats.norm())


def test_a_proposal_that_misses_mass_beyond_a_gap_is_refused():
    with pm.Model() as model:
        x = pm.Uniform("x", 0, 6, default_transform=None, initval=0.5)
        pm.Potential("gap", pm.math.switch((x > 1) & (x < 4), -np.inf, 0))
        with pytest.raises(ValueError, match="cannot reach every value that 'x' can take"):
            sample(IndependenceMetropolis([x], proposal=stats.uniform(-1, 3)), model, 100)


@pytest.fixture(scope="module", params=[(0.0, 0.2), (3.0, 4.0)])
def angle(request):
    with pm.Model() as model:
        pm.VonMises("x", *request.param)
    return model, *request.param


@pytest.mark.parametrize(
    "step",
    [
        IndependenceMetropolis,
        AutoregressiveMetropolis,
        lambda x, model: IndependenceMetropolis(x, model, proposal=stats.vonmises(0.5, 2)),
    ],
)
def test_an_angle_has_its_law(angle, step):
    model, mu, kappa = angle
    draws = sample(step([model["x"]], model), model, 2500).posterior["x"]
    assert_law(np.angle(np.exp(1j * (draws.values - mu))), stats.vonmises(kappa))
