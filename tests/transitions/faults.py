"""Faults that released versions had, each as a context in which it is put back."""

from dataclasses import replace
from unittest import mock

from pymc_latent.blocks.parameters import Parameters
from pymc_latent.graph.evaluate import State
from pymc_latent.kernels.moves.metropolis import metropolis
from pymc_latent.steps.proposals import AutoregressiveMetropolis
from pymc_latent.sweep.decisions import negate
from pymc_latent.sweep.program import Update


class _StartingPoint(State):
    """Stands in for a generic point: every switch and regime is where PyMC starts it."""

    def moved(self, leaves, values):
        other = _StartingPoint(self.graph, self.memory.copy())
        other[leaves] = values
        return other


def _judged_at_the_start(module):
    def points(graph):
        return [_StartingPoint(graph, graph.nodes.value[: len(graph)].copy())]

    return lambda: mock.patch(f"pymc_latent.blocks.{module}.generic_points", points)


def _negate_only_before(target, leaves, audit_samples, around):
    before = negate(target, leaves, audit_samples, around=Update([], {}))
    return replace(around, actions=[*before.actions, *around.actions])


def _metropolis_without_angles(**fields):
    return replace(frame := metropolis(**fields), angles=frame.angles[:0])


FAULTS = {
    "orbits ignore a transform's bounds": lambda: mock.patch.object(Parameters, "log_indicator", lambda _: 0.0),
    "orbits drop the rows of a switch that is off": _judged_at_the_start("multivariate.orbits"),
    "orbits count lags in their Jacobian": lambda: mock.patch(
        "pymc_latent.blocks.multivariate.orbits._free_dimensions", lambda factor: factor.states.size
    ),
    "a Kronecker product is judged at the starting regimes": _judged_at_the_start("multivariate.equations"),
    "leverage is matched with a switch off": _judged_at_the_start("gaussian.volatility"),
    "loadings are negated only before their move": lambda: mock.patch(
        "pymc_latent.sweep.gaussian.negate", _negate_only_before
    ),
    "bounded noise is not refused": lambda: mock.patch.object(AutoregressiveMetropolis, "_require_reach"),
    "an angle moves on the whole line": lambda: mock.patch(
        "pymc_latent.sweep.decisions.metropolis", _metropolis_without_angles
    ),
    "a summed-out regime bounds a parameter": lambda: mock.patch.object(
        Parameters, "with_bounds_free_of", lambda self, _: self
    ),
}
