"""Assigns Metropolis or NUTS steps to the continuous variables that have no exact or collapsed Gibbs update."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pymc_latent import limits
from pymc_latent.blocks.gaussian import grouping
from pymc_latent.blocks.gaussian.rows import transition_of
from pymc_latent.blocks.gaussian.slices import sliced_block
from pymc_latent.blocks.parameters import ParameterBlock, independent_labels
from pymc_latent.graph.evaluate import python_calls
from pymc_latent.reading.model import Structure
from pymc_latent.sampling.planning.exact import has_exact_draw
from pymc_latent.sampling.planning.planner import Assignment, Planner
from pymc_latent.steps.metropolis import CompiledMetropolis
from pymc_latent.steps.nuts import CompiledNUTS
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.term import Term, Variable

_LARGE_COVARIANCE = 50  # rows, from which LAPACK is faster than a graph of scalars


def general_moves(planner: Planner) -> None:
    """Assign Metropolis or NUTS to the continuous variables that have no exact or collapsed update.

    If the model already has Gibbs steps, each small group of related variables gets Metropolis moves. All the other
    variables share one NUTS step.
    """
    structure, plain, for_nuts = planner.structure, [], []
    for group in grouping.related_groups(structure, list(dict.fromkeys([*planner.movable, *planner.moved_again]))):
        block = sliced_block(structure, group)
        if not block or python_calls(block.nodes) or not planner.add(CompiledMetropolis, group, [block]):
            plain.append(group)
    filtered = any(family(rv) is Family.KALMAN_LIKELIHOOD for rv in structure.model.observed_RVs)
    limit = limits.PARAMETERS_WITHOUT_GRADIENT if filtered else limits.PARAMETERS
    is_gibbs = filtered or planner.assignments or any(_suits_gibbs(structure, variable) for variable in planner.given)
    for group in plain:
        if is_gibbs and (obstacle := _obstacle(structure, group, limit)):
            planner.notes |= dict.fromkeys(group, f"not CompiledMetropolis: {obstacle}")
        elif is_gibbs and planner.attempt(CompiledMetropolis, group, ParameterBlock, structure, group):
            continue
        for_nuts += group
    if for_nuts:
        _by_nuts(planner, for_nuts)


def _suits_gibbs(structure: Structure, variable: Variable) -> bool:
    return not variable.continuous or bool(transition_of(structure, variable)) or has_exact_draw(structure, variable)


def _obstacle(structure: Structure, group: Sequence[Variable], limit: limits.Limit) -> str | None:
    """Return the reason to prefer NUTS to compiled Metropolis for a group of variables, or None if there is none.

    The possible reasons are that their log-density calls Python, that more scalars depend on each other than `limit`
    allows in one Metropolis update, or that the group splits into too many conditionally independent parts.
    """
    leaves = structure.leaves(group)
    if calls := python_calls(structure.density.touching(structure.graph.descendants(leaves)).nodes):
        return f"its density calls {calls[0]}"
    if limit.allows(leaves.size):
        return None
    sizes = np.bincount(independent_labels(structure, group)[leaves.ids])
    if not limit.allows(sizes.max()):
        return f"{sizes.max()} scalars are tied together, over {limit}"
    return None if limits.COMPONENTS.allows(sizes.size) else f"it is over {limits.COMPONENTS}"


def _by_nuts(planner: Planner, variables: list[Variable]) -> None:
    """Assign one NUTS step to the variables, and let it take over smaller Gibbs blocks that are tied to them.

    A block is taken over if it shares a log-density term with the variables and has fewer scalars than they do. Such a
    block gains little from a step of its own, and may be correlated with them.
    """
    structure, size = planner.structure, planner.structure.leaves(variables).size
    terms = {term for variable in variables for term in structure.dependants(variable)}

    def is_absorbed(entry: Assignment) -> bool:
        members = [variable for block in entry.blocks for variable in block.variables]
        if not all(v.movable and v not in structure.constrained for v in members):
            return False
        shares_a_term = any(not terms.isdisjoint(structure.dependants(variable)) for variable in entry.variables)
        return shares_a_term and structure.leaves(members).size < size

    absorbed = [entry for entry in planner.assignments if is_absorbed(entry)]
    joined = {*variables, *(variable for entry in absorbed for variable in entry.variables)}
    if add_nuts(planner, [variable for variable in structure.variables if variable in joined]):
        planner.assignments = [entry for entry in planner.assignments if entry not in absorbed]
        planner.notes |= dict.fromkeys(joined - {*variables}, "joined with the larger block that it is tied to")
    elif dense := _dense_covariance(terms):
        planner.notes |= dict.fromkeys(variables, dense)


def _dense_covariance(terms: set[Term]) -> str | None:
    """Name a large covariance that must be factorised for each gradient, as a Gaussian process has, for `explain`."""
    sizes = [(v.matrix.shape[-1], term.name) for term in terms for v in term.vectors if not v.matrix.known.all()]
    size, name = max(sizes, default=(0, ""))
    words = f"'{name}' has a dense {size} × {size} covariance, which PyTensor factorises faster than our sweep"
    return words if size >= _LARGE_COVARIANCE else None


def add_nuts(planner: Planner, variables: list[Variable]) -> bool:
    """Assign one compiled NUTS step to the variables, conditional on all the others. Return whether that was done."""
    prove = partial(ParameterBlock, planner.structure, variables, whole=True)
    return planner.compiled_nuts and bool(planner.attempt(CompiledNUTS, variables, prove))
