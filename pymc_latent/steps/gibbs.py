"""The `Gibbs` step method, which draws from a full conditional that the user writes or that we derive."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_latent._compat import is_random
from pymc_latent.blocks.block import Block
from pymc_latent.blocks.conditionals.conjugate import ConjugateBlock
from pymc_latent.blocks.conditionals.enumeration import Enumerated
from pymc_latent.blocks.conditionals.stated import StatedBlock
from pymc_latent.blocks.conditionals.verification import Verification
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Floats
from pymc_latent.reading.model import Structure, find_model
from pymc_latent.steps.advice import require_free
from pymc_latent.steps.compiled import Refusal, binding_of, quoted
from pymc_latent.steps.integrating import IntegratingStep, enumerated_block
from pymc_latent.sweep.decisions import move_parameters
from pymc_latent.sweep.discrete.enumeration import most_enumerated, update_enumerated
from pymc_latent.sweep.program import Update, new_audit_samples
from pymc_latent.sweep.relaxation import relaxation
from pymc_latent.sweep.targets import Target, move_then_draw
from pymc_latent.sweep.trajectories import Tuning, follow_gradient
from pymc_latent.terms.term import Declined, Variable

_DERIVED = (
    "It derives only beta, gamma and Dirichlet conditionals, and those of discrete parameters. Write any other as a "
    "`.dist()`, in `pml.Gibbs(var, conditional)`, or use `pml.ConjugateNormal` for coefficients and "
    "`pml.ConjugateVariance` for a variance."
)
_STATED = (
    "Correct the conditional: it must be proportional to the variable's prior times every term that depends on it, "
    "on its untransformed scale."
)


class Gibbs(IntegratingStep):
    """Draw a variable from its full conditional, which you write as a PyMC distribution.

    The conditional is checked against the model's own log-density: when the step is made, when the data change, and at
    some of each chain's draws, with the data as they then are. Normal, truncated normal, multivariate normal, gamma,
    inverse-gamma, beta, Dirichlet, Bernoulli and categorical conditionals are drawn in compiled code. Any other is
    drawn through PyMC, from the chain's seed. Beside censored values or a stochastic volatility, normal and gamma draws
    are overrelaxed, as those of `ConjugateNormal` are.

    Parameters
    ----------
    var : variable
        One free variable of the model.
    conditional : distribution, optional
        A `.dist()` with the shape of `var`, on its untransformed scale. Its parameters are expressions in the model's
        other variables and data. An observed variable stands for its data. If it is left out, it is derived: `var`
        must then be a beta, gamma or Dirichlet variable whose likelihoods are all conjugate, or a discrete parameter
        such as a switch point. That is drawn by enumerating its values. If they are many, most sweeps make Metropolis
        moves instead.
    integrate : list of variables, optional
        Gaussian coefficients and paths, or conjugate beta, gamma or Dirichlet variables, to integrate out while a
        discrete parameter is enumerated. They are redrawn afterwards, and still need a step of their own.

    Raises
    ------
    ValueError
        If `conditional` is not the full conditional of `var`. The message says by how much it differs. A mistake
        that shows only where the posterior lies is raised by sampling.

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

    def __init__(
        self, var: Any, conditional: Any = None, model: Any = None, *, integrate: Any = (), rng: Any = None
    ) -> None:
        self._model, self._conditional = find_model(model), conditional
        self._usage = _DERIVED if conditional is None else _STATED
        _require_arguments(self._model, var, conditional)
        super().__init__(var, model, integrate, rng)

    def _read(self, structure: Structure, variables: list[Variable]) -> Sequence[Block]:
        if self._conditional is None and "float" not in variables[0].rv.dtype:
            return [enumerated_block(structure, variables[0], self._integrated(structure))]
        if self._integrate:
            raise Declined("`integrate` is only for a discrete parameter whose conditional is left out")
        if self._conditional is None:
            return [ConjugateBlock(structure, variables)]
        structure.snapshot.include(self._conditional)
        return [StatedBlock(structure, variables[0], self._conditional)]

    def _emit(self, block: StatedBlock | ConjugateBlock | Enumerated) -> Update:
        if isinstance(block, Enumerated):
            return update_enumerated(block)
        audit_samples = new_audit_samples(block.structure)
        actions = block.draw(audit_samples)
        if isinstance(block, StatedBlock):
            verification = Verification(block, actions)
            verification.at_scattered_points()
            if overshoot := relaxation(block, block.variables):
                actions = block.draw(audit_samples, overshoot)
            actions[0].audit = partial(_audit, verification, quoted(block.variables))
        return Update(actions, {})

    def _reason(self, block: StatedBlock | ConjugateBlock | Enumerated, variable: Variable) -> str:
        if isinstance(block, Enumerated):
            return _how_enumerated(block, most_enumerated(binding_of(self).update))
        if isinstance(block, StatedBlock):
            return f"its conditional is {block.conditional.words}"
        (pair,) = block.pairs
        conjugate = (
            f", conjugate to {quoted([*dict.fromkeys(term.source for term in pair.terms)])}" if pair.terms else ""
        )
        return f"its conditional is {pair.conditional.words}{conjugate}"


def _how_enumerated(block: Enumerated, most: int) -> str:
    """Say, for `explain`, how a discrete parameter is drawn. Up to `most` values are enumerated in every sweep."""
    spans = block.moved.upper - block.moved.lower
    count = 1 + State(spans.graph).evaluate(spans).max()
    values = f"its {count:,.0f} values" if spans.known.all() else "the values between its bounds"
    integrated = f", with {quoted(block.drawn)} integrated out" if block.drawn else ""
    if count == np.inf:
        return f"Metropolis moves on the whole numbers{integrated}"
    if count > most:
        return f"Metropolis moves{integrated}, and now and then enumeration of {values}"
    return f"drawn by enumeration of {values}{integrated}"


def _audit(verification: Verification, named: str, values: Floats) -> None:
    """Raise `Refusal` if the full conditional that the user wrote disagrees with the model at the draw `values`."""
    try:
        verification.at_draw(values)
    except Declined as reason:
        where = (
            "This was found at a point that a chain reached, so its draws are not from the posterior. The formula is "
            "wrong there, or loses its digits, as the inverse of an ill-conditioned matrix can. Correct it, or leave "
            "the variable out of `step` and it will be assigned another sampler."
        )
        raise Refusal(f"Gibbs cannot draw {named}: {reason}.\n{where}", reason) from None


def update_conjugate(block: ConjugateBlock, tuning: Tuning | None = None, moves: int | None = None) -> Update:
    """Return a collapsed Gibbs update of a block of conjugate variables and parameters, such as hyperparameters.

    The parameters move first, with the conjugate variables integrated out: by NUTS if `tuning` is given, and otherwise
    by Metropolis. The conjugate variables are then drawn from their full conditionals.
    """
    audit_samples = new_audit_samples(block.structure)
    target = Target(block.marginal, draw=block.draw(audit_samples))
    if tuning:
        return move_then_draw(target, follow_gradient(target, block.moved, block.structure, tuning))
    return move_then_draw(target, move_parameters(target, block.moved, moves, audit_samples))


def _require_arguments(model: Any, var: Any, conditional: Any) -> None:
    """Raise unless `var` is one free variable, and `conditional` a distribution in the variables of the same model."""
    variables = var if isinstance(var, list | tuple) else [var]
    if len(variables) != 1:
        raise ValueError("Gibbs draws one variable. Give each a step of its own, or declare them as one vector.")
    require_free("Gibbs", variables, model, usage="")
    if conditional is None:
        return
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
        raise ValueError(
            f"`conditional` uses '{strangers[0]}', which is a variable of another model. Write it again with this "
            "model's variables."
        )
