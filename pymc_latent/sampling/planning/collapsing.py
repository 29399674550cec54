"""Decides which parameters are updated with a latent block integrated out, and whether by Metropolis or NUTS.

A parameter can hardly move given a latent block that determines it closely. A scale of centred effects sticks when the
data are weak, and a scale of non-centred effects when they are strong. So for every kind of block:

1. The candidates are the variables that enter the block's density, except long vectors that can be drawn exactly.
2. If the candidates that depend strongly on the block are too many for Metropolis moves, all the candidates move by
   NUTS. So do the parameters of a discrete latent variable, for which the gradient is cheap. But local scales, with
   one entry for each coefficient, are drawn one at a time, and most change points do without NUTS.
3. Otherwise the candidates take Metropolis moves, up to a limit on their number, the most strongly dependent first.

A block that the user gave a step is never integrated out, unless a deterministic constraint leaves no other way.
"""

import contextlib
from collections.abc import Sequence
from functools import partial

import numpy as np

from pymc_latent import limits
from pymc_latent.blocks.block import Block
from pymc_latent.blocks.change_points import order_of
from pymc_latent.blocks.conditionals.conjugate import ConjugateBlock
from pymc_latent.blocks.gaussian import grouping
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.switched import SwitchedBlock
from pymc_latent.blocks.indicators import RegimeBlock
from pymc_latent.blocks.multivariate.equations import EquationsBlock
from pymc_latent.blocks.multivariate.volatilities import VolatilitiesBlock, is_held_by, parameters_of
from pymc_latent.blocks.shrinkage.local_scales import local_scale_blocks
from pymc_latent.blocks.shrinkage.selection import SelectionBlock
from pymc_latent.graph.evaluate import python_calls
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.reading.variables import is_covariance
from pymc_latent.sampling.planning.exact import has_exact_draw, is_gaussian
from pymc_latent.sampling.planning.planner import Move, Planner
from pymc_latent.sampling.planning.ties import Latent, Tie, entering, is_loosely_tied, priors_of, scales_of, ties_to
from pymc_latent.steps.compiled import quoted
from pymc_latent.steps.conjugate import ConjugateCovariance, ConjugateVariance
from pymc_latent.steps.discrete import SpikeAndSlab
from pymc_latent.steps.ffbs import FFBS
from pymc_latent.steps.integrating import collapsed_block
from pymc_latent.steps.metropolis import CompiledMetropolis
from pymc_latent.steps.nuts import CompiledNUTS
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.term import Declined, Variable

_MOST_SCALES = 3  # for each entry of a block; with more, the block gains too little by being integrated out for NUTS


def collapse(planner: Planner, blocks: Sequence[Block]) -> None:
    """Assign collapsed Gibbs updates, which sample parameters with a block of latent variables integrated out.

    The latent blocks in `blocks`, such as state paths, are considered in turn. Independent blocks that share a scale
    are integrated out together. Otherwise a parameter moves with the first block of which it is a scale, or else with
    the first whose density it enters. The scale of several blocks of coefficients moves with each of them.
    """
    latent = [b for b in blocks if isinstance(b, Latent)]
    free = planner.movable
    scales = {block: scales_of(block, free) for block in latent}
    reserved = {variable for own in scales.values() for variable in own}
    for block in _joined_by_scales(scales):
        has_paths = isinstance(block, GaussianBlock) and block.paths
        policy, others = _Policy(planner, block, free), {*planner.movable} - reserved
        ties = ties_to(block, [*(planner.movable if has_paths else free), *policy.with_another_step()])
        policy.apply({variable: tie for variable, tie in ties.items() if tie <= Tie.SCALE or variable in others})


def _joined_by_scales(scales: dict[Latent, list[Variable]]) -> list[Latent]:
    """Return the blocks of latent variables, after merging independent Gaussian or conjugate ones that share a scale.

    `scales` maps each block to its scale parameters. A shared scale mixes slowly if it is conditioned on any one of the
    blocks, and integrating them all out costs only the sum of their costs.
    """
    groups: list[list[Latent]] = []
    for block, own in scales.items():
        tied = [group for group in groups if any(not {*own}.isdisjoint(scales[other]) for other in group)]
        groups = [*(group for group in groups if group not in tied), [*(b for group in tied for b in group), block]]
    joined: dict[Latent, Latent] = {}
    for group in groups:
        if len(pairs := [b for b in group if isinstance(b, ConjugateBlock)]) > 1:
            drawn = [v for v in pairs[0].structure.variables if any(v in block.drawn for block in pairs)]
            with contextlib.suppress(Declined):
                joined |= dict.fromkeys(pairs, ConjugateBlock(pairs[0].structure, drawn))
        exact = [b for b in group if isinstance(b, GaussianBlock) and not b.gaussian.volatilities]
        exact = [block for block in exact if not block.gaussian.pseudo_observations]
        terms = [term for block in exact for term in block.gaussian.terms]
        if len(exact) > 1 and len({*terms}) == len(terms):
            paths, coefficients = [v for b in exact for v in b.paths], [v for b in exact for v in b.coefficients]
            if joint := grouping.attempt(exact[0].structure, paths, coefficients):
                joined |= dict.fromkeys(exact, joint)
    return list(dict.fromkeys(joined.get(block, block) for block in scales))


def collapse_switches(planner: Planner) -> None:
    """Assign updates that sample discrete variables with the Gaussian variables that they govern integrated out.

    The discrete variables are the inclusion indicators of a spike-and-slab prior, and the regimes of a Markov-switching
    state path.
    """
    structure = planner.structure
    discrete = [v for v in structure.variables if v not in planner.given and v not in structure.missing]
    discrete = [v for v in discrete if family(v.rv) in (Family.BERNOULLI, Family.MARKOV_CHAIN)]
    for block in planner.gaussian_blocks:
        for switch in entering([block.nodes], discrete):
            arguments = (structure, switch, block.paths, block.coefficients)
            is_chain = family(switch.rv) is Family.MARKOV_CHAIN
            if switch in planner.unassigned:
                planner.attempt(SpikeAndSlab, [switch], SelectionBlock, *arguments)
            elif block.paths and is_chain and planner.attempt(CompiledMetropolis, [switch], SwitchedBlock, *arguments):
                planner.notes[switch] = f"it also moves with '{block.paths[0].name}' integrated out"


def collapse_for_volatilities(planner: Planner) -> None:
    """Add moves of log-variance paths and their parameters, with the Gaussian variables that they scale integrated out.

    This is done if those variables have about one entry for each time, as a trend or a factor has. Conditioning on
    fewer, such as a regression's coefficients, hardly slows the mixing of the log-variance.
    """
    structure, blocks = planner.structure, planner.gaussian_blocks
    moved = {v for block in planner.given_blocks if isinstance(block, VolatilitiesBlock) for v in block.variables}
    paths = [path for block in blocks if block.gaussian.volatilities for path in block.paths if path not in moved]
    for block in (block for block in blocks if not block.gaussian.volatilities):
        if scales := [path for path in paths if is_held_by(path, block)]:
            free = [v for v in structure.variables if v not in planner.given and v not in structure.missing]
            movable = _Policy(planner, block, free).can_move
            parameters, coefficients = ([*filter(movable, some)] for some in parameters_of(scales, block, free))
            prove = partial(VolatilitiesBlock, structure, block.paths, block.coefficients)
            for variables in ([*scales, *parameters, *coefficients], [*scales, *parameters]):
                if planner.attempt(CompiledMetropolis, variables, prove, variables):
                    note = f"it also moves with {quoted(block.drawn)} integrated out"
                    planner.notes |= {v: "; ".join(filter(None, [planner.notes.get(v), note])) for v in variables}
                    break


def free_held_parameters(planner: Planner) -> None:
    """Assign Metropolis moves, with a latent path integrated out, to parameters that the path would fix exactly.

    A parameter that enters a state equation with no noise cannot change while the path is held fixed, so plain Gibbs
    sampling would never move it. This function covers the Gaussian paths whose step method the user chose, since the
    automatic assignment does not otherwise integrate those paths out.
    """
    for block in planner.given_blocks:
        if isinstance(block, GaussianBlock) and block.paths:
            held = [variable for variable, tie in ties_to(block, planner.movable).items() if tie is Tie.CONSTRAINT]
            if held:
                _Policy(planner, block, held).assign(CompiledMetropolis, held)


class _Policy:
    """The rules that choose which parameters to sample with one latent block integrated out, and by which sampler.

    `free` are the variables that had no step method when this stage of the assignment began.
    """

    def __init__(self, planner: Planner, block: Latent, free: list[Variable]) -> None:
        self._planner, self._structure, self._block, self._free = planner, planner.structure, block, free
        self._gaussian = block if isinstance(block, GaussianBlock) else None
        self._is_discrete = isinstance(block, RegimeBlock)
        self._has_paths = isinstance(block, GaussianBlock) and bool(block.paths)
        self._has_counts = isinstance(block, GaussianBlock) and bool(block.gaussian.pseudo_observations)
        self._has_volatility = isinstance(block, GaussianBlock) and bool(block.gaussian.volatilities)
        self._terms = block.gaussian.terms if isinstance(block, GaussianBlock) else []
        # A coefficient with bounds cannot be integrated out, so the moves are made given it.
        is_whole = self._has_paths or isinstance(block, RegimeBlock | ConjugateBlock)
        self._integrated = [v for v in block.drawn if is_whole or not v.bounded]
        self._limit = self._metropolis_limit()

    def apply(self, ties: dict[Variable, Tie]) -> None:
        """Choose which parameters to sample with the latent block integrated out, and assign them Metropolis or NUTS.

        `ties` says how each candidate enters the block's density, and so how slowly it would mix given the block.
        """
        ties = {v: tie for v, tie in ties.items() if self._is_candidate(v, tie)}
        if not (self._integrated and ties) or all(is_loosely_tied(self._block, variable) for variable in ties):
            return
        close = [variable for variable, tie in ties.items() if tie < Tie.NOISE]
        if not close and not self._pays_for_noise(list(ties)):
            return
        too_many = not self._fits(close) and not self._fits([v for v in close if not self._has_exact_draw(v)])
        if too_many and self._one_at_a_time(list(ties)):
            return
        if (too_many or self._suits_nuts(list(ties))) and self._by_nuts(list(ties)):
            return
        # If only some scales of a static block moved here, the rest would hold them back: NUTS takes all later.
        if self._has_paths or not too_many:
            self._by_metropolis(ties)

    def assign(self, move: Move, parameters: Sequence[Variable]) -> bool:
        """Assign the step class `move` to `parameters`, with the latent block integrated out.

        Returns False if that step cannot sample them.
        """
        block, variables = self._block, [*self._integrated, *parameters] if move is FFBS else parameters
        if isinstance(block, EquationsBlock):
            return bool(self._planner.attempt(move, variables, block.with_parameters, parameters))
        arguments = (self._structure, self._integrated, parameters, move is CompiledNUTS)
        return bool(self._planner.attempt(move, variables, collapsed_block, *arguments))

    # Step 1: the candidates.

    def with_another_step(self) -> list[Variable]:
        """Return the parameters to update a second time in each sweep, with a block of latent variables integrated out.

        These parameters already have a step method that conditions on the latent variables. Which ones are chosen
        depends on the block.

        For Markov regimes, they are the regime-specific parameters and coefficients of the model's linear Gaussian
        parts. A move must include them to be able to swap the regimes' labels.

        For random effects, they are the variances and covariances in the effects' prior that have conjugate updates,
        except any on which an observed variable depends directly.
        """
        planner, structure, block = self._planner, self._structure, self._block
        if isinstance(block, RegimeBlock):
            beside_paths = [v for other in planner.gaussian_blocks for v in (*other.parameters, *other.coefficients)]
            return [variable for variable in beside_paths if block.regime_axes(variable)]
        if isinstance(block, ConjugateBlock) or structure.leaves(block.drawn).size == 1:
            return []
        conjugate = [entry for entry in planner.assignments if entry.move in (ConjugateVariance, ConjugateCovariance)]
        short = [v for entry in conjugate for v in entry.variables if v.movable and limits.PARAMETERS.allows(v.size)]
        observed = set(structure.model.observed_RVs)
        variances = entering(priors_of(block), short)
        return [v for v in variances if observed.isdisjoint(term.source for term in structure.dependants(v))]

    def _is_candidate(self, variable: Variable, tie: Tie) -> bool:
        if tie is Tie.CONSTRAINT:
            return self._has_paths and not {*self._terms}.isdisjoint(self._structure.constrained[variable])
        if self._has_paths and variable in self._planner.by_series and not self._has_volatility:
            return False
        if self._has_paths and variable in self._planner.by_equation:
            return False
        if limit := self._too_long(variable):
            if tie is Tie.SCALE:
                note = f"drawn given {quoted(self._block.drawn)}, because it has more than {limit.most} entries"
                self._planner.notes[variable] = note
            return False
        return self.can_move(variable)

    def _too_long(self, variable: Variable) -> limits.Limit | None:
        """Check whether a parameter has too many entries to be updated with the latent variables integrated out.

        Return the size limit that the parameter exceeds, or None if it is not too large. The limit is enforced only for
        a parameter that can instead be drawn exactly from its full conditional, given the latent variables. For any
        other parameter the result is None.
        """
        limit = limits.SUMMED_OUT if self._is_discrete else limits.VARIANCES
        if self._has_paths and is_covariance(variable):
            limit = limits.PARAMETERS
        elif self._has_paths and variable.size > limits.LAGS.most and is_gaussian(self._structure, variable):
            limit = limits.LAGS
        return limit if not self._fits([variable], limit) and self._has_exact_draw(variable) else None

    def _has_exact_draw(self, variable: Variable) -> bool:
        """Decide whether a variable has an exact draw, or will get one from a later stage of planning."""
        if self._has_paths or self._is_discrete:
            return has_exact_draw(self._structure, variable)
        return variable not in self._free

    def can_move(self, variable: Variable) -> bool:
        """Return whether a parameter can be updated with this block of latent variables integrated out.

        That is always so for Markov regimes. A Gaussian block may be Gaussian only given augmentation variables, such
        as the latent precisions of Student-t errors, and their priors must then not depend on the parameter. Nor may
        the parts of the log-density that depend on the parameter call Python.
        """
        if isinstance(self._block, RegimeBlock):
            return True
        if isinstance(self._block, ConjugateBlock):
            return not self._calls_python(variable)
        if isinstance(self._block, EquationsBlock) and not self._block.can_move(variable):
            return False
        moving = self._structure.graph.descendants(variable.leaves)
        if any(moving[frozen.ids].any() for frozen in self._block.gaussian.frozen.values()):
            return False
        return not self._calls_python(variable)

    def _calls_python(self, variable: Variable) -> bool:
        moving = self._structure.graph.descendants(variable.leaves)
        density = self._structure.density.touching(moving).nodes
        return bool(python_calls(density[moving[density.ids]]))

    def _pays_for_noise(self, variances: list[Variable]) -> bool:
        """Decide whether to integrate out the latent variables just to update the observation-noise `variances`.

        This is asked when no other parameter would gain from a collapsed update. Two conditions must hold. The latent
        block must be small, or include state paths, or have a count or choice likelihood. And it must be possible to
        integrate out every variable in the block.
        """
        is_small = limits.INTEGRATED.allows(self._structure.leaves(self._integrated).size)
        if not (is_small or self._has_paths or self._has_counts):
            self._planner.notes |= dict.fromkeys(variances, f"moved given the coefficients, by {limits.INTEGRATED}")
            return False
        return self._integrated == self._block.drawn

    # Step 2: local scales, or NUTS.

    def _with_related(self, candidates: list[Variable]) -> list[Variable]:
        """Return `candidates` plus the unassigned variables that share a density term with them (hyperparameters)."""
        structure = self._structure
        others = [v for v in self._planner.movable if v not in structure.constrained and not self._too_long(v)]
        groups = [group for group in grouping.related_groups(structure, others) if not {*group}.isdisjoint(candidates)]
        return [*candidates, *(v for group in groups for v in group if v not in candidates and self.can_move(v))]

    def _one_at_a_time(self, candidates: list[Variable]) -> bool:
        """Try to give `candidates` the sampler for a shrinkage prior's local and global scales, and return success."""
        if not self._gaussian or self._has_paths:
            return False
        moved = self._with_related(candidates)
        arguments = (self._structure, self._integrated, moved)
        return bool(self._planner.attempt(CompiledMetropolis, moved, local_scale_blocks, *arguments))

    def _suits_nuts(self, candidates: list[Variable]) -> bool:
        """Return whether to prefer NUTS to Metropolis even for few parameters, as when discrete states are summed out.

        Change-point models are an exception. A regime may or may not be reached, so the posterior of its parameters
        mixes a narrow and a wide component, and NUTS diverges. They still get NUTS if all regimes share a coefficient,
        since that is correlated with the regime-specific ones.
        """
        block = self._block
        if not isinstance(block, RegimeBlock) or not order_of(block):
            return self._is_discrete
        terms = self._structure.dependants(block.drawn[0])
        means = [*(t.rows.residual for t in terms if t.rows), *(t.link.predictor for t in terms if t.link)]
        return any(not block.regime_axes(variable) for variable in entering(means, candidates))

    def _by_nuts(self, candidates: list[Variable]) -> bool:
        """Try to assign the parameters `candidates` to a NUTS step that integrates out a block of latent variables.

        Return whether the step was assigned. Variables that share log-density terms with the candidates, such as their
        hyperparameters, join the same step.
        """
        planner, structure = self._planner, self._structure
        has_gradient = not (self._has_counts or self._has_volatility or isinstance(self._block, EquationsBlock))
        if not (planner.compiled_nuts and has_gradient):
            return False
        moved = self._with_related(candidates)
        if self._fits(moved) and self._has_walls(moved):
            return False
        is_few = structure.leaves(moved).size <= _MOST_SCALES * structure.leaves(self._integrated).size
        return (is_few or self._is_discrete) and self.assign(CompiledNUTS, moved)

    def _has_walls(self, variables: list[Variable]) -> bool:
        """Return whether a `pm.Potential` may impose a hard constraint on `variables`, such as an ordering.

        NUTS diverges where the density drops abruptly to zero. Any piecewise operation in a potential that depends on
        the variables is taken as a sign of such a constraint.
        """
        structure, graph = self._structure, self._structure.graph
        terms = [t for v in variables for t in structure.dependants(v) if t.source in structure.model.potentials]
        return bool(ops.PIECEWISE[graph.nodes.op[graph.ancestors(graph.join(t.density.nodes for t in terms))]].any())

    # Step 3: Metropolis moves.

    def _metropolis_limit(self) -> limits.Limit:
        """Return the maximum number of scalar parameters in one collapsed Metropolis update.

        In that update, a block of latent variables is integrated out. The limit is higher for blocks where the
        alternative to Metropolis is more costly, such as multivariate states.
        """
        gaussian = self._gaussian
        if gaussian and gaussian.paths:
            several_states = gaussian.elimination or grouping.count_states(gaussian) > 1 or len(gaussian.paths) > 1
            return limits.PARAMETERS_OF_STATES if several_states else limits.PARAMETERS
        return limits.PARAMETERS_OF_DISCRETE if self._is_discrete or self._has_counts else limits.PARAMETERS

    def _fits(self, variables: Sequence[Variable], limit: limits.Limit | None = None) -> bool:
        """Decide whether the variables have few enough scalar entries for a collapsed Metropolis update.

        If the latent block splits into conditionally independent components, the limit applies to each separately.
        """
        limit, leaves = limit or self._limit, self._structure.leaves(variables)
        if limit.allows(leaves.size) or not self._gaussian:
            return limit.allows(leaves.size)
        sizes = np.bincount(self._gaussian.labels(variables)[leaves.ids])
        return limit.allows(sizes.max()) and (self._has_paths or limits.COMPONENTS.allows(int(np.count_nonzero(sizes))))

    def _by_metropolis(self, ties: dict[Variable, Tie]) -> None:
        planner = self._planner
        chosen = list(ties) if self._fits(list(ties)) else self._as_many_as_fit(ties)
        if not chosen:
            return
        if not (
            self._with_degrees_of_freedom(chosen)
            or self.assign(FFBS if self._has_paths else CompiledMetropolis, chosen)
        ):
            return
        if self._has_paths:  # the one step now draws the block too
            collapsed, drawn = planner.assignments.pop(), {*self._integrated}
            entries = (collapsed if {*entry.variables} <= drawn else entry for entry in planner.assignments)
            planner.assignments = list(dict.fromkeys(entries))
        if not self._has_volatility:
            # These moves are made given the auxiliary variables, which hold back the scales of their terms.
            variances = [t.rows.variance for t in self._terms if t.auxiliary and t.rows]
            planner.moved_again += entering(variances, [v for v in chosen if ties[v] is not Tie.CONSTRAINT])

    def _with_degrees_of_freedom(self, chosen: list[Variable]) -> bool:
        """Try to move the degrees of freedom of Student-t returns together with their log-variance's parameters."""
        if not self._has_volatility:
            return False
        frozen = [term.auxiliary.frozen for term in self._terms if term.auxiliary]
        tails = [v for v in entering(frozen, self._planner.movable) if not self._calls_python(v)]
        return bool(tails) and self._fits([*chosen, *tails]) and self.assign(FFBS, [*chosen, *tails])

    def _as_many_as_fit(self, ties: dict[Variable, Tie]) -> list[Variable]:
        """Choose which parameters to update with a latent block integrated out, when they are too many for all.

        `ties` maps each candidate to the way in which it is coupled to the block, with those that would mix most slowly
        given the block first. Parameters that a deterministic constraint ties to the block are always chosen. The
        others are added in order, wherever they fit within the size limit. But if the block splits into independent
        parts, parameters that several parts share are tried last, since they would force those parts into one joint
        Metropolis decision: last of all beside log-variance paths, and otherwise last among equally close ties.
        """
        chosen = [variable for variable, tie in ties.items() if tie is Tie.CONSTRAINT]
        others = [variable for variable in ties if variable not in chosen]
        if (block := self._gaussian) and (apart := grouping.count_components(block)) > 1:
            joins = {variable: grouping.count_components(block, [variable]) < apart for variable in others}
            others.sort(key=lambda variable: (0 if self._has_volatility else ties[variable], joins[variable]))
        for variable in others:
            if self._fits([*chosen, variable]):
                chosen.append(variable)
            else:
                self._planner.notes.setdefault(variable, f"moved given {quoted(self._block.drawn)}, by {self._limit}")
        return chosen
