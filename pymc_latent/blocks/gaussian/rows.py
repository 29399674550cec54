"""Checks that some variables are jointly Gaussian given the rest, and collects the terms of that conditional."""

from collections.abc import Sequence

import numpy as np

from pymc_latent import limits
from pymc_latent._compat import default_transform
from pymc_latent.blocks.block import not_gaussian, require_movable
from pymc_latent.blocks.gaussian.pseudo_observations import PseudoObservations
from pymc_latent.blocks.gaussian.volatility import Volatility, read_volatility
from pymc_latent.blocks.precision.elimination import Elimination, eliminate, observes_several
from pymc_latent.graph.algebra import Nonlinear, TooDense, affine
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Mask
from pymc_latent.kernels.draws.mixture import RESIDUAL
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.reading.model import Structure
from pymc_latent.terms.density import Density, Rows
from pymc_latent.terms.families import family_name
from pymc_latent.terms.term import Declined, Term, Transition, Variable


def transition_of(structure: Structure, variable: Variable) -> Transition | None:
    """Return the transition density of a variable that is a Gaussian Markov path, and None for any other variable."""
    return next((term.transition for term in structure.own_terms(variable) if term.transition), None)


def constraints_of(structure: Structure, variable: Variable) -> Expr | None:
    """Return the linear combinations of a variable that its Gaussian prior fixes at zero, such as a zero sum.

    Returns None if the prior imposes no such constraint. It also returns None unless the variable has PyMC's default
    transform, because a different transform could add constraints of its own.
    """
    transform = structure.model.rvs_to_transforms[variable.rv]
    if variable.transform is None or type(transform) is not type(default_transform(variable.rv)):
        return None
    return next((term.constraints for term in structure.own_terms(variable) if term.rows is not None), None)


def _not_gaussian(structure: Structure, term: Term, variables: Sequence[Variable]) -> Declined:
    if any(term.source is variable.rv for variable in variables):
        return Declined(f"the prior of '{term.name}' is {family_name(term.source)}, not normal")
    return not_gaussian(structure, term)


def not_affine(name: str, part: str, error: Nonlinear) -> Declined:
    """Return an exception which explains that a variable has no Gaussian conditional because of a non-linearity.

    `name` identifies the random variable or potential whose log-density is the obstacle, and `part` says where the
    variable enters it, such as in the mean. `error` is the failure of the test for linearity, and determines the
    wording. The result is a `Declined`, the exception by which a sampler refuses a variable.
    """
    if isinstance(error, TooDense):
        return Declined(f"it enters the {part} of '{name}' too densely: that is over {limits.FILL}")
    if error.op in (ops.EQ, ops.LT, ops.LE, ops.WHEN, ops.FLOOR):
        return Declined(f"it is used as an index or in a comparison in the {part} of '{name}'")
    return Declined(f"it enters the {part} of '{name}' non-linearly")


class GaussianRows:
    """The full conditional of some state paths and coefficients, written as independent Gaussian residuals.

    `rows` holds the residuals, each affine in those variables, with their variances. The paths' own state equations are
    kept apart, in `transitions`. Likelihoods of counts, choices and stochastic volatility are replaced by Gaussian
    pseudo-observations. The constructor raises `Declined` if any log-density term of the variables cannot be written in
    this way.
    """

    def __init__(self, structure: Structure, paths: Sequence[Variable], coefficients: Sequence[Variable]) -> None:
        graph, variables = structure.graph, [*paths, *coefficients]
        self.summing = {v: sums for v in coefficients if (sums := constraints_of(structure, v)) is not None}
        for variable in variables:
            require_movable(structure, [variable], constrained=bool(paths), transforms=variable in self.summing)
        if paths and (bounded := [v.name for v in variables if v.bounded]):
            raise Declined(f"'{bounded[0]}' has bounds, so it cannot be drawn with a path")
        self.leaves, self._bounded = structure.leaves(variables), any(variable.bounded for variable in variables)
        moving = graph.descendants(self.leaves)
        self.terms = structure.touched(moving)
        self.terms += [t for v in variables for t in structure.own_terms(v) if t not in self.terms]
        own = [term for v in paths for term in structure.own_terms(v) if term.transition]
        self._own_rows = [term.rows for term in own if term.rows is not None]
        self.paths = [term.transition for term in own if term.transition]
        self.transitions = [*self.paths]  # given the returns, where there is leverage
        self.volatilities: list[Volatility] = []
        self.pseudo_observations: list[PseudoObservations] = []
        self.frozen = {term.name: term.auxiliary.frozen for term in self.terms if term.auxiliary}
        parts: list[Rows] = []
        priors: list[bool] = []
        for term in self.terms:
            rows = self._rows(structure, term, variables, moving)
            moving = np.pad(moving, (0, len(graph) - moving.size))  # pseudo-observations add leaves to the graph
            volatile, is_prior = moving[rows.variance.ids], any(term.source is v.rv for v in variables)
            if volatile.any() and (term in own or not paths):
                raise Declined(f"it also enters the variance of '{term.name}'")
            self._require_affine(term.name, "mean", rows.residual[~volatile])
            if volatile.any():
                volatility = read_volatility(term.name, rows[volatile], self.leaves, self.transitions)
                self._require_affine(term.name, "log-variance", volatility.rows.residual)
                self.volatilities.append(volatility)
                self.frozen[term.name] = graph.join([volatility.inputs[RESIDUAL], self.frozen.get(term.name, graph(0))])
                parts.append(volatility.rows)
                priors.append(is_prior)
            if term not in own:
                parts.append(rows[~volatile])
                priors.append(is_prior)
        constraints = Rows.of(graph.join(self.summing.values()), graph(0.0))
        self.rows = Rows.join(graph, [*parts, constraints])
        self.in_prior = np.repeat([*priors, True], [len(part) for part in [*parts, constraints]])
        self.is_constraint = np.arange(len(self.rows)) >= len(self.rows) - len(constraints)
        self.require_fixed(self.leaves)

    def _rows(self, structure: Structure, term: Term, variables: Sequence[Variable], moving: Mask) -> Rows:
        if term.rows is not None:
            return term.rows
        if term.link is not None:
            if moving[term.link.others.ids].any():
                raise Declined(f"it enters '{term.name}' other than through its linear predictor")
            self._require_affine(term.name, "linear predictor", term.link.predictor)
            self.pseudo_observations.append(PseudoObservations.of(term, term.link, moving, self.leaves.size))
            return self.pseudo_observations[-1].rows
        owned = any(term.source is variable.rv for variable in variables)
        if not owned or term.bounded is None or moving[term.bounded.parents.ids].any():
            raise _not_gaussian(structure, term, variables)
        return term.bounded.rows

    def _require_affine(self, name: str, part: str, residual: Expr) -> None:
        try:
            affine(residual, self.leaves, whole_matrices=True)
        except Nonlinear as error:
            raise not_affine(name, part, error) from None

    def solve_observations(self) -> Elimination | None:
        """Solve noiseless observations of several series for some of the paths' entries, if that can be done.

        `rows` then includes the state equations, and is in terms of the entries that are left.
        """
        if self.volatilities or self.pseudo_observations or self.summing or not observes_several(self.paths, self.rows):
            return None
        graph = self.leaves.graph
        rows = Rows.join(graph, [*self._own_rows, self.rows])
        if found := eliminate(graph.join(path.value for path in self.paths), rows):
            self.in_prior = np.r_[np.ones(len(rows) - len(self.rows), bool), self.in_prior][found.kept]
            self.rows, self.is_constraint = found.rows, np.zeros(len(found.rows), bool)
        return found

    @property
    def can_be_whitened(self) -> bool:
        """Return whether a block of latent Gaussian variables can be standardised by its approximate posterior.

        The sampler can then work in coordinates that are nearly standard normal. The block must have a count or choice
        likelihood that is approximated by Gaussian pseudo-observations. It must have no deterministic constraints,
        stochastic volatility or bounds, because the standardisation uses a single sparse Cholesky factor.
        """
        singular = any(term.density.rows.deterministic.any() for term in self.terms)
        return bool(self.pseudo_observations) and not (singular or self.volatilities or self._bounded)

    def with_other_terms(self, structure: Structure, leaves: Expr, rows: Mask | slice = slice(None)) -> Density:
        """Return the conditional log-density of some parameters, such as the variances in a Gaussian Gibbs block.

        `leaves` holds the parameters' scalar entries. The result sums the log-density terms that depend on them, from
        two sources. The first is the block's own Gaussian terms, which this object stores as normal residuals with
        their variances. `rows` selects which of those residuals to use, so that the caller can omit any whose
        likelihood a Kalman filter computes. The second source is every other factor of the model's joint density.
        """
        moving = structure.graph.descendants(leaves)
        others = [term.density for term in structure.touched(moving) if term not in self.terms]
        return Density.of(structure.graph, self.rows[rows], *others).touching(moving)

    def leaves_fixed(self, leaves: Expr) -> bool:
        """Return whether the parameters `leaves` can be updated with a data augmentation's auxiliary variables fixed.

        They cannot if they enter a quantity that the augmentation takes as given, such as the degrees of freedom of a
        Student-t that is written with latent scales.
        """
        return not leaves.graph.descendants(leaves)[leaves.graph.join(self.frozen.values()).ids].any()

    def require_fixed(self, leaves: Expr, integrated: Sequence[Term] = ()) -> None:
        """Check that some parameters can be updated while a data augmentation's auxiliary variables are held fixed.

        `leaves` holds the parameters' entries. They must not enter a quantity that the augmentation takes as given,
        such as the degrees of freedom of a Student-t that is written with latent scales. If they do, raise `Declined`,
        which means that this sampler does not apply. `integrated` lists volatility terms whose latent scales are
        integrated out, so that only their residuals must stay fixed.
        """
        moving, names = leaves.graph.descendants(leaves), {term.name for term in integrated}
        residuals = {each.name: each.inputs[RESIDUAL] for each in self.volatilities if each.name in names}
        for name, frozen in (self.frozen | residuals).items():
            if moving[frozen.ids].any():
                raise Declined(f"it enters the part of '{name}' that its auxiliary variables are drawn from")
