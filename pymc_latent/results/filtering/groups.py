"""Find the variables whose posterior draws depend on later data, and group those that share observations."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_latent._compat import ASSIGNING, imputed_variables
from pymc_latent.augmentations.laplace import LaplaceScale
from pymc_latent.augmentations.student_t import SharedScale, StudentScale
from pymc_latent.blocks.gaussian.rows import transition_of
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids
from pymc_latent.reading.model import Structure
from pymc_latent.results.filtering.axes import holds_times, named_dims
from pymc_latent.results.filtering.series import Scored, largest_label
from pymc_latent.results.time.dynamics import Dynamics
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.term import Term, Variable

SCALE_MIXTURES = (StudentScale, SharedScale, LaplaceScale)  # normal given scales that a particle filter can draw
MANY = 10  # the fewest times over which a variable without a time dimension is taken to run
_LEAST_SHARE = 0.75  # of the times, for which such a variable has an entry
_IN_STEP = 0.9  # the least correlation between the time of an observation and the entry that it reads


class Role(Enum):
    """What a latent variable is to a filter."""

    PATH = auto()  # it has a state equation
    CHAIN = auto()  # Markov regimes
    EFFECT = auto()  # any other normal, Student-t or Laplace variable that runs over time, or depends on one that does
    GAP = auto()  # missing data on which something else depends, such as missing lags


@dataclass(frozen=True, eq=False)
class Latent:
    """A variable that a filter must integrate out, with its time axis if it has one."""

    variable: Variable
    role: Role
    axis: int | None = None

    @property
    def name(self) -> str:
        return self.variable.name


@dataclass(frozen=True)
class LatentGroup:
    """Latent variables that are independent of all others given the parameters, with the terms that depend on them."""

    latents: list[Latent]
    terms: list[Term]
    observed: list[Scored]

    def having(self, *roles: Role) -> list[Variable]:
        return [latent.variable for latent in self.latents if latent.role in roles]

    @property
    def timed(self) -> list[Latent]:
        """The variables that have states to draw at each time."""
        return [latent for latent in self.latents if latent.axis is not None]


def find_latents(
    structure: Structure, variables: Sequence[Variable], dynamics: Dynamics, observed: Sequence[Scored]
) -> list[Latent]:
    """Return the latent variables among `variables`. The others are parameters, whose draws are taken as given."""
    model, found = structure.model, list[Latent]()
    dims = (dim for each in observed for dim in named_dims(model, each.series.name, 0))
    has_time = dynamics.time_dims or dynamics.responses or any(holds_times(model, dim) for dim in dims)
    missing = imputed_variables(model) | _written_into_data(dynamics) if has_time else set()
    finder = TimeAxisFinder(structure, variables, dynamics, observed)
    for variable in variables:
        rv, own = variable.rv, structure.own_terms(variable)
        if variable in finder.markov:
            role = Role.CHAIN if family(rv) is Family.MARKOV_CHAIN else Role.PATH
            found.append(Latent(variable, role, finder.markov[variable]))
        elif rv in missing or family(rv) is Family.GAP:
            found.append(Latent(variable, Role.GAP))
        elif _is_scale_mixture(variable, own):
            parents = (latent.variable for latent in found if latent.role is not Role.GAP)
            axis = finder.axis(variable)
            if axis is not None or any(own[0] in structure.dependants(parent) for parent in parents):
                found.append(Latent(variable, Role.EFFECT, axis))
    return found


class TimeAxisFinder:
    """Finds the axis along which a variable has an entry for each time. `markov` has those of paths and chains."""

    def __init__(
        self, structure: Structure, variables: Sequence[Variable], dynamics: Dynamics, observed: Sequence[Scored]
    ) -> None:
        self._structure, self._dynamics, self._observed = structure, dynamics, {each.term: each for each in observed}
        self.markov = {
            v: v.centring.time if v.centring else v.rv.ndim - max(v.rv.owner.op.ndim_supp, 1)
            for v in variables
            if family(v.rv) is Family.MARKOV_CHAIN or transition_of(structure, v)
        }
        lengths = [variable.leaves.shape[axis] for variable, axis in self.markov.items()]
        self._times = max(lengths or [length for each in observed for length in each.values.shape], default=0)

    def axis(self, variable: Variable) -> int | None:
        """Return an axis that has a time dimension, or else one that is long enough and is read in step with time."""
        for axis, (dim, length) in enumerate(zip(self._dynamics.dims(variable.rv), variable.leaves.shape, strict=True)):
            is_long = length >= max(MANY, _LEAST_SHARE * self._times)
            if dim in self._dynamics.time_dims or (is_long and self._advances(variable, axis)):
                return axis
        return None

    def _advances(self, variable: Variable, axis: int) -> bool:
        """Return whether some term reads later entries of a variable along `axis` at later times."""
        for term in (term for term in self._structure.dependants(variable) if term.source is not variable.rv):
            each = self._observed.get(term)
            densities = term.density.pointwise() if each is None else each.log_density
            entries, times = self._latest(densities, {variable: axis}), self._latest(densities, self.markov)
            if each is not None and each.values.shape and times.max(initial=-1) < 0:
                times = np.unravel_index(each.positions, each.values.shape)[int(np.argmax(each.values.shape))]
            pairs = np.array([entries, times])[:, (entries >= 0) & (times >= 0)]
            if pairs.size and np.ptp(pairs, axis=1).all() and np.corrcoef(pairs)[0, 1] > _IN_STEP:
                return True
        return False

    def _latest(self, expr: Expr, axes: Mapping[Variable, int]) -> Ids:
        """Return the last position along these variables' axes that each entry of `expr` reads, or else -1."""
        positions = [np.indices(variable.leaves.shape)[axis].ravel() for variable, axis in axes.items()]
        return largest_label(expr, self._structure.leaves(axes), np.concatenate([np.zeros(0, np.int64), *positions]))


def _is_scale_mixture(variable: Variable, own: Sequence[Term]) -> bool:
    if len(own) != 1 or own[0].rows is None or variable.bounded or variable.foreign:
        return False
    return len(own[0].rows) == variable.size and isinstance(own[0].auxiliary, (*SCALE_MIXTURES, type(None)))


def _written_into_data(dynamics: Dynamics) -> set[Any]:
    """Return the tensors that are written into the data that supply lags, as missing values are."""
    model, data = dynamics.model, {array for response in dynamics.responses.values() for array in response.data}
    parameters = [tensor for rv in model.observed_RVs for tensor in rv.owner.inputs] if data else []
    nodes = (tensor.owner for tensor in ancestors(parameters, blockers=model.basic_RVs))
    return {
        node.inputs[1]
        for node in nodes
        if node and isinstance(node.op, ASSIGNING) and not data.isdisjoint(ancestors(node.inputs[:1]))
    }


def latent_groups(structure: Structure, latents: Iterable[Latent], observed: Sequence[Scored]) -> list[LatentGroup]:
    """Divide latent variables into groups that share no term of the joint density."""
    latents = list(latents)
    groups: list[tuple[set[Latent], set[Term]]] = []
    for latent in latents:
        members, terms = {latent}, {*structure.dependants(latent.variable), *structure.own_terms(latent.variable)}
        for joined in [group for group in groups if not terms.isdisjoint(group[1])]:
            members, terms = members | joined[0], terms | joined[1]
            groups.remove(joined)
        groups.append((members, terms))
    return [
        LatentGroup(
            [latent for latent in latents if latent in members],
            [term for term in structure.terms if term in terms],
            [each for each in observed if each.term in terms],
        )
        for members, terms in groups
    ]


def without_gaps(structure: Structure, group: LatentGroup) -> list[Scored]:
    """Return a group's observations, skipping those that depend on its missing data."""
    densities = [each.log_density for each in group.observed]
    reads_gap = structure.graph.descendants(structure.leaves(group.having(Role.GAP)))
    return [each.skipping(reads_gap[own.ids]) for each, own in zip(group.observed, densities, strict=True)]


def count_skipped(observed: Iterable[Scored]) -> int:
    """Count the observations that are skipped although they are not missing."""
    return sum(int((each.skipped & each.values.known.ravel()[each.positions]).sum()) for each in observed)
