"""Find the structural zeros of a series: the rows that are zero because a shop was closed, and not by chance.

No level, season or noise can explain them. A log rate would have to be minus infinity, and a normal error would have no
variance on those rows alone. So a structural model leaves them out of its fit, and forecasts zero where they recur.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.special import betaln

from pymc_latent.data.calendar import as_dates
from pymc_latent.data.notices import warn
from pymc_latent.data.table import Array, Table
from pymc_latent.graph.indices import Mask

_FALSE_ALARMS = 1e-3  # the probability that chance zeros pass for a schedule, or for a long closure
_STRAY_FALSE_ALARMS = 1e-2  # the same for single rows, which matter less
_LEAST_SURPRISE = 2.5  # a zero with a higher probability than exp(-2.5) is no evidence of a closure
_NEIGHBOURS = 3  # the positive values on each side of a zero that say what to expect there
_ORDINARY_STEP = 3.0  # times the median change
_FEWEST_PAIRS = 5  # of successive positive values, to estimate their dispersion
_UNITS = 20  # a typical amount is judged as a count of this size, or more, so that a typical step is at least 1
_CYCLES = 4  # in a row, before a phase that is sometimes open counts as closed
_RARE = 0.08  # closures for each open row; more frequent zeros are intermittent demand
_MOSTLY = 0.75  # the share of a regressor's rows that must be zero
_LONG_RUN, _OUTSTANDING = 14, 3  # a closure among small counts lasts so many rows, and so many times any other run
_WEEK = 7
_NARROW = 1e-4  # scales the prior sd of a coefficient whose regressor varies only with the closures


@dataclass(eq=False)
class Closures:
    """The rows on which a series was closed, and the rules that say when it will be.

    `closed` (n,) marks the past rows, and `stray` those of them that follow no rule. Each of `schedules` marks the
    phases of one period that stay closed, counted from the first row. `switches` maps a column of the regressors `X`
    (n, k) to its value on closed rows. `can_be_fitted` says whether the family allows a zero on an open row.
    """

    closed: Mask
    stray: Mask
    X: Array
    schedules: list[Mask] = field(default_factory=list)
    switches: dict[int, float] = field(default_factory=dict)
    can_be_fitted: bool = True

    @property
    def has_ended(self) -> bool:
        """Whether the data end in a closure so long that forecasts stay at zero."""
        return any(schedule.all() for schedule in self.schedules)

    def rows(self, dim: str) -> tuple[Any, Any]:
        """Return two boolean tensors along `dim`, which grow in a forecast: the open rows, and the rows of the data."""
        n, time = len(self.closed), pt.arange(pm.modelcontext(None).dim_lengths[dim])
        shut = [pt.as_tensor(schedule)[time % len(schedule)] for schedule in self.schedules]
        shut += [pt.eq(pt.as_tensor(self.X)[:, column], value) for column, value in self.switches.items()]
        closed = pt.as_tensor(np.append(self.closed, False))[pt.minimum(time, n)]
        for rule in shut:
            closed = closed | (rule & (time >= n))
        return ~closed, time < n

    def narrowed(self, widths: Array) -> Array:
        """Return the coefficients' prior sds `widths` (k,), with about zero where a regressor only marks closures."""
        idle = [column for column in self.switches if not np.ptp(self.X[~self.closed, column])]
        return np.where(np.isin(np.arange(len(widths)), idle), _NARROW * widths, widths)

    def phases(self, period: float) -> tuple[int, ...]:
        """Return the phases of a season that were closed every time."""
        if period % 1:
            return ()
        phase = np.arange(len(self.closed)) % int(period)
        return tuple(np.setdiff1d(phase[self.closed & ~self.stray], phase[~self.closed]).tolist())

    def report(self, y: Table) -> None:
        """Warn of the closures that follow no rule, since a forecast has to assume something about them."""
        if not self.stray.any():
            return
        outlook = "Forecasts assume no more of them; to forecast holidays, mark them by a column of X."
        if self.has_ended:
            outlook = "The data end in a long run of them, so forecasts stay at zero."
        way_out = "Pass `closures=False` to fit them as ordinary values."
        if not self.can_be_fitted:
            way_out = "To fit them as ordinary values, pass `closures=False` and a family that allows zeros."
        warn(
            f"y is zero on {self.stray.sum()} rows where its other values make that implausible, first at "
            f"{y.first(self.stray)}. They are taken as closed, and left out of the fit. {outlook} {way_out}"
        )


def find_closures(y: Table, size: Array | None, X: Array, seasons: list[float]) -> Closures | None:
    """Return the closures of the series `y`, or None if it has none.

    `size` is the exposure or the number of trials of counts, and None for amounts. `X` (n, k) holds the regressors, and
    `seasons` the model's periods. A schedule may have one of those periods, or that of the calendar's day or week.
    """
    search = _search(y, size, X, seasons)
    return search.found if search and search.found.closed.any() else None


def implausible_zeros(y: Table, size: Array | None, X: Array, seasons: list[float]) -> Mask:
    """Mark the zeros of `y` that are closures, or that their neighbours make implausible, however frequent they are.

    The arguments are those of `find_closures`.
    """
    if (search := _search(y, size, X, seasons)) is None:
        return np.zeros(len(y), bool)
    return search.zero & (search.found.closed | (search.surprise > search.implausible))


def _search(y: Table, size: Array | None, X: Array, seasons: list[float]) -> "_ClosureSearch | None":
    """Run every test for closures. Return None if `y` has no zeros, or nothing else."""
    values = y.values if size is None else np.where(size > 0, y.values, np.nan)
    if not (values == 0).any() or not np.nan_to_num(values).any():
        return None
    day, week = _calendar_periods(y.rows)
    periods = {*seasons, day, week} | ({_WEEK} if as_dates(y.rows) is None else set())
    whole = sorted(int(period) for period in periods if not period % 1 and 1 < period <= len(y) / 2)
    search = _ClosureSearch(values, _surprise(values, size, [1, *whole]), X)
    for period in whole:
        search.by_phase(period)
    search.by_regressor()
    search.by_run(max(week, 2), counts=None if size is None else values)
    return search


def _calendar_periods(rows: pd.Index) -> tuple[int, int]:
    """Return the number of rows in a day and in a week. Either is 1 if the rows are coarser, or have no dates."""
    if (dates := as_dates(rows)) is None:
        return 1, 1
    day, week = (int((dates < dates[0] + pd.Timedelta(days=days)).sum()) for days in (1, _WEEK))
    return day, week


class _ClosureSearch:
    """Three tests for closed rows, each of which adds to `found`. `surprise` (n,) is -log P(0) at each zero of `y`."""

    def __init__(self, y: Array, surprise: Array, X: Array) -> None:
        self.seen, self.zero, self.surprise = ~np.isnan(y), y == 0, surprise
        self.implausible = np.log(len(y) / _STRAY_FALSE_ALARMS)
        self.found = Closures(np.zeros(len(y), bool), np.zeros(len(y), bool), X)

    def by_phase(self, period: int) -> None:
        """Close the phases of `period` that are zero cycle after cycle while the other phases are not."""
        time, live = np.arange(len(self.zero)), self.seen & ~self.found.closed
        phases, schedule = time % period, np.zeros(period, bool)
        active = np.isin(phases, phases[live & ~self.zero])
        for phase in np.unique(phases[live & self.zero]):
            rows = time[phase::period][live[phase::period]]
            for run in _runs(self.zero[rows], shortest=_CYCLES if active[phase] else 2):
                first = rows[run.start] if run.start else phase
                stop = rows[run.stop - 1] + 1 if run.stop < len(rows) else len(time)
                others = self.zero[first:stop][(live & active & (phases != phase))[first:stop]]
                improbable, surprise = _improbable(len(rows[run]), others, period), self.surprise[rows[run]]
                if active[phase]:
                    closed = improbable and surprise.sum() > self.implausible
                else:
                    closed = improbable or (surprise.min() > self.implausible and others.sum() <= _RARE * others.size)
                if closed:
                    self.found.closed[first:stop:period], schedule[phase] = True, run.stop == len(rows)
        if schedule.any():
            self.found.schedules.append(schedule)

    def by_regressor(self) -> None:
        """Close the rows on which an indicator among the regressors has a value that goes with zeros."""
        X, live = self.found.X, self.seen & ~self.found.closed
        for column in np.flatnonzero(((X == 0) | (X == 1)).all(axis=0)):
            for value in (1.0, 0.0):
                marked = X[:, column] == value
                zeros, others = self.zero[live & marked], self.zero[live & ~marked]
                if not zeros.size or zeros.mean() < _MOSTLY or others.all():
                    continue
                improbable = zeros.all() and _improbable(zeros.size, others, X.shape[1])
                surprising = np.median(self.surprise[live & marked]) > self.implausible / min(zeros.size, _CYCLES)
                if improbable or (surprising and others.mean() <= _RARE):
                    self.found.closed |= marked & (self.zero | ~self.seen)
                    self.found.switches[int(column)] = value

    def by_run(self, longest_holiday: int, counts: Array | None) -> None:
        """Close the remaining runs of zeros that are implausible beside their neighbours, and either rare or long.

        In small `counts` no one zero is implausible, but a long run is if it begins and ends abruptly.
        A last run that is longer than `longest_holiday` rows, and than every other after the start, does not end.
        """
        rows = np.flatnonzero(self.seen & ~self.found.closed)
        zero, longest = self.zero[rows], longest_holiday
        runs = _runs(zero, shortest=1)
        found = [run for run in runs if self.surprise[rows[run]].sum() > self.implausible]
        if len(runs) > max(_RARE * np.count_nonzero(~zero), 1):
            found = _too_long(zero, found, len(runs))
        if counts is not None and (abrupt := _abrupt_run(counts[rows], runs)) and abrupt not in found:
            found = sorted([*found, abrupt], key=lambda run: run.start)
        for run in found:
            self.found.closed[rows[run]] = self.found.stray[rows[run]] = True
            if run.stop == len(rows) and _length(run) > longest:
                self.found.schedules.append(np.ones(1, bool))
            longest = max(longest, _length(run)) if run.start else longest


def _runs(flags: Mask, shortest: int) -> list[slice]:
    """Return the runs of at least `shortest` true entries."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return [slice(start, stop) for start, stop in edges if stop - start >= shortest]


def _length(run: slice) -> int:
    return int(run.stop - run.start)


def _too_long(zero: Mask, runs: list[slice], tests: int) -> list[slice]:
    """Return those `runs` of `zero` that are too long for chance in any of `tests` places, even if zeros cluster."""
    runs, ordinary = [run for run in runs if _improbable(_length(run), np.delete(zero, run), tests)], np.ones_like(zero)
    for run in runs:
        ordinary[run] = False
    after_zero = zero[1:][(zero & ordinary)[:-1]]
    if after_zero.size < _FEWEST_PAIRS or after_zero.mean() <= zero[ordinary].mean():
        return runs
    return [run for run in runs if _improbable(_length(run) - 1, after_zero, tests)]


def _abrupt_run(counts: Array, runs: list[slice]) -> slice | None:
    """Return the longest of the `runs` of zeros, if it is like no other and the `counts` beside it do not fade."""
    if not runs or np.count_nonzero(counts) <= _FEWEST_PAIRS:
        return None
    *others, run = sorted(runs, key=_length)
    if _length(run) < max([_LONG_RUN, *(_OUTSTANDING * _length(other) for other in others)]):
        return None
    reach = max(_length(run) // 4, _LONG_RUN // 2)
    sides = [side for side in (counts[: run.start][-reach:], counts[run.stop :][:reach]) if side.size]
    places = len(counts) if len(sides) == 2 else 1
    improbable = _too_long(counts == 0, [run], places) and all(_improbable(_length(run), s == 0, places) for s in sides)
    return run if improbable and min(side.mean() for side in sides) >= np.delete(counts, run).mean() / 2 else None


def _improbable(count: int, others: Mask, tests: int) -> bool:
    """Return whether `count` zeros are too many for chance in any of `tests` places. `others` marks zeros elsewhere.

    Their probability is that of a beta-binomial, which allows for how little a few other rows say about it.
    """
    zeros, rest = others.sum() + 0.5, (~others).sum() + 0.5
    return bool(tests * np.exp(betaln(zeros + count, rest) - betaln(zeros, rest)) < _FALSE_ALARMS)


def _surprise(y: Array, size: Array | None, periods: list[int]) -> Array:
    """Return -log P(0) at each zero of `y` (n,), under a negative binomial fitted to the positive values around it.

    Its mean is the least that the neighbours suggest, before or after, at the same phase of any of `periods`. So a
    series that fades to zero, or a quiet day of the week, causes no surprise. Nor does a series with negative values.
    """
    positive, zeros = np.flatnonzero(y > 0), np.flatnonzero(y == 0)
    surprise = np.zeros(len(y))
    if (y < 0).any() or len(positive) <= _FEWEST_PAIRS:
        return surprise
    if size is None:
        resolution = np.diff(np.unique(y[y >= 0])).min()
        y = y / max(resolution, min(np.median(y[positive]) / _UNITS, _typical_step(y)))
    size = np.broadcast_to(1.0 if size is None else size, len(y))
    expected, dispersion = np.full(len(y), np.inf), np.inf
    for period in periods:
        changes = []
        for phase in np.unique(positive % period):
            rows, at = positive[positive % period == phase], zeros[zeros % period == phase]
            rates, place = y[rows] / size[rows], np.searchsorted(rows, at)
            changes.append(np.diff(rates) / (rates[1:] + rates[:-1]))
            sums = np.append(0, rates.cumsum())
            for end in (np.maximum(place - _NEIGHBOURS, 0), np.minimum(place + _NEIGHBOURS, len(rows))):
                mean = np.divide(sums[end] - sums[place], end - place, out=np.full(len(at), np.inf), where=end != place)
                expected[at] = np.minimum(expected[at], mean * size[at])
        if (pooled := np.concatenate(changes)).size >= _FEWEST_PAIRS:
            # The squared relative change of gamma variables has mean c / (2 + c), where c = 1 / mean + 1 / alpha.
            change = np.mean(pooled**2)
            dispersion = min(dispersion, 2 * change / (1 - change) - 1 / np.mean(y[positive]))
    dispersion = max(dispersion, np.finfo(float).eps)
    surprise[zeros] = np.log1p(dispersion * expected[zeros]) / dispersion
    surprise[_ends_on_trend(y / size)] = 0.0
    return np.where(surprise > _LEAST_SURPRISE, surprise, 0.0)


def _typical_step(y: Array) -> float:
    """Return the median size of the changes between successive positive values of `y`, leaving out ties."""
    steps = abs(np.diff(y[y > 0]))
    return float(np.median(steps[steps > 0])) if steps.any() else 0.0


def _ends_on_trend(y: Array) -> list[int]:
    """Return the first and the last observed row, if an ordinary step joins it to a positive neighbour.

    A running total or a distance starts at zero, where its neighbours, which are all on one side, suggest more.
    """
    rows, ordinary = np.flatnonzero(~np.isnan(y)), _ORDINARY_STEP * _typical_step(y)
    return [rows[end] for end, inner in ((0, 1), (-1, -2)) if 0 < y[rows[inner]] <= ordinary]
