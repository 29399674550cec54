"""Forecasts from one origin of a backtest, and scores the draws against what came next."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_latent.data.containers import read_table
from pymc_latent.graph.expression import Floats
from pymc_latent.results.backtest.building import WindowBuilder
from pymc_latent.results.backtest.density import are_counts, log_density, log_density_of_positive
from pymc_latent.results.backtest.inputs import computed_inputs, copied_inputs
from pymc_latent.results.backtest.observations import require_window
from pymc_latent.results.backtest.windows import Origin
from pymc_latent.results.forecast.forecast import draw_future
from pymc_latent.results.forecast.undetermined import undetermined
from pymc_latent.results.matching import matching_groups
from pymc_latent.results.tables.layout import percent
from pymc_latent.terms.families import Family, family

_FORECAST_DRAWS = 10_000  # the fewest to score; each posterior draw gets as many futures as that needs


@dataclass
class OriginScores:
    """What came of one origin, as plain data: its scores, or else an `error`.

    `rows` has the scores of each step and series, with the series running fastest. `counts` says for each series
    whether its forecast is of whole numbers, and `undetermined` names what the data leave to the prior.
    """

    rows: list[dict[str, float]] = field(default_factory=list)
    counts: list[bool] = field(default_factory=list)
    undetermined: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None


def score_origin(idata: Any, model: Any, origin: Origin, builder: WindowBuilder, levels: list[float]) -> OriginScores:
    """Forecast from `idata`, the result for the `model` of the origin's past, and score each step of each series."""
    groups, observed = matching_groups(idata, model), origin.observed
    posterior = groups["posterior"]
    name = require_window(model, read_table(origin.past.y, "y").values)
    # The forecasts get their own random stream, derived from the fit's seed.
    rng = np.random.default_rng([int(posterior.attrs["random_seed"]), 1])
    paths = -(-_FORECAST_DRAWS // (posterior.sizes["chain"] * posterior.sizes["draw"]))
    inputs = copied_inputs(model, origin)
    try:
        forecaster = draw_future(model, groups, len(observed), inputs, [name], rng, paths=paths)
    except ValueError:
        if (computed := computed_inputs(model, origin, builder)).keys() <= inputs.keys():
            raise
        forecaster = draw_future(model, groups, len(observed), computed | inputs, [name], rng, paths=paths)
    draws = forecaster.draws(name)
    if draws.shape[1] != len(observed) or draws[0].size != observed.size:
        raise ValueError(f"The forecast of {name!r} has shape {draws.shape[1:]}, and the data {observed.shape}.")
    draws = draws.reshape(-1, *observed.shape)
    dist = forecaster.dynamics.dists.get(model[name])
    is_log_normal = dist is not None and family(dist) is Family.LOG_NORMAL
    return OriginScores(
        [_scores(draws[:, *at], value, levels, rng, is_log_normal) for at, value in np.ndenumerate(observed)],
        [are_counts(draws[:, :, series]) for series in range(observed.shape[1])],
        undetermined(forecaster, posterior, observed),
    )


def crps(draws: Floats, value: float) -> float:
    """Return the continuous ranked probability score of forecast `draws` at `value`.

    It is E|X - value| - E|X - X'| / 2, computed as twice the mean quantile loss of the sorted draws.
    """
    errors = np.sort(draws).astype(float) - value
    ranks = (np.arange(errors.size) + 0.5) / errors.size
    return float(2 * np.mean(errors * ((errors > 0) - ranks)))


def _scores(
    draws: Floats, value: float, levels: list[float], rng: np.random.Generator, is_log_normal: bool
) -> dict[str, float]:
    """Score the forecast `draws` of one observed `value`, by the names of a backtest's columns.

    If the forecast has a point mass at `value`, the PIT is drawn uniformly over that jump of the distribution function.
    """
    seen, density = not np.isnan(value), log_density_of_positive if is_log_normal else log_density
    below, up_to = (draws < value).mean(), (draws <= value).mean()
    row = {
        "observed": value,
        "mean": draws.mean(),
        "log_score": density(draws, value) if seen else np.nan,
        "pit": rng.uniform(below, up_to) if seen else np.nan,
    }
    for level in levels:
        ends = [(1 - level) / 2, (1 + level) / 2]
        lower, upper = np.quantile(draws, ends, method="inverted_cdf")
        covered = float(lower <= value <= upper)
        if up_to > below:  # the chance that the randomised PIT lies between the ends
            covered = float(np.ptp(np.clip([below, up_to], ends[0], ends[1])) / (up_to - below))
        bounds = {"lower": lower, "upper": upper, "covered": covered if seen else np.nan}
        row |= {f"{key}_{percent(level)}": number for key, number in bounds.items()}
    row["crps"] = crps(draws, value)
    return {name: np.asarray(number).item() for name, number in row.items()}
