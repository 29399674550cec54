"""Assigns draws by enumeration to discrete parameters, such as switch points, lags and indices."""

from collections.abc import Iterator

from pymc_latent import limits
from pymc_latent.blocks.block import Block
from pymc_latent.blocks.conditionals.conjugate import ConjugateBlock
from pymc_latent.blocks.gaussian import effects
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.sampling.planning.planner import Planner
from pymc_latent.sampling.planning.ties import Tie, entering, ties_to
from pymc_latent.steps.compiled import quoted
from pymc_latent.steps.gibbs import Gibbs
from pymc_latent.steps.integrating import enumerated_block
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.term import Declined, Variable


def enumerate_discrete(planner: Planner) -> None:
    """Assign enumeration to the discrete variables that have no step yet, with what they select integrated out.

    Given the coefficient of a lag, or the slopes on either side of a kink, the lag or the kink can hardly move. The
    same holds for a single categorical index, which gets this move beside the plain draw that it already has.
    """
    structure = planner.structure
    for variable in structure.variables:
        is_index = family(variable.rv) is Family.CATEGORICAL and variable.size == 1 and variable not in planner.given
        has_step = variable not in planner.free
        if "float" in variable.rv.dtype or (has_step and not is_index):
            continue
        collapsed = _collapse(planner, variable)
        if has_step and collapsed:
            planner.notes[variable] = f"it is also enumerated with {quoted(collapsed[0].drawn)} integrated out"
        # Auxiliary variables hold it back too, and only a draw given the block can ignore them.
        if not has_step and (not collapsed or collapsed[0].auxiliaries):
            planner.attempt(Gibbs, [variable], enumerated_block, structure, variable, [])


def _collapse(planner: Planner, variable: Variable) -> list[Block]:
    """Assign the enumeration of a variable with a block integrated out, if one suits, and return the step's blocks."""

    def prove(integrated: list[Variable]) -> Block:
        block = enumerated_block(planner.structure, variable, integrated)
        parts = block.components if isinstance(block, GaussianBlock) else []
        if not all(limits.PARAMETERS.allows(part.parameters.leaves.size) for part in parts):
            raise Declined(f"it is over {limits.PARAMETERS}")
        return block

    for integrated in filter(None, _tied_sets(planner, variable)):
        if blocks := planner.attempt(Gibbs, [variable], prove, integrated):
            return blocks
    return []


def _tied_sets(planner: Planner, variable: Variable) -> Iterator[list[Variable]]:
    """Yield the sets of variables that would slow a discrete one's mixing, and may be cheap to integrate out."""
    for block in planner.gaussian_blocks:
        if ties_to(block, [variable]).get(variable, Tie.NOISE) < Tie.NOISE and effects.is_cheap(block):
            yield (unbounded := [drawn for drawn in block.drawn if not drawn.bounded])
            if variable.size > 1:  # as with a switch point for each group: leave out what the groups share
                yield [drawn for drawn in unbounded if drawn.size >= variable.size]
    own_draws = [block for entry in planner.assignments if not entry.integrated for block in entry.blocks]
    pairs = [block for block in own_draws if isinstance(block, ConjugateBlock) and entering([block.nodes], [variable])]
    yield [drawn for block in pairs for drawn in block.drawn]
