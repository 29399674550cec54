"""Scenarios that chosen shocks bring about, against the dense formulas of Antolín-Díaz and others (2021)."""

import numpy as np
import pytest
from scipy import linalg, stats

import pymc_latent as pml
from tests.results.forecast_tools import assert_follows, assert_gaussian, predict, repeated, result_of
from tests.results.svar_tools import SIGNS, ZEROS, constant_var, covariances, impact_of, volatile_var
from tests.results.test_responses import DRAWS, H
from tests.results.test_scenarios import COV, NAMES, B, Y, hand_written_var, var_law

STEPS = 4
MEAN = var_law(Y[-2:], STEPS, B, COV)[0]
PATH = MEAN[1::3] + np.array([0.5, np.nan, 1.0, np.nan])


def structural_law(impact, driving):
    """The law of the future given `PATH` for the rate, where the shocks that are not `driving` are standard normal."""
    lags = np.eye(3 * STEPS) - sum(np.kron(np.eye(STEPS, k=-k - 1), B[3 * k : 3 * k + 3].T) for k in range(2))
    effects, fixed = np.linalg.solve(lags, np.kron(np.eye(STEPS), impact)), 1 + 3 * np.flatnonzero(~np.isnan(PATH))
    others = np.eye(3 * STEPS)[~np.isin(np.arange(3 * STEPS) % 3, driving)]
    constraints = np.vstack([effects[fixed], others])
    inverse, spread = np.linalg.pinv(constraints), linalg.block_diag(np.zeros((2, 2)), np.eye(len(others)))
    mean = inverse[:, :2] @ (PATH[~np.isnan(PATH)] - MEAN[fixed])
    covariance = inverse @ spread @ inverse.T + np.eye(3 * STEPS) - inverse @ constraints
    return MEAN + effects @ mean, effects @ covariance @ effects.T


def assert_law(y, law):
    free = np.setdiff1d(np.arange(3 * STEPS), 1 + 3 * np.flatnonzero(~np.isnan(PATH)))
    assert (y[:, [0, 2], 1] == PATH[[0, 2]]).all()
    assert_gaussian(y.reshape(len(y), -1)[:, free], law[0][free], law[1][np.ix_(free, free)])


def future_shocks(y, b, impact):
    """The shocks (draws, steps, shocks) behind the forecasts `y`. `impact` is (draws, steps or 1, series, shocks)."""
    rows = np.concatenate([np.broadcast_to(Y[-2:], (len(y), 2, 3)), y], axis=1)
    errors = y - np.concatenate([rows[:, 1:-1], rows[:, :-2]], axis=2) @ b
    return np.linalg.solve(impact, errors[..., None])[..., 0]


@pytest.mark.parametrize("spelling", ["vectors", "errors", "columns", "equations"])
def test_a_shock_of_the_default_ordering_drives_a_var_in_any_spelling(spelling):
    found = predict(repeated(B=B), STEPS, hand_written_var(spelling), given={"rate": PATH}, shocks="rate")
    y = found["y"] if "y" in found else np.stack([found[name] for name in NAMES], axis=-1)
    assert_law(y, structural_law(np.linalg.cholesky(COV), [1]))


@pytest.mark.filterwarnings("ignore:To bring about")
@pytest.mark.parametrize("shocks", [["oil", "gdp"], NAMES])
def test_several_shocks_of_another_ordering_drive_every_path(shocks):
    idata, model = repeated(1000, B=B), constant_var()
    responses = pml.impulse_responses(idata, 0, model=model, order=NAMES[::-1], scale=2.0)
    y = predict(idata, STEPS, model, given={"rate": PATH}, shocks=shocks, responses=responses, paths=4)["y"]
    impact = np.linalg.cholesky(COV[::-1, ::-1])[::-1, ::-1]
    assert_law(y, structural_law(impact, [NAMES.index(shock) for shock in shocks]))


@pytest.mark.filterwarnings("ignore:To bring about")
@pytest.mark.parametrize("signs", [SIGNS, ZEROS])
@pytest.mark.parametrize("nu", [None, 5.0])
def test_each_draw_is_driven_by_its_own_rotation_and_the_other_shocks_keep_their_law(signs, nu):
    idata = result_of(B=np.tile(DRAWS, (700, 1, 1)))
    model = constant_var() if nu is None else constant_var(errors="t", nu=nu)
    responses = pml.impulse_responses(idata, 0, model=model, signs=signs, random_seed=1)
    options = {"given": {"rate": PATH[:1]}, "shocks": "policy", "responses": responses, "random_seed": 2}
    found = pml.forecast(idata, 2, model=model, **options)
    b = idata.posterior["B"].to_numpy()[0, responses.get("posterior_draw", responses["draw"]).to_numpy().ravel()]
    np.testing.assert_array_equal(found.posterior["B"][0], b)
    shocks = future_shocks(found.predictions["y"].to_numpy()[0], b, impact_of(responses)[:, None])
    for free in shocks.reshape(len(b), -1).T[1:]:
        assert_follows(free, stats.norm() if nu is None else stats.t(nu))


@pytest.mark.filterwarnings("ignore:To bring about")
@pytest.mark.parametrize("options", [{}, {"errors": "t", "nu": [3.0, 4.0, 30.0]}])
def test_with_volatility_the_ordering_holds_at_every_future_step(options):
    idata, model = repeated(2000, h=H[0]), volatile_var(**options)
    responses = pml.impulse_responses(idata, 0, model=model, order=NAMES[::-1])
    shocks = []
    for rise in (0.0, 1.0):  # with one seed, the two forecasts differ only by the driving shocks
        found = predict(idata, STEPS, model, given={"rate": PATH + rise}, shocks="rate", responses=responses)
        impact = np.linalg.cholesky(covariances(found["h"])[..., ::-1, ::-1])[..., ::-1, :]
        shocks.append(future_shocks(found["y"], B, impact))
    np.testing.assert_allclose(shocks[0][..., [0, 2]], shocks[1][..., [0, 2]], atol=1e-8)
    assert (shocks[1][:, 0, 1] > shocks[0][:, 0, 1]).all()
    if not options:
        assert_gaussian(shocks[0][..., [0, 2]], 0, np.eye(2 * STEPS))


def test_a_named_shock_drives_a_dsge_model():
    def system():
        """Two AR(1) states, of which the sum and the second are observed exactly."""
        equations = {"lead": np.zeros((2, 2)), "current": np.eye(2), "lag": -np.eye(2) / 2, "shock": -np.eye(2)}
        return equations | {"W": np.diag([1.0, 4.0]), "F": [[1, 1], [0, 1]], "V": [0, 0]}

    model = pml.models.dsge(Y[:, :2], system, {}, states=["a", "b"], shocks=["policy", "supply"])
    total, second = Y[-1, :2] / 2
    for shock, mean, variance in [("policy", second, 4.0), ("supply", second + 1, 1.0)]:
        y = predict(repeated(1000, spare=0.0), 1, model, given={0: total + 1}, shocks=shock)["y"]
        assert_gaussian(y[:, 0, 1], mean, variance)


def test_a_path_that_needs_huge_shocks_gets_a_warning():
    with pytest.warns(UserWarning, match=r"'rate' must reach 2\d.* standard deviations"):
        predict(repeated(50, B=B), 1, constant_var(), given={"rate": MEAN[1] + 12.5}, shocks="rate")


@pytest.mark.parametrize(("draws", "gap", "share"), [(10, 4.0, "10"), (1, 1e3, "1"), (2, 4.0, None)])
def test_a_minority_of_draws_that_need_huge_shocks_gets_a_warning(draws, gap, share, recwarn):
    """In some of 100 draws the rate is expected `gap` below its path, and its shock has a size near a half."""
    b = np.tile(B, (100, 1, 1))
    b[:draws, 0, 1] -= gap / Y[-1, 0]
    predict(result_of(B=b), 1, constant_var(), given={"rate": MEAN[1]}, shocks="rate")
    found = [str(each.message) for each in recwarn if "To bring about" in str(each.message)]
    assert [f"in {share}% of the draws" in message for message in found] == ([True] if share else [])


def test_rotations_that_barely_move_the_series_get_a_warning():
    idata, model = repeated(500, B=B), constant_var()
    responses = pml.impulse_responses(idata, 0, model=model, signs=SIGNS, random_seed=1)
    with pytest.warns(UserWarning, match="means and outer bands.*identify the shock more tightly"):
        predict(idata, 1, model, given={"rate": MEAN[1]}, shocks="policy", responses=responses)


def test_the_heavy_tails_of_student_t_shocks_get_no_warning(recwarn):
    predict(repeated(500, B=B), 24, constant_var(errors="t", nu=4.0), given={"rate": [MEAN[1]]}, shocks="rate")
    assert not [each for each in recwarn if "To bring about" in str(each.message)]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"given": {"gdp": 1.0}, "shocks": "rate"}, r"'gdp' at step 1, but the shocks \['rate'\] cannot move it"),
        ({"given": {"rate": 1.0, "oil": 1.0}, "shocks": "rate"}, "'oil' at step 1"),
        ({"given": {"rate": 1.0}, "shocks": "policy"}, r"among \['gdp', 'rate', 'oil'\]"),
        ({"given": {"rate": 1.0}, "shocks": []}, "must name identified shocks"),
        ({"given": {"rate": 1.0}, "shocks": "other 1", "responses": SIGNS}, r"among \['policy'\]"),
        ({"given": {"rate": 1.0}, "responses": SIGNS}, "Name those too"),
        ({"shocks": "rate"}, "Pass that too"),
    ],
)
def test_shocks_that_cannot_drive_a_scenario_are_refused(options, words):
    idata, model = repeated(2, B=B), constant_var()
    if "responses" in options:
        options = options | {"responses": pml.impulse_responses(idata, 0, model=model, signs=SIGNS, random_seed=1)}
    with pytest.raises(ValueError, match=words):
        predict(idata, 2, model, **options)
