"""Evaluates a log-density along each coordinate of one variable, with the rest of the model held fixed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_latent.graph.actions import copy
from pymc_latent.graph.components import owners, sum_by_owner
from pymc_latent.graph.evaluate import State, python_calls, schedule
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.draws.driver import Sweep
from pymc_latent.kernels.expression.graph import NOBODY, SEVERAL
from pymc_latent.kernels.runtime.frame import CLOCK_SIZE, OK, Frame, Linker
from pymc_latent.terms.density import Density
from pymc_latent.terms.term import Variable

# Coordinates that depend on each other are profiled one at a time: always a few, and more if their density is not
# Gaussian, up to a number of scalar terms for them all.
_FEW, _MOST_IN_TURN, _MOST_TERMS = 12, 100, 500_000


def coordinates_of(variable: Variable) -> Expr:
    """Return a variable's entries as a flat symbolic vector, in unconstrained coordinates if it has a transform."""
    return (variable.transform.free if variable.transform else variable.leaves).ravel()


@dataclass(frozen=True)
class Profile:
    """The conditional log-density of each of a variable's entries at `positions`, given the rest of the model.

    Those entries are conditionally independent, so all their log-densities are computed at once.
    """

    positions: Ids
    leaves: Expr
    log_densities: Expr
    terms: Floats  # how many scalar terms each log-density sums
    constants: list[Frame]  # compute what does not depend on the variable
    frames: list[Frame]

    def at(self, state: State) -> Callable[[Floats], Floats]:
        """Return a function that evaluates the conditional log-density of each of one variable's entries.

        The entries are conditionally independent, and all other variables are held at their values in `state`. The
        function takes a value for each entry, writes those to `state`, and returns a log-density for each, with -inf in
        place of NaN.
        """
        memory = state.memory
        linker = Linker({"memory": memory, "clock": np.zeros(CLOCK_SIZE, np.int64)})
        linker.link(Sweep(calls=self.constants))()
        run = linker.link(Sweep(calls=self.frames))

        def log_densities(values: Floats) -> Floats:
            memory[self.leaves.ids] = values
            found = memory[self.log_densities.ids] if run() == OK else np.full(values.size, -np.inf)
            return np.where(found < np.inf, found, -np.inf)

        return log_densities


def profiles(variable: Variable, density: Density) -> list[Profile]:
    """Return the log full conditional of each scalar entry of a variable, for use in choosing starting values.

    `density` is the log-density to be taken as a function of each entry in turn. Entries that are conditionally
    independent, and have no transform, share one `Profile`, which evaluates them all at once. Otherwise each entry has
    its own. The list is empty if too many entries depend on each other, or if `density` has an operation that cannot be
    compiled.
    """
    graph, x, transform = variable.leaves.graph, coordinates_of(variable), variable.transform
    density = density.touching(graph.descendants(variable.leaves))
    if python_calls(density.nodes):
        return []
    residual, variance = owners(density.rows.nodes, x).reshape(2, -1)
    owner = np.r_[np.maximum(residual, variance), owners(density.other, x)]
    tied = (np.minimum(residual, variance) == SEVERAL) | ((residual != variance) & (residual >= 0) & (variance >= 0))
    counts = np.r_[density.rows.counts, np.ones(density.other.size)]
    if x.size > 1 and not (transform or tied.any() or (owner == SEVERAL).any()):
        terms = np.bincount(owner[owner != NOBODY], counts[owner != NOBODY], x.size).astype(float)
        each = sum_by_owner(density.pointwise(), x)
        return [Profile(np.arange(x.size), x, each, terms, *_kernels(variable, each))]
    if x.size > _FEW and not (density.other.size and x.size <= _MOST_IN_TURN and x.size * owner.size <= _MOST_TERMS):
        return []
    total = (density.total() + (transform.log_jacobian if transform else 0.0))[None]
    kernels, terms = _kernels(variable, total), counts.sum(keepdims=True)
    return [Profile(np.array([k]), x[k : k + 1], total, terms, *kernels) for k in range(x.size)]


def _kernels(variable: Variable, result: Expr) -> tuple[list[Frame], list[Frame]]:
    """Return the compiled routines that evaluate `result` at many values of one variable, as two lists.

    The first computes what does not depend on the variable, and runs once. The second runs for each value.
    """
    graph, transform = result.graph, variable.transform
    needed = graph.ancestors(result)
    moving = graph.descendants(graph.join([variable.leaves, coordinates_of(variable)]))[needed]
    place = (
        [*schedule(graph, graph.ancestors(transform.backward)), *copy(transform.backward, transform.leaves).frames]
        if transform
        else []
    )
    return schedule(graph, needed[~moving]), [*place, *schedule(graph, needed[moving])]
