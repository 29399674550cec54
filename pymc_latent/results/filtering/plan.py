"""Order a model's scalar equations into the steps of a filter, whatever lags and leads the observations read.

An unknown's own equation is applied only when the unknown is first needed, and the unknown is forgotten after its last
use. A missing value enters by the first equation that holds it.
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_latent import limits
from pymc_latent.graph.indices import Ids, Mask, grouped
from pymc_latent.kernels.sequential.kalman_hamilton import CLEAR, DEFINE, DRAW, FLAT, OBSERVE, START, SWITCH
from pymc_latent.kernels.sequential.mixture_kalman import EXPONENTIAL, GAMMA
from pymc_latent.results.filtering.clock import BEFORE, Clock
from pymc_latent.results.filtering.equations import MOST_SLOTS, NONE, LinearEquations
from pymc_latent.terms.term import Declined


class FilterPlan:
    """The steps of a `KalmanHamilton` filter, before their subjects are replaced by slots and tables.

    The unknowns and the regimes are numbered in one sequence of *states*, regimes last, which have the
    given `times`, as the equations have `row_times`. The steps of a part are added by `begin`, and then by
    `observe` and `draw`.

    Attributes
    ----------
    steps
        Rows (kind, subject, detail). FLAT names an unknown, SWITCH a regime, and DRAW a range of `drawn`.
    drawn
        For each state that is drawn, its number and, for a regime, its lag behind the newest one.
    newest, window
        The newest regime when each equation is taken, and how many regimes the filter must remember.
    """

    def __init__(self, equations: LinearEquations, times: Ids, row_times: Ids) -> None:
        # The loops below run once for each scalar, so they work on lists.
        self._kinds, self._own, self._first = equations.kinds.tolist(), equations.own.tolist(), equations.first.tolist()
        self._columns, self._first_observed = equations.form.column.tolist(), equations.first_observed
        self._earliest, self._latest = equations.earliest.tolist(), equations.latest.tolist()
        self._times, self._is_gap = times.tolist(), equations.is_gap.tolist()
        self._is_defined, self._last_use = [False] * len(self._own), [NONE] * len(self._own)
        self._entering: list[tuple[int, int]] = []  # each unknown with the step that defines it
        self._is_scale = np.isin(np.r_[equations.kinds, NONE][equations.own], (GAMMA, EXPONENTIAL)).tolist()
        self._regime, self.row_times = NONE, row_times
        self.steps: list[tuple[int, int, int]] = [(CLEAR, 0, 0)]
        self.drawn: list[tuple[int, int]] = []
        self.newest, self.window = np.zeros(len(self._kinds), np.int64), 1

    def begin(self, first_regime: int) -> None:
        self.steps.append((CLEAR, 0, 0))
        self._regime = first_regime - 1

    def observe(self, row: int) -> None:
        """Add the steps that condition on an equation, or that solve it for the missing value in it."""
        operands = self._operands(row)
        free = [unknown for unknown in operands if self._own[unknown] == NONE and not self._is_defined[unknown]]
        is_prior = row < self._first_observed
        if len(free) == 1 and self._kinds[row] == OBSERVE and (is_prior or self._is_gap[free[0]]):
            self._prepare(unknown for unknown in operands if unknown != free[0])
            if not self._is_defined[free[0]]:
                self._define(START if is_prior else DEFINE, row, free[0])
                return
        self._prepare(operands)
        self._add(self._kinds[row], row, 0)

    def draw(self, states: list[int]) -> None:
        """Add the steps that draw some states jointly."""
        count, first = len(self._own), len(self.drawn)
        unknowns, regimes = [state for state in states if state < count], [s - count for s in states if s >= count]
        self._prepare(unknowns)
        if regimes:
            self._reach(min(regimes), max(regimes))
        self.drawn += [(state, 0 if state < count else self._regime - (state - count)) for state in states]
        self._use(unknowns)
        self.steps.append((DRAW, first, len(self.drawn)))

    def _operands(self, row: int) -> list[int]:
        return self._columns[self._first[row] : self._first[row + 1]]

    def _undefined_parents(self, unknown: int) -> list[int]:
        row = self._own[unknown]
        return [] if row == NONE else [u for u in self._operands(row) if not self._is_defined[u] and u != unknown]

    def _prepare(self, unknowns: Iterable[int]) -> None:
        """Define the `unknowns` with all that they need, in the order of time, so that few are held at once."""
        pending = [unknown for unknown in unknowns if not self._is_defined[unknown]]
        wanted, parents = set(pending), dict[int, list[int]]()
        while pending:
            if (unknown := pending.pop()) not in parents:
                parents[unknown] = self._undefined_parents(unknown)
                pending += parents[unknown]
        # A latent scale has no time, and waits for the unknown that needs it.
        due = (unknown for unknown in parents if unknown in wanted or not self._is_scale[unknown])
        pending, entered = sorted(due, key=lambda unknown: (self._times[unknown], unknown), reverse=True), set()
        while pending:
            if self._is_defined[unknown := pending.pop()]:
                continue
            if not (waiting := [parent for parent in parents[unknown] if not self._is_defined[parent]]):
                row = self._own[unknown]
                self._define(FLAT if row == NONE else self._kinds[row], row, unknown)
            elif unknown in entered:
                raise Declined("its entries depend on each other in a circle")
            else:
                entered.add(unknown)
                pending += [unknown, *waiting]

    def _define(self, kind: int, row: int, unknown: int) -> None:
        if kind == FLAT:
            self._use([unknown])
            self.steps.append((FLAT, unknown, 0))
        elif unknown in (operands := self._operands(row)):
            self._add(kind, row, self._first[row] + operands.index(unknown))
        else:
            raise Declined("its prior cannot be written with one equation for each entry")
        self._is_defined[unknown] = True
        self._entering.append((unknown, len(self.steps) - 1))

    def _add(self, kind: int, row: int, detail: int) -> None:
        if self._latest[row] != NONE:
            self._reach(self._earliest[row], self._latest[row])
            self.newest[row] = self._regime
        self._use(self._operands(row))
        self.steps.append((kind, row, detail))

    def _use(self, unknowns: list[int]) -> None:
        step, last_use = len(self.steps), self._last_use
        for unknown in unknowns:
            last_use[unknown] = step

    def _reach(self, earliest: int, latest: int) -> None:
        """Add the regimes up to `latest`, and remember those back to `earliest`."""
        self.steps += [(SWITCH, regime, 0) for regime in range(self._regime + 1, latest + 1)]
        self._regime = max(self._regime, latest)
        self.window = max(self.window, self._regime - earliest + 1)

    def slots(self, among: Mask | None = None) -> tuple[Ids, Ids]:
        """Return the slot that holds each unknown from its definition to its last use, and how many each step holds.

        With `among`, only the unknowns that it marks get slots.
        """
        entering = [(unknown, step) for unknown, step in self._entering if among is None or among[unknown]]
        unknowns, births = np.array(entering, np.int64).reshape(-1, 2).T
        deaths = np.maximum(np.array(self._last_use, np.int64)[unknowns], births + 1)
        slots, free, count, released = [0] * len(self._own), list[int](), 0, 0
        by_death = np.argsort(deaths, kind="stable")
        leaving, due = unknowns[by_death].tolist(), np.searchsorted(deaths[by_death], births, side="right").tolist()
        for unknown, stop in zip(unknowns.tolist(), due, strict=True):
            free += [slots[old] for old in leaving[released:stop]]
            slots[unknown], count, released = (free.pop(), count, stop) if free else (count, count + 1, stop)
        if count > MOST_SLOTS:
            raise Declined(f"its dependants tie together more than {limits.STATES}, so it is not Markov")
        starts, stops = (np.bincount(steps, minlength=len(self.steps) + 1) for steps in (births, deaths))
        return np.array(slots, np.int64), np.cumsum(starts - stops)[:-1]


def plan_filter(equations: LinearEquations, clock: Clock, draw: bool = False, clear: bool = True) -> FilterPlan:
    """Plan the filter of each independent part of a model in turn, and with `draw` a draw of the states at each time.

    Unless `clear` is false, nothing of one part is held during the next.
    """
    row_parts, state_parts = _independent_parts(equations)
    # The equations that depend on nothing latent make one part.
    row_parts = np.where((np.diff(equations.first) == 0) & (equations.latest == NONE), NONE, row_parts)
    first, unknowns = equations.first_observed, equations.unknowns.size
    times, timetable = np.r_[clock.times, BEFORE][clock.positions(equations.states)], clock.timetable(row_parts[first:])
    order = np.lexsort((timetable.turns, timetable.times)) if draw else np.argsort(timetable.turns)
    rows = np.r_[np.flatnonzero(equations.kinds[:first] == OBSERVE), first + order]
    row_times = np.r_[np.full(first, BEFORE), timetable.times]
    states = {state_parts[own[0]]: own for own in grouped(np.arange(times.size), state_parts)}
    taken = {row_parts[own[0]]: own for own in grouped(rows, row_parts[rows])}
    plan, nothing = FilterPlan(equations, times, row_times), np.zeros(0, np.int64)
    for part in states if draw else taken:
        own_rows, own = taken.get(part, nothing), states.get(part, nothing)
        if clear:
            plan.begin(int(own[own >= unknowns].min(initial=times.size)) - unknowns)
        drawn = own[times[own] != BEFORE] if draw else nothing
        _add_in_turn(plan, own_rows, row_times[own_rows], drawn, times[drawn])
    return plan


def _independent_parts(equations: LinearEquations) -> tuple[Ids, Ids]:
    """Label the independent parts of a model, such as the series of a panel.

    Return the label of each equation, and those of the unknowns followed by those of the regimes.
    """
    rows, unknowns, regimes = equations.kinds.size, equations.unknowns.size, np.arange(equations.regimes.size)
    switched, later = np.flatnonzero(equations.latest != NONE), regimes[regimes % equations.chain_length > 0]
    first_regime, size = rows + unknowns, rows + unknowns + regimes.size
    ties = np.hstack(
        [
            [equations.form.row, rows + equations.form.column],
            [switched, first_regime + equations.latest[switched]],
            [switched, first_regime + equations.earliest[switched]],
            [first_regime + later - 1, first_regime + later],
        ]
    )
    _, labels = connected_components(sparse.coo_array((np.ones(ties.shape[1]), ties), (size, size)), directed=False)
    return labels[:rows], labels[rows:]


def _add_in_turn(plan: FilterPlan, rows: Ids, row_times: Ids, states: Ids, state_times: Ids) -> None:
    """Add one independent part to a plan: the equations `rows` in their order, and a draw of the `states` at each time.

    The equations' times must ascend if there are states to draw.
    """
    done, all_rows = 0, rows.tolist()
    stops = np.searchsorted(row_times, np.unique(state_times), side="right").tolist()
    for stop, together in zip(stops, grouped(states, state_times), strict=True):
        for row in all_rows[done:stop]:
            plan.observe(row)
        plan.draw(together.tolist())
        done = stop
    for row in all_rows[done:]:
        plan.observe(row)
