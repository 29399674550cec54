"""Exact draws from a full conditional that the user states."""

from collections.abc import Sequence
from typing import Any

from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_latent._compat import is_random
from pymc_latent.blocks.block import Block
from pymc_latent.blocks.conditionals.stated import StatedBlock
from pymc_latent.blocks.conditionals.verification import verify
from pymc_latent.reading.model import Structure, find_model
from pymc_latent.steps.compiled import CompiledStep
from pymc_latent.sweep.program import Update, new_audit_samples
from pymc_latent.terms.term import Variable


class Gibbs(CompiledStep):
    """Draw a variable from its full conditional, which you write as a PyMC distribution.

    The conditional is checked against the model's own log-density, and again when the data change. Data that another
    step keeps setting are checked at their first change only. Normal, truncated normal, multivariate normal, gamma,
    inverse-gamma, beta, Dirichlet, Bernoulli and categorical conditionals are drawn in compiled code. Any other is
    drawn through PyMC, from the chain's seed.

    Parameters
    ----------
    var : variable
        One free variable of the model.
    conditional : distribution
        A `.dist()` with the shape of `var`, on its untransformed scale. Its parameters are expressions in the model's
        other variables and data. An observed variable stands for its data.

    Raises
    ------
    ValueError
        If `conditional` is not the full conditional of `var`. The message says by how much it differs.

    Examples
    --------
    >>> with pm.Model():
    ...     mu, tau = pm.Normal("mu", 0, 10), pm.Gamma("tau", 2, 1)
    ...     pm.Normal("y", mu, tau=tau, observed=y)
    ...     precision = len(y) * tau + 1 / 10**2
    ...     steps = [
    ...         pml.Gibbs(mu, pm.Normal.dist(tau * y.sum() / precision, tau=precision)),
    ...         pml.Gibbs(tau, pm.Gamma.dist(2 + len(y) / 2, 1 + ((y - mu) ** 2).sum() / 2)),
    ...     ]
    ...     idata = pml.sample(step=steps)
    """

    name = "gibbs"

    def __init__(self, var: Any, conditional: Any, model: Any = None, *, rng: Any = None) -> None:
        self._model, self._conditional = find_model(model), conditional
        _require_arguments(self._model, var, conditional)
        super().__init__(var, model, rng=rng)

    def _read(self, structure: Structure, variables: list[Variable]) -> Sequence[Block]:
        structure.snapshot.include(self._conditional)
        return [StatedBlock(structure, variables[0], self._conditional)]

    def _emit(self, block: StatedBlock) -> Update:
        actions = block.draw(new_audit_samples(block.structure))
        verify(block, actions)
        return Update(actions, {})

    def _reason(self, block: StatedBlock, variable: Variable) -> str:
        return f"its conditional is {block.conditional.words}"


def _require_arguments(model: Any, var: Any, conditional: Any) -> None:
    """Raise unless `var` is one free variable, and `conditional` a distribution in the variables of the same model."""
    variables = var if isinstance(var, list | tuple) else [var]
    if len(variables) != 1:
        raise ValueError("Gibbs draws one variable. Give each a step of its own, or declare them as one vector.")
    if not any(variables[0] is free for free in (*model.free_RVs, *model.value_vars)):
        raise ValueError(f"Gibbs draws a free variable of the model, and {variables[0]} is not one.")
    example = "such as `pm.Normal.dist(mean, sd)`"
    if not isinstance(conditional, TensorVariable):
        raise TypeError(f"`conditional` must be a PyMC distribution {example}, not {conditional!r}.")
    if conditional in model.basic_RVs:
        raise ValueError(
            f"`conditional` must be a `.dist()`, {example}, but '{conditional.name}' is a variable of the model. If "
            "you declared it for this step, build the model again without it."
        )
    drawn = [v for v in ancestors([conditional], blockers=model.basic_RVs) if is_random(v) and v not in model.basic_RVs]
    if not drawn:
        raise TypeError(f"`conditional` must be a PyMC distribution {example}, not a plain expression.")
    if strangers := [v.name for v in drawn if v.name and isinstance(v, TensorVariable)]:
        raise ValueError(f"`conditional` uses '{strangers[0]}', which is a variable of another model.")
