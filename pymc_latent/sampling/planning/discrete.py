"""The rules for regimes, mixtures and spike-and-slab priors."""

from pymc_latent import limits
from pymc_latent.blocks.gaussian import grouping
from pymc_latent.blocks.indicators import RegimeBlock
from pymc_latent.graph.errors import Unsampleable
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.reading.model import Structure
from pymc_latent.sampling.planning.planner import Planner
from pymc_latent.sampling.planning.scales import entering
from pymc_latent.steps.discrete import DiscreteFFBS, SpikeAndSlab
from pymc_latent.steps.metropolis import CompiledMetropolis
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.term import Declined, Variable


def regimes(planner: Planner) -> None:
    """A Markov chain is drawn jointly. Its parameters, and those of a mixture, move with the states summed out."""
    structure = planner.structure
    for variable in planner.free:
        if family(variable.rv) is Family.MARKOV_CHAIN:
            if not planner.add(DiscreteFFBS, [variable]):
                why = planner.declined[variable]
                raise Unsampleable(f"No step of PyMC's suits the Markov chain '{variable.name}', and it is {why}.")
            _sum_out(planner, variable)
            _integrate_paths_out(planner, variable)
        elif family(variable.rv) in (Family.CATEGORICAL, Family.BERNOULLI) and _labels_observations(
            structure, variable
        ):
            _sum_out(planner, variable)


def _integrate_paths_out(planner: Planner, chain: Variable) -> None:
    for block in planner.gaussian_blocks:
        switched = any(term in block.gaussian.terms for term in planner.structure.dependants(chain))
        if block.paths and switched and planner.add(CompiledMetropolis, [chain], integrate=[v.rv for v in block.drawn]):
            planner.notes[chain] = f"it also moves with '{block.paths[0].name}' integrated out"


def _labels_observations(structure: Structure, variable: Variable) -> bool:
    """As a mixture's indicators do, while a single switch enters every observation."""
    observed = set(structure.model.observed_RVs)
    return variable.size > 1 and any(term.source in observed for term in structure.dependants(variable))


def _sum_out(planner: Planner, variable: Variable) -> None:
    structure = planner.structure
    try:
        block = RegimeBlock(structure, variable)
    except Declined:
        return
    tied = entering(
        [block.log_weights, block.switching.table], [v for v in planner.movable if v not in structure.constrained]
    )
    large = [v for v in tied if not limits.SUMMED_OUT.allows(v.size) and grouping.refusal(structure, v) is None]
    planner.notes |= dict.fromkeys(large, f"drawn given '{variable.name}', by {limits.SUMMED_OUT}")
    groups = grouping.related_groups(structure, [v for v in planner.movable if v not in large])
    moved = [v for group in groups if not set(group).isdisjoint(tied) for v in group if v not in structure.constrained]
    # What a path has taken along moves here too if it has an entry for each regime, so that labels can be exchanged.
    along = [v for gaussian in planner.gaussian_blocks for v in (*gaussian.parameters, *gaussian.coefficients)]
    along = [
        v for v in along if v.leaves.shape == (block.count,) and v not in structure.constrained and not planner.given
    ]
    moved += entering([block.log_weights], along)
    if not moved:
        return
    few = limits.PARAMETERS_OF_DISCRETE.allows(structure.leaves(moved).size)
    if not (few and _has_walls(structure, moved)) and planner.add_nuts(moved, integrate=[variable.rv]):
        return
    if few:
        planner.add(CompiledMetropolis, moved, integrate=[variable.rv])


def _has_walls(structure: Structure, variables: list[Variable]) -> bool:
    """Whether a `Potential` may cut their density off, as one that orders the regimes does. NUTS diverges there."""
    graph, potentials = structure.graph, structure.model.potentials
    terms = [term for variable in variables for term in structure.dependants(variable) if term.source in potentials]
    return bool(ops.PIECEWISE[graph.nodes.op[graph.ancestors(graph.join(term.density.nodes for term in terms))]].any())


def switches(planner: Planner) -> None:
    """Bernoulli variables that multiply coefficients."""
    for variable in (v for v in planner.free if family(v.rv) is Family.BERNOULLI):
        for block in planner.gaussian_blocks:
            integrate = [drawn.rv for drawn in block.drawn]
            if entering([block.nodes], [variable]) and planner.add(SpikeAndSlab, [variable], integrate=integrate):
                break
