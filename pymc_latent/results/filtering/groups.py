"""Find the variables whose posterior draws depend on later data, and group those that share observations."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from pytensor.graph.traversal import ancestors

from pymc_latent._compat import ASSIGNING, imputed_variables
from pymc_latent.blocks.gaussian.rows import transition_of
from pymc_latent.reading.model import Structure
from pymc_latent.results.filtering.axes import holds_times, named_dims
from pymc_latent.results.filtering.series import Scored
from pymc_latent.results.time.dynamics import Dynamics
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.term import Term, Variable

MANY = 10  # the fewest times from which a length alone suggests that a variable runs over time
_PRESAMPLE = 0.25  # the share by which such a variable may be longer than the data, to hold earlier times


class Role(Enum):
    """What a latent variable is to a filter."""

    PATH = auto()  # it has a state equation
    CHAIN = auto()  # Markov regimes
    EFFECT = auto()  # any other normal variable that runs over time, or depends on one that does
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
    for variable in variables:
        rv, own = variable.rv, structure.own_terms(variable)
        if family(rv) is Family.MARKOV_CHAIN:
            found.append(Latent(variable, Role.CHAIN, rv.ndim - 1))
        elif transition_of(structure, variable):
            axis = variable.centring.time if variable.centring else rv.ndim - max(rv.owner.op.ndim_supp, 1)
            found.append(Latent(variable, Role.PATH, axis))
        elif rv in missing or family(rv) is Family.GAP:
            found.append(Latent(variable, Role.GAP))
        elif _is_normal(variable, own):
            along = time_axis(variable, dynamics, observed)
            parents = (latent.variable for latent in found if latent.role is not Role.GAP)
            if along is not None or any(own[0] in structure.dependants(parent) for parent in parents):
                found.append(Latent(variable, Role.EFFECT, along))
    return found


def time_axis(variable: Variable, dynamics: Dynamics, observed: Sequence[Scored]) -> int | None:
    """Return the axis along which a variable that is no path has an entry for each time, or None."""
    times = max((length for each in observed for length in each.values.shape), default=0)
    for axis, (dim, length) in enumerate(zip(dynamics.dims(variable.rv), variable.leaves.shape, strict=True)):
        if dim in dynamics.time_dims or MANY <= times <= length <= (1 + _PRESAMPLE) * times:
            return axis
    return None


def _is_normal(variable: Variable, own: Sequence[Term]) -> bool:
    if len(own) != 1 or own[0].rows is None or own[0].auxiliary or variable.bounded or variable.foreign:
        return False
    return len(own[0].rows) == variable.size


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
