"""Decides which static coefficients and group effects are drawn together."""

from collections.abc import Sequence

from pymc_latent import limits
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.grouping import attempt, related_groups
from pymc_latent.blocks.gaussian.rows import GaussianRows
from pymc_latent.reading.model import Structure
from pymc_latent.terms.term import Declined, Variable

_FIXED_EFFECTS = 50  # entries, up to which a variable is drawn again with each set of group effects
_SMALL_MODEL = 5000  # a block with fewer observations is costed as if it had this many
_GAIN = 3  # drawing in turn mixes more slowly, so it must be this many times cheaper


def coefficient_blocks(structure: Structure, variables: Sequence[Variable]) -> list[GaussianBlock]:
    """Group variables that are each Gaussian given the rest into as few jointly Gaussian blocks as possible."""
    groups = related_groups(structure, variables)
    return [
        block for group in groups for joint in joint_sets(structure, group) for block in blocks_of(structure, joint)
    ]


def _is_joint(structure: Structure, variables: Sequence[Variable]) -> bool:
    try:
        rows = GaussianRows(structure, (), variables)
    except Declined:
        return False
    return not (rows.summing and any(variable.bounded for variable in variables))


def joint_sets(structure: Structure, variables: Sequence[Variable]) -> list[list[Variable]]:
    """Partition variables that are each Gaussian given the rest into sets that are jointly Gaussian.

    Two variables that multiply each other are not jointly Gaussian, and go into different sets. The variables are
    placed greedily, unbounded before bounded and larger before smaller, so the first set holds the largest unbounded
    one.
    """
    if len(variables) == 1 or _is_joint(structure, variables):
        return [list(variables)]
    sets: list[list[Variable]] = []
    for variable in sorted(variables, key=lambda v: (v.bounded, -v.size)):
        home = next((members for members in sets if _is_joint(structure, [*members, variable])), None)
        if home is None:
            sets.append(home := [])
        home.append(variable)
    return [[variable for variable in variables if variable in members] for members in sets]


def _cholesky_cost(block: GaussianBlock) -> float:
    return sum(component.equations.work for component in block.components)


def is_cheap(block: GaussianBlock) -> bool:
    """Decide whether factorising a block's precision matrix costs no more than a few passes over its observations."""
    return limits.FACTORISING.allows(_cholesky_cost(block) / max(len(block.gaussian.rows), _SMALL_MODEL))


def blocks_of(structure: Structure, variables: Sequence[Variable]) -> list[GaussianBlock]:
    """Group a regression's jointly Gaussian fixed and random effects into the blocks of a Gibbs sampler.

    There is a single block, unless crossed random effects make its Cholesky factorisation costly. In that case each set
    of random effects is drawn together with all the fixed effects, at a cost linear in the data. This mixes as well for
    many levels as for few (Papaspiliopoulos, Roberts and Zanella 2020). Raises `Declined` if a block cannot be drawn as
    a Gaussian.
    """
    large = sorted((variable for variable in variables if variable.size > _FIXED_EFFECTS), key=lambda v: -v.size)
    fixed = [variable for variable in variables if variable not in large]
    if len(large) < 2:
        return [GaussianBlock(structure, (), variables)]
    whole = attempt(structure, (), variables)
    if whole and is_cheap(whole):
        return [whole]
    blocks: list[GaussianBlock] = []
    for effects in large:
        for k, block in enumerate(blocks if len(large) > 2 else []):  # nested effects, and slopes, cause no fill
            if (larger := attempt(structure, (), [*block.coefficients, effects])) and is_cheap(larger):
                blocks[k] = larger
                break
        else:
            blocks.append(GaussianBlock(structure, (), [*fixed, effects]))
    return [whole] if whole and _cholesky_cost(whole) < _GAIN * sum(map(_cholesky_cost, blocks)) else blocks
