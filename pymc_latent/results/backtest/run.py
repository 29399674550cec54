"""One run of a backtest: it scores each fit as it ends, has the origins after it updated, and makes the table."""

import functools
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np
import pandas as pd

from pymc_latent._compat import to_groups
from pymc_latent._threads import exclusive
from pymc_latent.data.notices import warn
from pymc_latent.results.backtest.building import WindowBuilder
from pymc_latent.results.backtest.naive import naive_forecast, naive_scores
from pymc_latent.results.backtest.scores import OriginScores, score_origin
from pymc_latent.results.backtest.updates import ScoreFiles, Stretch, thinned
from pymc_latent.results.backtest.windows import Windows
from pymc_latent.sampling.batch.runner import Batch

_STRETCH = 10  # updated origins in one job: the unit of parallel work, and the most that an interruption loses


class BacktestRun:
    """Collects the scores of a backtest's origins while its `batch` of fits runs.

    `may_thin` says that the user did not choose the number of draws. `advance` counts the finished origins.
    """

    def __init__(
        self,
        batch: Batch,
        windows: Windows,
        builder: WindowBuilder,
        steps: int,
        levels: list[float],
        may_thin: bool,
        advance: Callable[[int], None],
    ) -> None:
        self._batch, self._windows, self._builder = batch, windows, builder
        self._steps, self._levels, self._may_thin, self._advance = steps, levels, may_thin, advance
        self._files = None if batch.folder is None else ScoreFiles(batch.folder.path)
        self._scores: dict[Any, OriginScores] = {}

    def fit_ended(self, refit: Any) -> None:
        """Score the origin whose fit has just ended, and hand out the origins that are updated from it.

        A ValueError or TypeError is recorded as that origin's failure, except at the first origin, where it is raised.
        """
        later = self._windows.updated_from(refit)
        if refit not in self._batch.fits:
            self._record(later, [OriginScores(error=f"The fit at {refit!r}, which it needs, failed.") for _ in later])
            self._advance(1)
            return
        idata = self._batch.fits.release(refit)
        with exclusive():
            try:
                origin = self._windows.origin(refit, self._steps)
                found = score_origin(idata, self._builder.quietly(origin.past), origin, self._builder, self._levels)
            except (ValueError, TypeError) as error:
                if refit == next(iter(self._windows)):  # the error lies in the model, and would recur at every origin
                    raise
                found = OriginScores(error=f"{type(error).__name__}: {error}")
            self._record([refit], [found])
            groups = thinned(to_groups(idata)) if self._may_thin else to_groups(idata)
            for labels in (later[first : first + _STRETCH] for first in range(0, len(later), _STRETCH)):
                origins = [self._windows.origin(label, self._steps) for label in labels]
                stored = None if self._files is None else self._files.read(labels[0])
                stretch = Stretch(groups, origins, self._builder, self._levels, stored)
                self._batch.follow_up(stretch, functools.partial(self._stretch_ended, labels))

    def table(self, lags: list[int]) -> pd.DataFrame:
        """Return the table of scores, beside the naive forecast with each series' lag, and warn of what went wrong."""
        fits, series = self._batch.fits, self._windows.y.column_labels
        ended = {origin: self._scores[origin] for origin in self._windows if origin in self._scores}
        failures = {origin: found.error for origin, found in ended.items() if found.error}
        scored = {origin: found for origin, found in ended.items() if not found.error}
        if self._batch.interrupted:
            warn(f"The backtest was interrupted: these are {len(scored)} of {len(self._windows)} origins.")
        if not scored:
            first = [*fits.errors.values(), *failures.values()][:1]
            raise ValueError(" ".join(["No fit of the backtest finished.", *first]))
        for found, what, attribute in (
            (failures, "{} of {} forecasts failed", "errors"),
            (_messages(scored, "warnings"), "{} of {} updates gave warnings", "warnings"),
            (_messages(scored, "undetermined"), "The data leave {} of {} forecasts undetermined", "warnings"),
        ):
            for origin, message in list(found.items())[:1]:
                subject = what.format(len(found), len(ended))
                warn(f"{subject}; `attrs['{attribute}']` has them all. The first is from {origin!r}: {message}")
        rows = [
            {"origin": origin, "step": position // len(series) + 1, "series": series[position % len(series)]} | row
            for origin, found in scored.items()
            for position, row in enumerate(self._with_naive(origin, found, lags))
        ]
        table = pd.DataFrame(rows).set_index(["origin", "step", "series"])
        table = table.droplevel("series") if len(series) == 1 else table
        added = {origin: fits.warnings.get(origin, []) + s.warnings + s.undetermined for origin, s in scored.items()}
        table.attrs["errors"] = fits.errors | failures
        table.attrs["warnings"] = fits.warnings | {origin: messages for origin, messages in added.items() if messages}
        return table

    def _stretch_ended(self, labels: list[Any], future: Future[tuple[str, list[OriginScores]]]) -> None:
        try:
            key, scores = future.result()
        except Exception as error:  # such as a job that kills every worker that it is given to
            failed = OriginScores(error=f"{type(error).__name__}: {error}")
            key, scores = "", [] if self._batch.interrupted else [failed] * len(labels)
        if key and self._files is not None:
            self._files.write(labels[0], key, scores)
        self._record(labels[: len(scores)], scores)

    def _record(self, origins: list[Any], scores: list[OriginScores]) -> None:
        self._scores.update(zip(origins, scores, strict=True))
        self._advance(len(origins))

    def _with_naive(self, origin: Any, found: OriginScores, lags: list[int]) -> list[dict[str, float]]:
        """Return the rows of one origin, with the scores of the naive forecast from the same past added."""
        rows, past = [dict(row) for row in found.rows], self._windows.past_values(origin)
        for series, lag in enumerate(lags):
            own = rows[series :: len(lags)]
            mean, sd = naive_forecast(past[:, series], lag, len(own))
            observed = np.array([row["observed"] for row in own])
            columns = naive_scores(mean, sd, observed, found.counts[series], self._levels)
            for step, row in enumerate(own):
                row |= {name: values[step] for name, values in columns.items()} | {"naive_lag": lag}
        return rows


def _messages(scored: dict[Any, OriginScores], kind: str) -> dict[Any, str]:
    return {origin: " ".join(getattr(found, kind)) for origin, found in scored.items() if getattr(found, kind)}
