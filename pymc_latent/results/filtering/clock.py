"""Put latent states and observations on one time scale, so that a filter knows what was seen when."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.reading.model import Structure
from pymc_latent.results.filtering.axes import DATES, TimeAxis, named_dims, read_axis, time_axes
from pymc_latent.results.filtering.groups import Latent, LatentGroup, Role
from pymc_latent.results.filtering.series import largest_label
from pymc_latent.terms.term import Declined

BEFORE = -1  # the time of whatever precedes the first state
_MOST_SPANS = 6  # of rows, in one message


class Timetable(NamedTuple):
    """When each observation of a group becomes known. The arrays run over all its observed variables in turn."""

    times: Ids  # on the scale of the states
    turns: Ids  # the rank in which it is predicted
    follows_states: bool  # whether that is also the order of the latest states that the observations read


class Clock:
    """The times of a group's states and observations, as positions along its longest path.

    `leaves` holds the states of `group.timed` as one vector, and `times` their times. `time_dims` are the dimensions
    along which the model's paths run.
    """

    def __init__(self, structure: Structure, group: LatentGroup, time_dims: Collection[str]) -> None:
        self._model, self._group = structure.model, group
        self._densities = structure.graph.join(each.log_density for each in group.observed)
        self.leaves = structure.leaves(latent.variable for latent in group.timed)
        self._rows = self._align(group.timed)
        self.times = np.concatenate([np.zeros(0, np.int64), *(self._spread(*item) for item in self._rows.items())])
        self._length = max((rows.size for rows in self._rows.values()), default=0)
        self._dims = {self._dim(latent): rows for latent, rows in self._rows.items()}
        self._dims.pop(None, None)
        self._latest = largest_label(self._densities, self.leaves, self.times)
        self._ends = np.cumsum([each.positions.size for each in group.observed], dtype=np.int64)
        states = {each.series.name: np.full(each.values.shape, np.nan) for each in group.observed}
        for each, latest in zip(group.observed, self.split(self._latest), strict=True):
            states[each.series.name].flat[each.positions] = np.where(latest == BEFORE, np.nan, latest)
        self._axes = time_axes(self._model, {*time_dims, *map(str, self._dims)} & set(self._model.dim_lengths), states)

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """Split an array whose last axis runs over the group's observations into one for each observed variable."""
        return np.split(values, self._ends, axis=-1)[:-1]

    def positions(self, leaves: Expr) -> Ids:
        """Return the position of each of `leaves` among the states that have a time, or else -1."""
        position = np.full(len(leaves.graph), -1)
        position[self.leaves.ids] = np.arange(self.leaves.size)
        return position[leaves.ids]

    def describe(self, marked: Mask) -> str:
        """Name the rows of the marked observations, counted from zero, as in "rows 3-5, 9 of 'y'"."""
        parts = []
        for each, own in zip(self._group.observed, self.split(marked), strict=True):
            axis, shape = self._axes.get(each.series.name), each.values.shape or (1,)
            rows = np.unique(np.unravel_index(each.positions[own], shape)[axis.axis if axis else 0])
            if rows.size:
                runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
                spans = [f"{run[0]}-{run[-1]}" if run.size > 1 else f"{run[0]}" for run in runs[:_MOST_SPANS]]
                more = sum(run.size for run in runs[_MOST_SPANS:])
                listed = ", ".join(spans) + (f" and {more} more" if more else "")
                parts.append(f"{'rows' if rows.size > 1 else 'row'} {listed} of {each.series.name!r}")
        return " and ".join(parts)

    def _dim(self, latent: Latent) -> str | None:
        return named_dims(self._model, latent.name, latent.variable.rv.ndim)[latent.axis or 0]

    @staticmethod
    def _spread(latent: Latent, rows: Ids) -> Ids:
        return rows[np.indices(latent.variable.leaves.shape)[latent.axis]].ravel()

    def _align(self, latents: Sequence[Latent]) -> dict[Latent, Ids]:
        """Return the time of each position along each variable's time axis.

        A state of a shorter variable has the time at which an observation first reads it, beside the longest variable.
        If no observation reads both, they end together.
        """
        found = {}
        for latent in latents:
            rows, centring = np.arange(latent.variable.leaves.shape[latent.axis or 0]), latent.variable.centring
            found[latent] = rows[::-1] if centring and centring.backwards else rows

        def latest(latent: Latent) -> Ids:
            return largest_label(self._densities, latent.variable.leaves.ravel(), self._spread(latent, found[latent]))

        longest = max(latents, key=lambda latent: found[latent].size, default=None)
        for latent, rows in found.items():
            if longest is None or (shortfall := found[longest].size - rows.size) == 0:
                continue
            pairs = pd.DataFrame({"own": latest(latent), "time": latest(longest)})
            first = pairs[(pairs != BEFORE).all(axis=1)].groupby("own")["time"].min()
            offsets = np.interp(rows, first.index, first - first.index) if len(first) else shortfall
            found[latent] = rows + np.rint(offsets).astype(np.int64)
        earliest = min((rows.min() for rows in found.values()), default=0)
        return {latent: rows - earliest for latent, rows in found.items()}

    def timetable(self, systems: Ids) -> Timetable:
        """Return when each observation becomes known. Those of different `systems` are independent of each other.

        Raise `Declined` if a series reads its states against the order of its rows, which leaves its time in doubt.
        """
        if not self._latest.size:
            return Timetable(self._latest, self._latest, True)
        table = self._table().assign(system=systems)
        timed = table[table["calendar"] >= 0]
        clocks = ["system", "calendar"]
        by_state = timed[timed["latest"] != BEFORE].sort_values(["system", "latest"], kind="stable")
        follows_states = not (by_state.groupby(clocks)["start"].cummax() >= by_state["end"]).any()
        if not follows_states:
            self._require_ascending(by_state)
        # An observation is known no sooner than those of the same period, and those of periods that have ended.
        periods = timed.groupby([*clocks, "start", "end"], as_index=False)["time"].max().sort_values("end")
        ended = periods[clocks].assign(start=periods["end"], earlier=periods.groupby(clocks)["time"].cummax())
        periods = pd.merge_asof(periods.sort_values("start"), ended, on="start", by=clocks)
        periods["time"] = np.fmax(periods["time"], periods["earlier"]).astype(np.int64)
        times = table["time"].to_numpy().copy()
        times[timed.index] = timed[[*clocks, "start", "end"]].merge(periods, how="left")["time"]
        if follows_states and not self._group.having(Role.GAP):
            order = np.argsort(self._latest, kind="stable")
        else:
            order = np.lexsort((table["position"], table["series"], table["start"], times))
        return Timetable(times, np.argsort(order), follows_states)

    def _table(self) -> pd.DataFrame:
        """List the observations, each with its place in its series, its period, and its time by that series."""
        calendars = list(dict.fromkeys(axis.calendar for axis in self._axes.values()))
        names, parts = [each.series.name for each in self._group.observed], []
        for each, latest in zip(self._group.observed, self.split(self._latest), strict=True):
            part = {"series": names.index(each.series.name), "position": each.positions, "latest": latest}
            part |= {"time": latest, "calendar": -1, "row": 0, "column": 0, "start": 0.0, "end": 0.0}
            if (axis := self._axes.get(each.series.name)) is not None:
                shape = each.values.shape
                row = np.unravel_index(each.positions, shape)[axis.axis]
                dim = named_dims(self._model, each.series.name, len(shape))[axis.axis]
                part |= {"time": self._row_times(axis, dim, row, latest), "calendar": calendars.index(axis.calendar)}
                part |= {"row": row, "column": each.positions - row * int(np.prod(shape[axis.axis + 1 :]))}
                part |= {"start": axis.start[row], "end": axis.end[row]}
            parts.append(pd.DataFrame(part))
        return pd.concat(parts, ignore_index=True)

    def _row_times(self, axis: TimeAxis, dim: str | None, row: Ids, latest: Ids) -> Ids:
        """Return the times of observations in these rows of a series, which read states up to the times `latest`.

        A dimension that the series shares with a path decides, or else their dates, or else their equal length.
        Otherwise an observation has the time of its latest state.
        """
        if dim in self._dims:
            return self._dims[dim][row]
        for own, times in sorted(self._dims.items(), key=lambda item: -item[1].size):
            dates = read_axis(self._model, "", 0, own, times.size, is_time=True)
            if axis.calendar == dates.calendar == DATES and (np.diff(dates.start) > 0).all():
                first, last = _overlapping(dates.start, axis.start[row], axis.end[row])
                return latest.clip(np.where(first < 0, BEFORE, times[first]), times[last])
        if axis.start.size == self._length == np.unique(axis.start).size:
            return max(self._rows.values(), key=len).min() + np.argsort(np.argsort(axis.start))[row]
        return latest

    def _require_ascending(self, by_state: pd.DataFrame) -> None:
        columns = by_state.groupby(["system", "series", "column"])
        early = by_state[columns["start"].cummax() >= by_state["end"]]
        if len(early):
            name, row = self._group.observed[early["series"].iloc[0]].series.name, early["row"].iloc[0]
            raise Declined(
                f"{name!r} reads it out of the order of time, so that row {row} would be predicted from the later "
                "rows. Sort the rows by time. If they are not times, give them a dimension of their own, and the path "
                "a dimension 'time'"
            )

    def require_states_over_time(self) -> None:
        """Raise `Declined` if a path runs across the observed series, so that its states have no times."""
        for each in self._group.observed:
            dims, axis = named_dims(self._model, each.series.name, 0), self._axes.get(each.series.name)
            for dim in (dim for k, dim in enumerate(dims) if dim in self._dims and axis and k != axis.axis):
                raise Declined(f"it runs along {dim!r}, which is not the time of {each.series.name!r}")


def _overlapping(dates: Floats, start: Floats, end: Floats) -> tuple[Ids, Ids]:
    """Return the first and the last of some ascending `dates` that may stand for each period from `start` to `end`.

    A date may mark either end of its own period, so a period between two dates gets both.
    """
    first = np.searchsorted(dates, start, side="right") - 1
    last = np.maximum(np.searchsorted(dates, start), np.searchsorted(dates, end) - 1)
    return first, last.clip(max=dates.size - 1)
