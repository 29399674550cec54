"""Exact draws of Markov paths."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_latent.blocks.block import Block
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.grouping import add_coefficients
from pymc_latent.blocks.multivariate.drifting import DriftingBlock, find_drifting
from pymc_latent.data.arguments import plain
from pymc_latent.kernels.draws.log_chi_square import MIXTURES
from pymc_latent.kernels.draws.mixture import RESIDUAL
from pymc_latent.reading.model import Structure
from pymc_latent.steps.compiled import CompiledStep, quoted
from pymc_latent.steps.conjugate import given_auxiliaries, jointly
from pymc_latent.steps.integrating import paths_and_others
from pymc_latent.steps.metropolis import apart, checked_moves
from pymc_latent.sweep.drifting import update_drifting
from pymc_latent.sweep.gaussian import default_mixture, update_gaussian, whitens_volatility
from pymc_latent.sweep.program import Update
from pymc_latent.terms.term import Declined, Variable

_METHODS = (None, "ffbs", "durbin-koopman")


class FFBS(CompiledStep):
    """Draw whole Gaussian state paths at once, by forward filtering and backward sampling or a simulation smoother.

    A path is a `pm.AR`, `pm.GaussianRandomWalk`, `pm.MvGaussianRandomWalk` or `StatePath`. The paths among `vars` are
    drawn jointly, together with the coefficients among `vars` that are jointly Gaussian with them. Any other variable
    in `vars` is a parameter, and first takes Metropolis moves with the paths and coefficients integrated out.

    The drifting coefficients of regressions with correlated errors, as in a time-varying VAR, are filtered one equation
    at a time, if each parameter in `vars` has its entries in single equations, as the steps' standard deviations do.
    The parameters of plain random walks then move by NUTS, unless `method` or `moves` is given.

    A path may be a log-variance. It is then proposed through a normal mixture, and a Metropolis-Hastings correction
    makes the draw exact. The stat `accepted` tells whether that correction kept the move, and `parameters_accepted` is
    the share of the parameters' Metropolis moves that were kept. Unless `moves` is given, the parameters of a
    first-order log-variance move on the exact density, with the path held in whitened coordinates. They may then
    include the degrees of freedom of Student-t returns.

    Parameters
    ----------
    method : {"ffbs", "durbin-koopman"}, optional
        Backward sampling, or the simulation smoother. By default the faster one: backward sampling for a single
        state, and the smoother for more.
    mixture : {7, 10, 24}, optional
        The components of the mixture: Kim, Shephard and Chib's, Omori and others', or a closer fit. By default ten, or
        24 for more than 3,000 observations.
    moves : int, optional
        Metropolis moves in each sweep; by default one for each scalar parameter, and at least four if there are
        several. Where the Kalman filter can evaluate seven proposals at once, the default is as many such batches
        as tuning finds useful.
    """

    name = "ffbs"
    _usage = (
        "It takes a latent `pm.AR`, `pm.GaussianRandomWalk` or `pml.StatePath`, or the normal shocks of a `cumsum`, "
        "that enters means linearly or is a log-variance. The coefficients of an observed series go to "
        "`pml.ConjugateNormal`, regimes to `pml.DiscreteFFBS`, and a path that enters otherwise to `pml.SingleSite`."
    )
    _stats = ("accepted", "parameters_accepted")

    def __init__(
        self,
        vars: Any,
        model: Any = None,
        *,
        method: str | None = None,
        mixture: int | None = None,
        moves: int | None = None,
        rng: Any = None,
    ) -> None:
        if method not in _METHODS:
            raise ValueError(
                f"`method` must be 'ffbs' or 'durbin-koopman', not {method!r}. To draw one state at a time, "
                "use `SingleSite`."
            )
        if mixture is not None and mixture not in MIXTURES:
            raise ValueError(f"`mixture` must be 7, 10 or 24, not {mixture!r}.")
        self._options = (method, plain(mixture), checked_moves(moves))
        super().__init__(vars, model, rng=rng)

    def _read(self, structure: Structure, variables: list[Variable]) -> Sequence[Block]:
        drifting = find_drifting(structure, *paths_and_others(structure, variables))
        if drifting and drifting.parameters and {*drifting.variables} == {*variables}:
            return [drifting]
        return [_read_block(structure, variables)]

    def _emit(self, block: GaussianBlock | DriftingBlock) -> Update:
        if isinstance(block, DriftingBlock):
            return update_drifting(block, self._tuning, self._options[0], self._options[2])
        _warn_of_zeros(block)
        return update_gaussian(block, self._tuning, *self._options)

    def _reason(self, block: GaussianBlock | DriftingBlock, variable: Variable) -> str:
        drawn = [*block.paths, *block.coefficients]
        if isinstance(block, DriftingBlock):
            by_nuts = all(block.walks) and self._options[0] is None and self._options[2] is None
            moved = f"{'NUTS' if by_nuts else 'Metropolis moves'} with {quoted(drawn)} integrated out"
            kind = moved if variable in block.parameters else "a drifting coefficient" + jointly(drawn, variable)
            return f"{kind}, in each of {len(block.components)} equations given the others"
        if variable in block.parameters and whitens_volatility(block, self._tuning, self._options[2]):
            return f"Metropolis moves with {quoted(drawn)} held in whitened coordinates{apart(block)}"
        if variable in block.parameters:
            return f"Metropolis moves with {quoted(drawn)} integrated out{apart(block)}"
        kind = "a Gaussian path" if variable in block.paths else "a Gaussian coefficient"
        names = quoted(block.gaussian.volatilities)
        size = self._options[1] or max(map(default_mixture, block.components))
        mixture = f"; proposed through a mixture of {size} for the log-variance of {names}, and corrected exactly"
        return kind + jointly(drawn, variable) + apart(block) + given_auxiliaries(block) + (mixture if names else "")


def _read_block(structure: Structure, variables: list[Variable]) -> GaussianBlock:
    paths, others = paths_and_others(structure, variables)
    if not paths:
        raise Declined("it is not an AR, a random walk or a StatePath")
    block = add_coefficients(GaussianBlock(structure, paths), others, {})
    parameters = [variable for variable in variables if variable not in block.variables]
    return GaussianBlock(structure, paths, block.coefficients, parameters) if parameters else block


def _warn_of_zeros(block: GaussianBlock) -> None:
    for volatility in block.gaussian.volatilities:
        if (zeros := np.flatnonzero(volatility.inputs[RESIDUAL].value == 0)).size:
            listed = ", ".join(map(str, zeros[:5])) + (", ..." if zeros.size > 5 else "")
            warnings.warn(
                f"'{volatility.name}' has {zeros.size} exact zeros, at positions {listed}. Their likelihood grows "
                "without bound as the variance falls, which can make the posterior improper. Subtract the mean, "
                "mark them as missing, or use `pml.models.stochastic_volatility`, which treats them as rounded.",
                UserWarning,
                stacklevel=2,
            )
