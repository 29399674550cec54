"""Recognises a VAR of latent series that are observed without noise, as they are with mixed frequencies."""

from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_latent.results.linear.equations import LinearEquation, NotLinear, linear_equations
from pymc_latent.results.time.dynamics import Dynamics
from pymc_latent.results.time.equations import Equation
from pymc_latent.terms.families import Family, family


def latent_path(dynamics: Dynamics, dist: Any) -> Any:
    """Return the one `StatePath` of which the distribution `dist` observes sums without noise, or None."""
    if family(dist) is not Family.NORMAL:
        return None
    mean, sd = dist.owner.op.dist_params(dist.owner)
    paths = {*dynamics.paths}.intersection(ancestors([mean]))
    is_exact = (dynamics.future.now.expr(sd).value == 0).all() and dynamics.future.now.expr(sd).known.all()
    return paths.pop() if is_exact and [*map(family, paths)] == [Family.STATE_PATH] else None


def latent_equation(dynamics: Dynamics, observed: Equation) -> LinearEquation | None:
    """Return the state equation of the latent VAR behind the `observed` series, or None if they have no such path.

    Its first states must be the latent series in their order, and have all the shocks. The others are their lags.
    """
    if (path := latent_path(dynamics, dynamics.dists[observed.variable])) is None:
        return None
    source = next(each for each in dynamics.equations if each.variable is path)
    states, series = linear_equations(dynamics.future, [source, observed], among=())
    graph, m, loading = dynamics.future.graph, series.mean.shape[1], states.noise.parts["loading"]
    size = states.leaves.shape[1]
    has_shocks = loading.known.all() and loading.shape[-2:] == (size, m) and (loading.value == np.eye(size, m)).all()
    if not (has_shocks and all(graph.descendants(states.leaves[0, i])[series.mean.ids[0, i]] for i in range(m))):
        raise NotLinear(f"the first states of {path.name!r} are not the observed series, each with a shock of its own")
    return states
