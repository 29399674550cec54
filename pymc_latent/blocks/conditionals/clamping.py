"""Warns when beta, Dirichlet or gamma draws underflow or overflow often enough to bias their hyperparameters.

Such a draw is clamped to a representable value just inside its support.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pymc_latent.blocks.block import Block
from pymc_latent.blocks.conditionals.conjugate import ConjugateBlock
from pymc_latent.blocks.conditionals.families import DirichletConditional, FullConditional, GammaConditional
from pymc_latent.blocks.conditionals.stated import StatedBlock
from pymc_latent.data.notices import warn
from pymc_latent.graph.expression import Floats
from pymc_latent.graph.indices import Mask
from pymc_latent.kernels.draws.vectors import SMALLEST
from pymc_latent.terms.term import Variable

# The clamp shortens the mean of -log(x), or of -log(1 - x), by about the share of draws that it changes.
_MATERIAL_SHARE = 0.01
_NEAR_ZERO, _NEAR_ONE = 2 * SMALLEST, 1 - 2 * np.finfo(float).eps  # the limits, with room for a transform's rounding


def warn_of_clamped_draws(blocks: Sequence[Block], draws_of: Callable[[Variable], Floats]) -> None:
    """Warn if many draws of a beta, Dirichlet or gamma variable were clamped at the limits of floating point.

    Clamping biases hyperparameters that are sampled given those draws, so there is no warning if the variable has no
    such hyperparameters. `draws_of` returns a variable's posterior draws.
    """
    conjugate = [block for block in blocks if isinstance(block, ConjugateBlock)]
    for block, variable, conditional in {v.name: (b, v, c) for b, v, c in _conditionals(blocks)}.values():
        if not isinstance(conditional, DirichletConditional | GammaConditional):
            continue
        collapsed = {p.rv for b in conjugate if any(v.rv is variable.rv for v in b.drawn) for p in b.parameters}
        others = (v.rv for v in block.structure.variables if v is not variable and v.rv not in collapsed)
        exposed = [rv.name for rv in others if variable.rv in block.structure.reference.entered_by([rv])]
        if not exposed or not (draws := draws_of(variable)).size:
            continue
        if (share := _is_clamped(conditional, draws).mean()) > _MATERIAL_SHARE:
            names = ", ".join(f"'{name}'" for name in exposed)
            warn(
                f"{share:.0%} of the draws of '{variable.name}' are at the limit of floating point, so the posterior "
                f"of {names} is biased. Sample with '{variable.name}' integrated out, as in "
                f"`pml.CompiledNUTS([{', '.join(exposed)}], integrate=[{variable.name}])`."
            )


def _conditionals(blocks: Sequence[Block]) -> Iterator[tuple[Block, Variable, FullConditional]]:
    for block in blocks:
        if isinstance(block, StatedBlock):
            yield block, block.variables[0], block.conditional
        elif isinstance(block, ConjugateBlock):
            yield from ((block, variable, conditional) for variable, conditional in block.conditionals.items())


def _is_clamped(conditional: DirichletConditional | GammaConditional, draws: Floats) -> Mask:
    if isinstance(conditional, GammaConditional):
        return draws >= 1 / _NEAR_ZERO if conditional.inverse else draws <= _NEAR_ZERO
    # A simplex holds its small shares exactly, so that only a beta variable loses anything near one.
    return (draws <= _NEAR_ZERO) | (conditional.is_beta & (draws >= _NEAR_ONE))
