import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from dense_gaussian import assert_gaussian_moments, constant_system, dense_logp
from pytensor.compile.mode import Mode
from scipy import linalg

from pymc_latent import impulse_responses, smoothed_shocks
from pymc_latent.models._dsge import dsge

PYTHON = Mode("py", None)
BETA, KAPPA, RHO, SD = 0.99, 0.2, 0.6, 0.5
Y = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 2)), columns=["output", "inflation"])
Y.iloc[3, 0] = np.nan


def policy_model(phi, rho):
    """gap = E gap' - (phi pi + v - E pi'), pi = beta E pi' + kappa gap, and v an AR(1)."""
    return {
        "lead": [[-1, -1, 0], [0, -BETA, 0], [0, 0, 0]],
        "current": [[1, phi, 1], [-KAPPA, 1, 0], [0, 0, 1]],
        "lag": [[0, 0, 0], [0, 0, 0], [0, 0, -rho]],
        "shock": [0, 0, -1],
        "W": SD**2,
        "F": np.eye(2, 3),
        "V": [0.3, 0],
        "intercept": [1, phi],
        "trend": [0.1, 0],
    }


def closed_form(phi, rho=RHO):
    """The states per unit of v, by undetermined coefficients."""
    scale = (1 - BETA * rho) * (1 - rho) + KAPPA * (phi - rho)
    return [-(1 - BETA * rho) / scale, -KAPPA / scale, 1]


def mean_of_y(phi):
    return np.array([1, phi]) + np.outer(np.arange(len(Y)), [0.1, 0])


def posterior(**draws):
    return xr.Dataset({name: (("chain", "draw"), np.atleast_2d(value)) for name, value in draws.items()})


@pytest.fixture(scope="module")
def model():
    priors = {"phi": pm.Normal.dist(1.5, 0.3), "rho": RHO}
    return dsge(Y, policy_model, priors, states=["gap", "pi", "v"], shocks=["policy"])


def likelihood(model, phi):
    return model.observedlogp.eval({model.value_vars[0]: phi}, mode=PYTHON)


def test_likelihood_is_that_of_the_closed_form(model):
    F, V, W = np.array(closed_form(1.5))[:2, None], np.diag([0.3, 0]), [[SD**2]]
    system = constant_system(12, F=F, V=V, c=[0], G=[[RHO]], R=[[1]], W=W, a=[0], P=[[SD**2 / (1 - RHO**2)]])
    assert likelihood(model, 1.5) == pytest.approx(dense_logp(Y.values, A=mean_of_y(1.5), **system), rel=1e-10)


def test_solved_matrices_give_the_same_likelihood(model):
    def solved(phi):
        kept = {key: policy_model(phi, RHO)[key] for key in ("V", "intercept", "trend")}
        return {"G": RHO, "R": SD, "F": closed_form(phi)[:2], **kept}

    other = dsge(Y, solved, {"phi": pm.Normal.dist(1.5, 0.3)})
    assert likelihood(other, 1.7) == pytest.approx(likelihood(model, 1.7), rel=1e-10)


def test_density_is_zero_exactly_where_the_taylor_principle_fails(model):
    assert np.isfinite(likelihood(model, 1 + 1e-6))
    assert likelihood(model, 1 - 1e-6) == -np.inf


def test_impulse_responses_are_the_closed_form(model):
    phi = np.array([[1.2, 1.5, 2.0], [1.1, 3.0, 1.4]])
    responses = impulse_responses(posterior(phi=phi), 6, model=model).sel(shock="policy")
    for draw in np.ndindex(phi.shape):
        expected = np.outer(SD * RHO ** np.arange(7), closed_form(phi[draw]))
        np.testing.assert_allclose(responses["states"][draw], expected, rtol=1e-11)
    np.testing.assert_allclose(responses["y"].sel(series="inflation"), responses["states"].sel(state="pi"))


def test_smoothed_shocks_have_the_moments_of_the_dense_posterior():
    G, R, W, F = (
        np.array([[0.5, 0.3], [1, 0]]),
        np.array([[1, 0.5], [0, 1]]),
        np.array([[1, 0.4], [0.4, 2]]),
        [1, -1],
    )
    y, n = np.array([1.0, -2, np.nan, 0.5]), 4
    model = dsge(y, lambda: {"G": G, "R": R, "W": W, "F": F, "V": 0.5, "trend": 0.2})
    result = smoothed_shocks(posterior(unused=np.zeros(3000)), model=model, random_seed=1)

    # The unknowns are the state before the first time, and the four shocks.
    prior = linalg.block_diag(linalg.solve_discrete_lyapunov(G, R @ W @ R.T), *[W] * n)
    unknowns, maps = np.eye(2 * n + 2).reshape(n + 1, 2, -1), []
    for shock in unknowns[1:]:
        maps.append(G @ (maps[-1] if maps else unknowns[0]) + R @ shock)
    seen = ~np.isnan(y)
    H = (F @ np.array(maps))[seen]
    gain = prior @ H.T @ np.linalg.inv(H @ prior @ H.T + 0.5 * np.eye(3))
    mean, covariance = gain @ (y - 0.2 * np.arange(n))[seen], prior - gain @ H @ prior

    np.testing.assert_allclose(result["expected_shocks"][0, 0].values.ravel(), mean[2:], atol=1e-12)
    np.testing.assert_allclose(result["expected_states"][0, 0], np.array(maps) @ mean, atol=1e-12)
    shocks, states = result["shocks"].values[0], result["states"].values[0]
    assert_gaussian_moments(shocks.reshape(3000, -1), mean[2:], covariance[2:, 2:])
    np.testing.assert_allclose(states[:, 1:], states[:, :-1] @ G.T + shocks[:, 1:] @ R.T, atol=1e-12)
    impact = impulse_responses(posterior(unused=[0]), 0, model=model)["states"].values[0, 0, 0]
    np.testing.assert_allclose(impact.T, R @ np.linalg.cholesky(W))


def test_a_series_without_measurement_error_is_reproduced_at_every_draw(model):
    phi = np.array([1.3, 2.0])
    states = smoothed_shocks(posterior(phi=phi), model=model)["states"]
    np.testing.assert_allclose(states.sel(state="pi")[0] + phi[:, None], [Y["inflation"]] * 2, atol=1e-10)


def test_models_are_found_by_name():
    with pm.Model():
        for name, rho in (("slow", 0.9), ("fast", 0.1)):
            dsge(Y, policy_model, {"phi": 1.5, "rho": rho}, name=name)
        response = impulse_responses(posterior(unused=[0]), 1, name="fast")["states"]
        assert response.sel(horizon=1, state=2).item() == pytest.approx(0.1 * SD)
        with pytest.raises(ValueError, match="must be one of"):
            impulse_responses(posterior(unused=[0]))


def test_draws_that_cannot_be_the_posterior_are_refused(model):
    with pytest.raises(ValueError, match="no unique stable solution at 1 of the 2"):
        impulse_responses(posterior(phi=[0.5, 1.5]), model=model)
    with pytest.raises(ValueError, match="lacks 'phi'"):
        smoothed_shocks(posterior(rho=[0.5]), model=model)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"V": 0}, r"more observed series \(2\) than shocks \(1\) and measurement errors \(0\)"),
        ({"slope": 1}, r"unknown keys \['slope'\]"),
        ({"G": 1}, r"lacks \['R'\]"),
        ({"lag": np.zeros((3, 2))}, "`lag` must end in"),
        ({"V": np.ones((12, 1, 1)) * np.eye(2)}, "do not vary in time"),
    ],
)
def test_bad_systems_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        dsge(Y, lambda phi: policy_model(phi, RHO) | changes, {"phi": pm.Normal.dist(1.5, 0.3)})
