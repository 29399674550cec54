"""Compiled Metropolis moves for a few scalars."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pymc_latent.blocks.block import Block
from pymc_latent.blocks.conditionals.conjugate import ConjugateBlock
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.rows import transition_of
from pymc_latent.blocks.gaussian.slices import sliced_block
from pymc_latent.blocks.gaussian.switched import SwitchedBlock
from pymc_latent.blocks.indicators import RegimeBlock
from pymc_latent.blocks.multivariate.equations import EquationsBlock
from pymc_latent.blocks.multivariate.volatilities import VolatilitiesBlock
from pymc_latent.blocks.parameters import ParameterBlock
from pymc_latent.blocks.shrinkage.local_scales import LocalScaleBlock, local_scale_blocks
from pymc_latent.data.arguments import plain
from pymc_latent.reading.model import Structure
from pymc_latent.steps.advice import WatchesOthers
from pymc_latent.steps.compiled import quoted
from pymc_latent.steps.gibbs import update_conjugate
from pymc_latent.steps.integrating import IntegratingStep, collapsed_block, paths_and_others
from pymc_latent.sweep.decisions import move_parameters
from pymc_latent.sweep.discrete.local_scales import update_local_scales
from pymc_latent.sweep.discrete.regimes import update_regimes
from pymc_latent.sweep.gaussian import update_gaussian, update_switched
from pymc_latent.sweep.multivariate import update_equations
from pymc_latent.sweep.program import Update, new_audit_samples
from pymc_latent.sweep.starts.multi_start import across_modes
from pymc_latent.sweep.targets import Target
from pymc_latent.sweep.volatilities import update_volatilities
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.term import Declined, Variable

_BESIDE_LOCAL_SCALES = 4  # moves of a single noise scale in a sweep, which cost little beside a scan


def checked_moves(moves: int | None) -> int | None:
    """Check the argument `moves`, the number of Metropolis moves in a sweep, and return it as a Python integer."""
    moves = plain(moves)
    if moves is not None and (not isinstance(moves, int) or moves < 0):
        raise ValueError(f"`moves` must be a whole number, zero or more, not {moves!r}.")
    return moves


def apart(block: GaussianBlock | ParameterBlock) -> str:
    """Return a phrase that says into how many independent parts a Gibbs block splits, for the table from `explain`.

    An example is ", in 3 independent components". The phrase is empty if the block is updated as a whole.
    """
    count = len(block.components)
    return f", in {count} independent components" if count > 1 else ""


class CompiledMetropolis(WatchesOthers, IntegratingStep):
    """Update a few continuous scalars jointly by adaptive Metropolis moves in compiled code, under any log-density.

    The chain starts with slice sampling, and tuning then fits random-walk and independence proposals. Entries that are
    independent given the rest of the model are accepted or rejected separately.

    If a vector holds both Gaussian regression coefficients and other parameters, the coefficients are integrated out
    and drawn exactly. `vars` may also be a `MarkovChain` of regimes, if `integrate` has a Gaussian path that depends on
    those regimes. Or `vars` may be log-variance paths and their parameters, if `integrate` has the trend or the
    factors whose variances they set. They then get non-centred moves, beside the `FFBS` that they still need.
    The local scales of a shrinkage prior such as the horseshoe may be many: if `integrate` has their coefficients, they
    are drawn one at a time.

    Parameters
    ----------
    integrate : list of variables, optional
        Gaussian paths and coefficients, conjugate beta, gamma or Dirichlet variables, or one discrete variable, to
        integrate out during the moves. They are redrawn afterwards, and still need a step of their own. The
        coefficients of a large VAR without a conjugate prior are partially non-centred instead, if `vars` are the
        scales of that prior.
    moves : int, optional
        Metropolis moves in each sweep; by default one for each scalar, and at least four if there are several
        scalars. Zero means slice sampling throughout, and is refused for regimes.
    """

    name = "compiled_metropolis"

    def __init__(
        self, vars: Any, model: Any = None, *, integrate: Any = (), moves: int | None = None, rng: Any = None
    ) -> None:
        self._moves = checked_moves(moves)
        super().__init__(vars, model, integrate, rng)
        self.suffices = not any(isinstance(block, VolatilitiesBlock) for block in self._bind().blocks)

    def _read(self, structure: Structure, variables: list[Variable]) -> Sequence[Block]:
        if not self._integrate:
            return [sliced_block(structure, variables) or ParameterBlock(structure, variables)]
        integrated = self._integrated(structure)
        if len(variables) == 1 and family(variables[0].rv) is Family.MARKOV_CHAIN:
            if self._moves == 0:
                raise Declined("`moves=0` means slice sampling, which cannot move regimes; give at least 1, or None")
            return [SwitchedBlock(structure, variables[0], *paths_and_others(structure, integrated))]
        if self._tuning.reversible:  # the updates of log-variances and of local scales are not reversible
            return [collapsed_block(structure, integrated, variables, by_gradient=False)]
        if any(transition_of(structure, variable) for variable in variables):
            with contextlib.suppress(Declined):
                return [VolatilitiesBlock(structure, *paths_and_others(structure, integrated), variables)]
        with contextlib.suppress(Declined):
            return local_scale_blocks(structure, integrated, variables)
        return [collapsed_block(structure, integrated, variables, by_gradient=False)]

    def _emit(self, block: Any) -> Update:
        if isinstance(block, VolatilitiesBlock):
            return update_volatilities(block, self._moves)
        if isinstance(block, LocalScaleBlock):
            return update_local_scales(block, self._moves)
        if isinstance(block, EquationsBlock):
            return update_equations(block, self._moves)
        if isinstance(block, RegimeBlock):
            return update_regimes(block, moves=self._moves, reversible=self._tuning.reversible)
        if isinstance(block, ConjugateBlock):
            return update_conjugate(block, moves=self._moves)
        if isinstance(block, SwitchedBlock):
            return update_switched(block, self._moves)
        if isinstance(block, GaussianBlock):
            update = update_gaussian(block, self._tuning, moves=self._moves)
            return replace(update, stats=update.stats | {"accepted": update.stats["parameters_accepted"]})
        audit_samples = new_audit_samples(block.structure)
        on_one = _BESIDE_LOCAL_SCALES if self._integrate else 1
        updates = []
        for k, parameters in enumerate(block.components):
            target, method = Target(block.totals[k]), across_modes(block.totals[k]) if self._moves is None else None
            updates.append(
                move_parameters(
                    target, parameters, self._moves, audit_samples, moves_on_one_scalar=on_one, method=method
                )
            )
        return Update.of_all(updates)

    def _reason(self, block: Any, variable: Variable) -> str:
        if isinstance(block, LocalScaleBlock):
            how = "drawn one at a time" if variable is block.local else f"moved with '{block.local.name}' summed out"
            return f"{how}, with {quoted(block.drawn)} integrated out where its prior is wide"
        if isinstance(block, RegimeBlock):
            return f"Metropolis moves with {quoted(block.drawn)} summed out"
        if isinstance(block, ConjugateBlock):
            return f"Metropolis moves with {quoted(block.drawn)} integrated out"
        if isinstance(block, GaussianBlock) and not self._integrate:
            drawn = (
                f"the {sum(part.size for part in block.coefficients)} Gaussian entries of {quoted(block.coefficients)}"
            )
            return f"Metropolis moves with {drawn} integrated out, which are then drawn exactly"
        if isinstance(block, EquationsBlock):
            held = "integrated out" if block.conjugate else "partially non-centred"
            return f"Metropolis moves with {quoted(block.drawn)} {held}"
        if isinstance(block, GaussianBlock):
            return f"Metropolis moves with {quoted([*block.paths, *block.coefficients])} integrated out{apart(block)}"
        return f"Metropolis moves in the compiled sweep{apart(block)}"
