import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from dense_gaussian import assert_gaussian_moments, path_moments, random_covariance, random_states
from pymc.distributions.distribution import support_point
from pytensor.compile.mode import Mode
from scipy import linalg, stats

from pymc_latent.distributions.state_path import StatePath, state_path_parameters

PYTHON = Mode("py", None)
SEASONAL = np.array([[-1.0, -1, -1], [1, 0, 0], [0, 1, 0]])


def logp(dist, value):
    return pm.logp(dist, value).eval(mode=PYTHON)


def draw(dist, seed=1):
    return pm.draw(dist, random_seed=seed, mode=PYTHON)


@pytest.mark.parametrize("skip", [0, 1])
def test_density_is_that_of_the_dense_gaussian(skip):
    rng = np.random.default_rng(0)
    states, x = random_states(rng, 6, 3, 4), rng.normal(size=(6, 3))
    given = {name: value[skip:] if name in "cGRW" else value for name, value in states.items()}
    expected = stats.multivariate_normal(*path_moments(**states)).logpdf(x.ravel())
    assert logp(StatePath.dist(**given, steps=5), x) == pytest.approx(expected, rel=1e-9)


def test_draws_have_the_dense_moments_with_fewer_shocks_than_states():
    states = random_states(np.random.default_rng(1), 4, 3, 2)
    draws = pm.draw(StatePath.dist(**states, shape=(20_000, 4, 3)), random_seed=2)
    assert_gaussian_moments(draws.reshape(20_000, -1), *path_moments(**states))


def test_scalar_path_is_a_random_walk_with_a_diffuse_initialisation():
    x, w = np.array([3.0, 1, 2, 5]), np.array([0.5, 1, 2])
    expected = stats.norm(0, 1e7**0.5).logpdf(3) + stats.norm(0.1, w**0.5).logpdf(np.diff(x)).sum()
    assert logp(StatePath.dist(1, w, c=0.1, shape=4), x) == pytest.approx(expected)
    assert logp(StatePath.dist(1, w, c=0.1, shape=(4, 1)), x[:, None]) == pytest.approx(expected)
    assert draw(StatePath.dist(1, w, steps=3)).shape == (4,)
    assert draw(StatePath.dist([[1]], w, steps=3)).shape == (4, 1)


def test_path_of_one_time_is_its_first_state():
    dist = StatePath.dist(1, 1, a=2, P=4, shape=1)
    assert logp(dist, np.array([1.0])) == pytest.approx(stats.norm(2, 2).logpdf(1))
    assert draw(dist).shape == (1,)


def test_panel_is_independent_paths():
    rng = np.random.default_rng(2)
    G, a, x = 0.5 * rng.normal(size=(3, 1, 2, 2)), rng.normal(size=(3, 2)), rng.normal(size=(3, 5, 2))
    for start in ({"init": "stationary", "c": [1, 2]}, {"P": [2, 3]}):
        panel = StatePath.dist(G / 2, [1, 2], **start, shape=(3, 5, 2))
        each = [logp(StatePath.dist(G[k, 0] / 2, [1, 2], **start, steps=4), x[k]) for k in range(3)]
        np.testing.assert_allclose(logp(panel, x), each)
    point = support_point(StatePath.dist(G, 1, a=a, steps=4)).eval(mode=PYTHON)
    np.testing.assert_allclose(point[:, 2], (G[:, 0] @ G[:, 0] @ a[..., None])[..., 0])


def test_singular_noise_has_the_density_of_its_shocks_and_none_off_the_support():
    dist = StatePath.dist(SEASONAL, 0.3, R=[1, 0, 0], a=[1, 2, 3], P=[1, 1, 0], steps=30)
    x = draw(dist)
    np.testing.assert_array_equal(x[1:, 1:], x[:-1, :2])
    shocks = x[1:, 0] + x[:-1].sum(axis=1)
    expected = stats.norm([1, 2]).logpdf(x[0, :2]).sum() + stats.norm(0, 0.3**0.5).logpdf(shocks).sum()
    assert logp(dist, x) == pytest.approx(expected)
    assert np.isfinite(logp(dist, support_point(dist).eval(mode=PYTHON)))
    x[7, 2] += 1e-5
    assert logp(dist, x) == -np.inf


def test_draws_stay_on_a_support_that_is_not_along_the_axes():
    root = np.random.default_rng(3).normal(size=(4, 2))
    dist = StatePath.dist(0.9, root @ root.T, init="stationary", shape=(500, 4))
    assert np.isfinite(logp(dist, draw(dist)))


def test_stationary_start_solves_the_lyapunov_equation():
    G, c = np.array([[1.2, -0.21], [1, 0]]), np.array([0.5, 0])
    path = StatePath.dist(G, 2.0, R=[1, 0], c=c, init="stationary", steps=3)
    *_, a, P = state_path_parameters(path.owner)
    np.testing.assert_allclose(a.eval(mode=PYTHON), [50, 50])
    np.testing.assert_allclose(P.eval(mode=PYTHON), linalg.solve_discrete_lyapunov(G, np.diag([2.0, 0])))


@pytest.mark.parametrize("G", [[[1.0]], [[-1.1]], [[1.0, 1], [0, 0.5]], [[0.6, -0.8], [0.8, 0.6]], SEASONAL])
def test_unstable_transition_has_no_stationary_density(G):
    dist = StatePath.dist(G, 1, c=1, init="stationary", steps=2)
    assert logp(dist, np.ones((3, len(G)))) == -np.inf


def test_gradient_matches_finite_differences():
    rng = np.random.default_rng(4)
    values = [0.3 * rng.normal(size=(3, 3)), linalg.cholesky(random_covariance(rng, 3)), rng.normal(size=3)]
    values.append(rng.normal(size=(5, 3)))

    def density(G, root, c, x):
        G, root = pt.specify_shape(G, (3, 3)), pt.specify_shape(root, (3, 3))
        dist = StatePath.dist(G, root @ root.T, c=pt.specify_shape(c, 3), init="stationary", steps=4)
        return pm.logp(dist, x)

    pytensor.gradient.verify_grad(density, values, rng=rng, mode=PYTHON)


@pytest.mark.thorough
def test_new_data_changes_the_length():
    with pm.Model(coords={"time": range(4), "state": ["level", "slope"]}) as model:
        c = pm.Data("c", np.ones((4, 2)), dims=("time", "state"))
        w = pm.HalfNormal("w", dims="state")
        x = StatePath("x", [[1, 1], [0, 1]], w, c=c, dims=("time", "state"))
        pm.set_data({"c": np.ones((7, 2))}, coords={"time": range(7)})
    point = model.initial_point()
    np.testing.assert_allclose(point["x"][:, 1], np.arange(7))
    assert np.isfinite(model.compile_logp()(point))
    assert np.isfinite(model.compile_dlogp()(point)).all()
    assert draw(x).shape == (7, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"G": 1, "W": 1}, "needs a length"),
        ({"G": 1, "W": 1, "shape": 0}, "at least one"),
        ({"G": 1, "W": 1, "shape": 5, "steps": 5}, "`steps` \\+ 1"),
        ({"G": 1, "W": np.ones(3), "shape": 9}, "time axis of `W` has length 3"),
        ({"G": np.eye(2), "W": 1, "shape": 9}, "2 states"),
        ({"G": np.eye(2), "W": np.eye(3), "steps": 9}, "`W` must end in"),
        ({"G": np.eye(2), "W": [[1, 2], [2, 1]], "steps": 9}, "semi-definite"),
        ({"G": np.eye(2), "W": [[1, 0.5], [0, 1]], "steps": 9}, "symmetric"),
        ({"G": 1, "W": -1, "steps": 9}, "semi-definite"),
        ({"G": [1, np.nan], "W": 1, "steps": 2}, r"`G` is not finite at position \[1\]"),
        ({"G": 1, "W": 1, "steps": 2, "init": "diffuse"}, "'vague' or 'stationary'"),
        ({"G": 1, "W": 1, "steps": 2, "init": "stationary", "P": 1}, "sets the first state"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        StatePath.dist(**arguments)
