"""The stages of step assignment that give exact Gibbs draws to variables with a standard full conditional.

A stage returns the blocks that it found, so that later stages can update their parameters with them integrated out.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pymc_latent import limits
from pymc_latent.blocks.block import Block
from pymc_latent.blocks.conditionals.conjugate import PRIORS, ConjugateBlock
from pymc_latent.blocks.conditionals.likelihoods import LIKELIHOODS
from pymc_latent.blocks.covariances import CovarianceBlock
from pymc_latent.blocks.gaussian import effects, grouping
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.rows import transition_of
from pymc_latent.blocks.indicators import IndicatorBlock, RegimeBlock
from pymc_latent.blocks.missing import MissingBlock
from pymc_latent.blocks.multivariate.drifting import find_drifting, is_in_several_series
from pymc_latent.blocks.multivariate.equations import find_equations
from pymc_latent.blocks.variances import VarianceBlock
from pymc_latent.graph.errors import Unsampleable
from pymc_latent.reading.model import Structure
from pymc_latent.reading.variables import is_covariance
from pymc_latent.sampling.planning.planner import Move, Planner
from pymc_latent.sampling.planning.ties import is_imputed, is_loosely_tied, scales_of
from pymc_latent.steps.compiled import each
from pymc_latent.steps.conjugate import ConjugateCovariance, ConjugateNormal, ConjugateVariance
from pymc_latent.steps.discrete import DiscreteFFBS
from pymc_latent.steps.ffbs import FFBS
from pymc_latent.steps.gibbs import Gibbs
from pymc_latent.steps.sites import KSCIndicators, MissingValues, TobitAugmentation, censored_block
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.term import Declined, Variable

_INDICATORS = (Family.CATEGORICAL, Family.BERNOULLI)


def paths(planner: Planner) -> list[Block]:
    """Assign `FFBS` steps to the model's Gaussian state paths, and return their blocks.

    Paths that enter a common log-density term are drawn in one block, together with the regression coefficients that
    are jointly Gaussian with them. The drifting coefficients of correlated equations are drawn by equation instead, and
    are not among the blocks returned, since their step has their parameters too.
    """
    structure, alone, drawn = planner.structure, [], []
    _drifting_coefficients(planner)
    candidates = [variable for variable in planner.free if transition_of(structure, variable)]
    for path in candidates:
        try:
            alone.append(GaussianBlock(structure, [path]))
        except Declined as reason:
            planner.decline(FFBS, [path], reason)
    for merged in grouping.merge_paths(structure, alone, planner.notes):
        others = [v for v in planner.free if v not in candidates and v not in planner.by_series]
        planner.by_equation |= _of_equations(structure, others) if merged.elimination else set()
        block = grouping.add_coefficients(merged, [v for v in others if v not in planner.by_equation], planner.notes)
        drawn += planner.add(FFBS, block.variables, [block])
    return drawn


def _of_equations(structure: Structure, variables: list[Variable]) -> set[Variable]:
    """Return the coefficients of correlated equations among `variables`, such as those of a VAR of latent series.

    If the data fix most of the series, an intercept depends far more on its equation's slopes than on what is left.
    """
    normal = [variable for variable in variables if grouping.may_be_coefficient(structure, variable)]
    blocks = (find_equations(structure, matrix, [v for v in normal if v is not matrix]) for matrix in normal)
    return {variable for block in blocks if block for variable in block.drawn}


def _drifting_coefficients(planner: Planner) -> None:
    """Assign `FFBS` to the paths of each system of time-varying regressions, with the parameters of their drift."""
    structure = planner.structure
    in_means = [v for v in planner.free if is_in_several_series(structure, v) and is_gaussian(structure, v)]
    for group in grouping.related_groups(structure, in_means):
        others = [variable for variable in planner.movable if not transition_of(structure, variable)]
        if block := find_drifting(structure, group, others):
            planner.add(FFBS, block.variables, [block])


def discrete_states(planner: Planner) -> list[Block]:
    """Assign forward filtering and backward sampling (`DiscreteFFBS`) to each discrete Markov chain in the model.

    Return a Gibbs block for each discrete variable that could later be summed out while its parameters are updated.
    These variables are the Markov chains and any vectors of mixture indicators. The indicators are not assigned a step
    here, but in a later stage.
    """
    structure, blocks = planner.structure, []
    for variable in planner.free:
        if family(variable.rv) is Family.MARKOV_CHAIN:
            blocks += planner.attempt(DiscreteFFBS, [variable], RegimeBlock, structure, variable)
            if variable in planner.unassigned:
                why = planner.declined[variable]
                raise Unsampleable(f"No step of PyMC's suits the Markov chain '{variable.name}', and it is {why}.")
        elif _labels_observations(structure, variable):
            with contextlib.suppress(Declined):
                blocks.append(RegimeBlock(structure, variable))
    return blocks


def _labels_observations(structure: Structure, variable: Variable) -> bool:
    """Decide whether a variable is a vector of indicators that enters the likelihood, as a mixture's labels do."""
    is_observed = not {term.source for term in structure.dependants(variable)}.isdisjoint(structure.model.observed_RVs)
    return _is_indicator(structure, variable) and variable.size > 1 and is_observed


def coefficients(planner: Planner) -> list[Block]:
    """Assign `ConjugateNormal` to the variables that are Gaussian given the rest, and return their blocks.

    Variables that are jointly Gaussian are drawn in one block.
    """
    structure, gaussian, blocks = planner.structure, [], []
    for variable in planner.free:
        if (reason := grouping.why_not_gaussian(structure, variable)) is None:
            gaussian.append(variable)
        elif variable not in planner.declined:
            planner.decline(ConjugateNormal, [variable], reason)
    groups = grouping.related_groups(structure, gaussian)
    for group in [part for whole in groups for part in _apart_from_few_gaps(structure, whole)]:
        first, *multipliers = effects.joint_sets(structure, group)
        blocks += _draw_together(planner, first)
        for joint in multipliers:
            # A multiplier that is short or bounded is a scale of the first set, and will move with that integrated out.
            scales = [v for v in joint if v.bounded or limits.PARAMETERS.allows(structure.leaves(joint).size)]
            planner.decline(ConjugateNormal, scales, "given what it multiplies, it would mix slowly")
            if drawn := [variable for variable in joint if variable not in scales]:
                blocks += _draw_together(planner, drawn)
    return blocks


def _apart_from_few_gaps(structure: Structure, group: list[Variable]) -> list[list[Variable]]:
    """Split Gaussian variables into the gaps in regressors and the coefficients, if those mix well given the gaps."""
    gaps = [variable for variable in group if is_imputed(structure, variable)]
    others = [variable for variable in group if variable not in gaps]
    if not (gaps and others) or len(effects.joint_sets(structure, group)) == 1:
        return [group]
    block = grouping.attempt(structure, (), gaps)
    return [gaps, others] if block and all(is_loosely_tied(block, variable) for variable in others) else [group]


def _draw_together(planner: Planner, variables: list[Variable]) -> list[Block]:
    def prove() -> list[GaussianBlock]:
        blocks = effects.blocks_of(planner.structure, variables)
        if planner.compiled_nuts and _is_small_glm(planner, blocks[0]):
            raise Declined(f"NUTS is faster for counts and choices, within {limits.REGRESSION}")
        return blocks

    blocks = planner.attempt(ConjugateNormal, variables, prove)
    if len(blocks) > 1:
        planner.notes |= dict.fromkeys(variables, f"crossed effects are drawn in turn, by {limits.FACTORISING}")
    return blocks


def _is_small_glm(planner: Planner, block: GaussianBlock) -> bool:
    """Decide whether a block is a small GLM for counts or choices, which is better left to NUTS.

    It must have few coefficients, and no unknown parameter that enters their prior or multiplies them. NUTS with a
    dense mass matrix then does as well as a sampler built on a Gaussian approximation.
    """
    small = bool(block.gaussian.pseudo_observations) and limits.REGRESSION.allows(block.gaussian.leaves.size)
    return small and not scales_of(block, [variable for variable in planner.free if variable not in block.variables])


def _looks_censored(structure: Structure, variable: Variable) -> bool:
    """Return whether a free variable appears to hold the latent values of censored observations, as in a tobit model.

    It must be normal or truncated normal, with a mean or variance that depends on other variables. It must also have
    bounds, or enter a `pm.Potential`, which may impose them.
    """
    if family(variable.rv) not in (Family.NORMAL, Family.TRUNCATED_NORMAL):
        return False
    if not variable.bounded and not any(t.source in structure.model.potentials for t in structure.dependants(variable)):
        return False
    others = structure.leaves(v for v in structure.variables if v is not variable)
    return structure.own_terms(variable)[0] in structure.touched(structure.graph.descendants(others))


def _looks_like_a_variance(structure: Structure, variable: Variable) -> bool:
    """Screen a variable as a possible conjugate variance or precision, before the full analysis is tried.

    It must have a lower bound of zero, and a prior that is not normal, half-normal, truncated normal or uniform.
    """
    gaussian = (Family.NORMAL, Family.HALF_NORMAL, Family.TRUNCATED_NORMAL, Family.UNIFORM)
    return bool((variable.lower.value == 0).all()) and family(variable.rv) not in gaussian


def _is_indicator(structure: Structure, variable: Variable) -> bool:
    return family(variable.rv) in _INDICATORS


def _may_be_conjugate(structure: Structure, variable: Variable) -> bool:
    """Return whether a variable's prior, and a likelihood that it enters, are of families in the conjugacy table."""
    if family(variable.rv) not in PRIORS:
        return False
    terms = [t for t in structure.dependants(variable) if t.source is not variable.rv]
    plain = [t for t in terms if t.source not in structure.model.potentials and not t.rows]
    return any(term.switching or family(structure.reader(term.source).dist) in LIKELIHOODS for term in plain)


def conjugate_pairs(planner: Planner) -> list[Block]:
    """Assign `Gibbs` to beta, gamma and Dirichlet variables with conjugate likelihoods, and return their blocks.

    If two such variables depend on each other, only the larger is assigned or, in a tie, the later in the model. The
    other can then be updated with the first integrated out, or be assigned by a later call.
    """
    structure = planner.structure
    blocks: list[Any] = []
    for variable in sorted(planner.free, key=lambda v: v.size)[::-1]:
        if _may_be_conjugate(structure, variable) and not any(scales_of(block, [variable]) for block in blocks):
            blocks += planner.attempt(Gibbs, [variable], PAIRS.block, structure, variable)
    return blocks


@dataclass(frozen=True)
class Conditional:
    """A family of full conditionals that can be drawn exactly, such as the inverse-gamma, and how to recognise it.

    `move` is the step class that draws from it. `block` derives a variable's conditional, or raises `Declined` if it is
    not in the family. `may_suit` is a quick test of whether that is worth trying.
    """

    move: Move
    block: Callable[[Structure, Variable], Block]
    may_suit: Callable[[Structure, Variable], bool]

    def assign(self, planner: Planner) -> None:
        """Assign this conjugate Gibbs update, such as the inverse-gamma draw, to the variables that it can sample.

        Those are the variables that have no step method yet, and whose full conditional belongs to the family of
        distributions that the update draws from.
        """
        for variable in planner.free:
            if self.may_suit(planner.structure, variable):
                planner.attempt(self.move, [variable], self.block, planner.structure, variable)

    def suits(self, structure: Structure, variable: Variable) -> bool:
        """Decide whether this conjugate Gibbs update, such as the inverse-gamma draw, applies to `variable`.

        It applies if the variable's full conditional belongs to the family of distributions that the update draws from.
        """
        try:
            return self.may_suit(structure, variable) and bool(self.block(structure, variable))
        except Declined:
            return False


CENSORED = Conditional(TobitAugmentation, censored_block, _looks_censored)
CONJUGATE = (
    Conditional(ConjugateVariance, VarianceBlock, _looks_like_a_variance),
    Conditional(ConjugateCovariance, CovarianceBlock, lambda _, variable: is_covariance(variable)),
    Conditional(KSCIndicators, IndicatorBlock, _is_indicator),
)
PAIRS = Conditional(Gibbs, lambda structure, variable: ConjugateBlock(structure, [variable]), _may_be_conjugate)


def is_gaussian(structure: Structure, variable: Variable) -> bool:
    """Decide whether a variable is Gaussian given all the others."""
    return grouping.why_not_gaussian(structure, variable) is None


def has_exact_draw(structure: Structure, variable: Variable) -> bool:
    """Decide whether a variable can be drawn exactly given all the others."""
    kinds = (CENSORED, *CONJUGATE, PAIRS)
    return is_gaussian(structure, variable) or any(kind.suits(structure, variable) for kind in kinds)


def missing_values(planner: Planner) -> None:
    """Assign the step `MissingValues` to impute any missing data, unless PyMC's samplers take the whole model."""
    missing = [variable for variable in planner.unassigned if variable in planner.structure.missing]
    if missing and (planner.assignments or planner.given or not planner.free):
        planner.attempt(MissingValues, missing, each, MissingBlock, planner.structure, missing)
