"""Filter scalar paths under any observations, such as log-variances, by quadrature at each posterior draw."""

import numpy as np

from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids
from pymc_latent.results.draws import Fitted
from pymc_latent.results.evidence.lattice import Lattice
from pymc_latent.results.filtering.clock import Clock
from pymc_latent.results.filtering.groups import LatentGroup, Role
from pymc_latent.terms.auxiliary import Pointwise
from pymc_latent.terms.term import Declined

_OUT_OF_STEP = "its observations are not normal, and read it at different lags or leads"


def filter_on_grid(fit: Fitted, group: LatentGroup, clock: Clock, draw: bool, rng: np.random.Generator) -> Floats:
    """Filter a group of scalar paths, or raise `Declined`. The result is as that of `filter_equations`."""
    entries = {each.term: each.entries for each in group.observed}
    if draw:  # the errors are not wanted
        unknown = fit.structure.graph(np.nan).broadcast
        entries = {t: Pointwise(e.log_density, *[unknown(e.log_density.shape)] * 2) for t, e in entries.items()}
    lattice = Lattice(fit.structure, group.having(Role.PATH), list(entries), entries)
    systems = np.searchsorted(lattice.starts, lattice.latest, side="right")
    timetable = clock.timetable(systems)
    if draw:
        lattice.frame.drawn_after = _last_known(lattice, clock.times, timetable.times)
        lattice.frame.states = np.zeros(clock.times.size)
    elif not timetable.follows_states:
        raise Declined(_OUT_OF_STEP)
    parameters, draws = fit.inputs(lattice.reads)
    lattice.calibrate(parameters, draws, rng)
    result = np.empty((fit.count, clock.times.size) if draw else (fit.count, 2, systems.size))
    for number, values in enumerate(draws):
        scores = lattice.filter(values)
        if not np.isfinite(scores[0]).all():
            raise fit.impossible(number)
        if draw:
            result[number] = lattice.frame.states
        else:
            result[number][:, lattice.on_path] = scores
    if not draw:
        result[..., ~lattice.on_path] = evaluate_scores(fit, lattice.nodes[:, ~lattice.on_path])
    return result


def evaluate_scores(fit: Fitted, nodes: Expr) -> Floats:
    """Return the log-densities and standardised errors, (draws, 2, observations), of data that need no filter.

    `nodes` (3, observations) holds the expressions for their log-densities, residuals and variances.
    """
    log_density, residual, variance = np.moveaxis(fit.values(nodes), 1, 0)
    return np.stack([log_density, residual / np.sqrt(variance)], axis=1)


def _last_known(lattice: Lattice, state_times: Ids, times: Ids) -> Ids:
    """Return the factor after which the quadrature filter must draw each state, or -1 to draw it when it is reached.

    `times` are those of the observations. Raise `Declined` if the filter never holds a state together with exactly the
    data up to its time.
    """
    factors, states = np.flatnonzero(lattice.on_path)[lattice.order], np.arange(state_times.size)
    steps, span = lattice.latest[factors], max(times.max(initial=0), state_times.max()) + 2
    path = np.searchsorted(lattice.starts, states, side="right")
    seen = path[steps] * span + times[factors]
    if (np.diff(seen) >= 0).all():
        count = np.searchsorted(seen, path * span + state_times, side="right")
        last_step, next_step = np.r_[0, steps][count], np.r_[steps, states.size][count]
        if ((next_step >= states) & (last_step - lattice.paired[last_step] <= states)).all():
            return np.where((count > 0) & (last_step >= states), count - 1, -1)
    raise Declined(_OUT_OF_STEP)
