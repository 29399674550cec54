"""Exact draws of coefficients, variances and covariance matrices."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_latent import limits
from pymc_latent.blocks.block import Block
from pymc_latent.blocks.covariances import CovarianceBlock
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.effects import coefficient_blocks
from pymc_latent.blocks.gaussian.rows import GaussianRows, transition_of
from pymc_latent.blocks.multivariate.equations import EquationsBlock, as_equations
from pymc_latent.blocks.multivariate.static_factors import StaticFactors, find_static_factors
from pymc_latent.blocks.sites import SiteBlock
from pymc_latent.blocks.variances import VarianceBlock
from pymc_latent.graph.actions import Action, draw_gamma, index
from pymc_latent.kernels.draws.elementwise import DrawWishart
from pymc_latent.kernels.draws.weibull_variance import DrawWeibullVariance
from pymc_latent.reading.model import Structure
from pymc_latent.steps.compiled import CompiledStep, each, quoted
from pymc_latent.steps.sites import update_sites
from pymc_latent.sweep.gaussian import update_gaussian
from pymc_latent.sweep.multivariate import update_equations
from pymc_latent.sweep.program import Update
from pymc_latent.sweep.relaxation import relaxation
from pymc_latent.sweep.targets import move_then_draw
from pymc_latent.sweep.volatilities import StaticFactorsTarget
from pymc_latent.terms.term import Declined, Variable


def given_auxiliaries(block: Block) -> str:
    """Return a phrase for `pml.explain` that names the data augmentation used to sample a Gibbs block.

    It names the auxiliary variables and the pseudo-observations under which the block is Gaussian, as in ", given
    auxiliary ...". It is empty if there are none.
    """
    kinds = {auxiliary.words for auxiliary in block.auxiliaries}
    words = f", given auxiliary {' and '.join(sorted(kinds))}" if kinds else ""
    pseudo_observations = block.gaussian.pseudo_observations if isinstance(block, GaussianBlock) else []
    return (
        f"{words}, under a fitted pseudo-observation for {quoted(pseudo_observations)} that is corrected exactly"
        if pseudo_observations
        else words
    )


def jointly(others: Sequence[Variable], variable: Variable) -> str:
    others = [other for other in others if other is not variable]
    return f", jointly with {quoted(others)}" if others else ""


def normal_blocks(structure: Structure, variables: list[Variable]) -> Sequence[Block]:
    """Group variables with Gaussian full conditionals into the Gibbs blocks that `ConjugateNormal` draws.

    The blocks are drawn in turn. Raises `Declined` if a variable's conditional is not of the form that this step needs.
    """
    each(lambda _, variable: GaussianRows(structure, (), [variable]), structure, variables)
    if not limits.JOINT.allows(structure.leaves(variables).size) and (block := as_equations(structure, variables)):
        return [block]
    return coefficient_blocks(structure, variables)


def _confined(structure: Structure, variable: Variable) -> SiteBlock | None:
    """Return a single-site Gibbs block for a normal variable that a `pm.Potential` truncates, or None for any other."""
    if any(term.source in structure.model.potentials for term in structure.dependants(variable)):
        with contextlib.suppress(Declined):
            block = SiteBlock(structure, variable)
            return block if all(sites.exact for sites in block.classes) else None
    return None


def _volatile_factors(block: GaussianBlock) -> StaticFactors | None:
    """Return the block as a table, if it has several static factors at each of many times, under stochastic volatility.

    One series' variance can then fall so far that the factors' precision matrix is singular to working precision. A
    QR decomposition of the table still draws them accurately.
    """
    structure, (component, *others) = block.structure, block.components
    if others or component.lower.size or component.volatilities or component.pseudo_observations:
        return None
    parts, paths = component.parts, structure.leaves(v for v in structure.variables if transition_of(structure, v))
    if not (paths.size and structure.graph.descendants(paths)[parts.rows.variance.ids].any()):
        return None
    factors = find_static_factors(parts, np.zeros(len(parts.rows), np.int64))
    if factors is None:
        return None
    k, n = factors.leaves.shape
    return factors if k > 1 and n > factors.design.shape[0] else None  # regressions have more rows than equations


class ConjugateNormal(CompiledStep):
    """Draw coefficients from their exact normal conditional, jointly where they are jointly Gaussian.

    Each needs a normal, Student-t, Laplace, flat, uniform or truncated normal prior, and must enter only the
    means of Gaussian, Student-t, Laplace, censored or probit terms, or the predictors of counts and choices, linearly.
    A variable that a `pm.Potential` confines to an interval is drawn on its own, an entry at a time.
    """

    name = "conjugate_normal"
    _usage = (
        "It takes coefficients with normal, flat, uniform or truncated normal priors that enter means linearly. Under "
        "another prior or a Potential, use `pml.SingleSite`; for the rest, `pml.CompiledMetropolis`. For the means of "
        "a `pm.NormalMixture`, declare its indicators as a `pm.Categorical`."
    )

    def _read(self, structure: Structure, variables: list[Variable]) -> Sequence[Block]:
        confined = {v: block for v in variables if (block := _confined(structure, v))}
        others = [variable for variable in variables if variable not in confined]
        return [*(normal_blocks(structure, others) if others else ()), *confined.values()]

    def _emit(self, block: GaussianBlock | EquationsBlock | SiteBlock) -> Update:
        if isinstance(block, SiteBlock):
            return update_sites(block)
        if isinstance(block, EquationsBlock):
            return update_equations(block)
        factors = _volatile_factors(block)
        return move_then_draw(StaticFactorsTarget(factors)) if factors else update_gaussian(block, self._tuning)

    def _reason(self, block: GaussianBlock | EquationsBlock | SiteBlock, variable: Variable) -> str:
        family = "truncated normal" if variable.bounded or isinstance(block, SiteBlock) else "normal"
        if isinstance(block, EquationsBlock):
            family = "matrix normal" if block.conjugate else f"normal in each of {block.shape[0]} equations"
        return f"its conditional is {family}{jointly(block.variables, variable)}{given_auxiliaries(block)}"


class ConjugateVariance(CompiledStep):
    """Draw variances and precisions from their exact conditionals, one after another.

    A variance may have an inverse-gamma or a Weibull prior, and a precision a gamma prior. Flat and 1/x priors suit
    either. A Weibull with the shape 1/2, the default in `models.structural`, makes the standard deviation exponential.

    Apart from its own prior, each variable may enter the model only as a factor in the variances (or squared scales) of
    normal, Student-t, Laplace or censored normal distributions.
    """

    name = "conjugate_variance"
    _usage = (
        "Put the prior on the variance, as `s2 = pm.InverseGamma(...)` or `pml.LogFlat(...)` with `sigma=s2**0.5`, or "
        "on the precision, as `tau=pm.Gamma(...)`. To keep another prior, use `pml.CompiledMetropolis`. A matrix goes "
        "to `pml.ConjugateCovariance`."
    )

    def _read(self, structure: Structure, variables: list[Variable]) -> Sequence[Block]:
        return each(VarianceBlock, structure, variables)

    def _emit(self, block: VarianceBlock) -> Update:
        if block.weibull:
            (power, scale), x = block.weibull, block.leaves
            frame = DrawWeibullVariance(
                leaves=index(x),
                shape=index(block.shape),
                rate=index(block.rate),
                scale=index(scale),
                power=index(power),
            )
            return Update([Action([frame], x.graph.join([block.shape, block.rate, scale, power]), x)], {})
        overshoot = relaxation(block, block.variables)
        return Update([draw_gamma(block.leaves, block.shape, block.rate, block.inverse, overshoot)], {})

    def _reason(self, block: VarianceBlock, variable: Variable) -> str:
        family = (
            "inverse-gamma times its Weibull prior" if block.weibull else "inverse-gamma" if block.inverse else "gamma"
        )
        return f"its conditional is {family}{given_auxiliaries(block)}"


class ConjugateCovariance(CompiledStep):
    """Draw inverse-Wishart covariances and Wishart precisions from their exact conditionals."""

    name = "conjugate_covariance"
    _usage = (
        "It takes a `pml.InverseWishart` that is a covariance, or a `pml.Wishart` that is a precision, given as `tau=` "
        "or through `pt.linalg.inv`. To keep another prior, use `pml.CompiledNUTS`."
    )

    def _read(self, structure: Structure, variables: list[Variable]) -> Sequence[Block]:
        return each(CovarianceBlock, structure, variables)

    def _emit(self, block: CovarianceBlock) -> Update:
        leaves, scatter = block.leaves, block.scatter
        frame = DrawWishart(leaves=index(leaves), nu=int(block.nu.ids), scatter=index(scatter), inverse=block.inverse)
        return Update([Action([frame], leaves.graph.join([block.nu, scatter]), leaves)], {})

    def _reason(self, block: Any, variable: Variable) -> str:
        return f"its conditional is {'inverse-Wishart' if block.inverse else 'Wishart'}{given_auxiliaries(block)}"
