"""Recognises shrinkage priors such as the horseshoe, in which each entry of a variable scales one coefficient."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pymc_latent import limits
from pymc_latent.blocks.block import Block, require_movable
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.log_conditionals import coefficient_density
from pymc_latent.blocks.gaussian.rows import GaussianRows, transition_of
from pymc_latent.blocks.identities import generic_points
from pymc_latent.blocks.parameters import ParameterBlock, Parameters
from pymc_latent.blocks.precision.normal_equations import NormalEquations, normal_equations
from pymc_latent.graph.algebra import Affine, affine
from pymc_latent.graph.components import owners, sum_by_owner
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.expression.graph import NOBODY, SEVERAL
from pymc_latent.reading.model import Structure
from pymc_latent.terms.density import Rows
from pymc_latent.terms.term import Declined, Variable

_SAME = 1e-11  # the relative difference between two ratios that are equal but for round-off
_DISTINCT = 1e-8  # the least 1 - R² of a regressor on others, at which cross-products keep half their digits
_LEAST_FILL = 0.1  # the share of a precision matrix that is not zero; on a sparser one, NUTS is cheap
_UNLIKE = "its entries do not each scale one coefficient, and nothing else"


def local_scale_blocks(
    structure: Structure, coefficients: Sequence[Variable], parameters: Sequence[Variable]
) -> list[Block]:
    """Return Gibbs blocks that update a shrinkage prior's `parameters` with its `coefficients` integrated out.

    Each parameter that has too many entries for a joint Metropolis update must be a vector of local scales, and gets
    its own block, which also updates the global scales. Any remaining parameters share a last block. If those enter
    only the observations' noise variances, they are instead updated given the coefficients. That mixes well, because
    shrinkage leaves few coefficients free to fit the noise.
    """
    local = [variable for variable in parameters if not limits.PARAMETERS.allows(variable.size)]
    others = [variable for variable in parameters if variable not in local]
    if not local or not limits.PARAMETERS.allows(structure.leaves(others).size):
        raise Declined(f"they are not local scales beside others that are within {limits.PARAMETERS}")
    blocks = [LocalScaleBlock(structure, coefficients, variable, others) for variable in local]
    left = [variable for variable in others if not any(variable in block.variables for block in blocks)]
    if not left:
        return [*blocks]
    gaussian, moving = blocks[0].gaussian, structure.graph.descendants(structure.leaves(left))
    rows, is_prior = gaussian.rows, gaussian.in_prior
    is_noise = not (moving[rows.residual.ids].any() or moving[rows.variance.ids[is_prior]].any())
    if is_noise:
        return [*blocks, ParameterBlock(structure, left)]
    return [*blocks, GaussianBlock(structure, (), coefficients, left)]


class LocalScaleBlock(Block):
    """A Gibbs block for regression coefficients z and the local and global scales of their shrinkage prior.

    Entry j of the variable `local` scales one coefficient, at position `shrunk[j]`. It enters only its own log prior
    `log_priors[j]`, that coefficient's prior N(`means[j]`, `variances[j]`), and a factor `multipliers[j]` on the
    coefficient. The likelihood, held in `equations`, depends only on θ = multiplier × z, which covers both centred and
    non-centred parametrisations. The global scales, `parameters`, are the variables among `others` that enter these
    priors or multipliers, but not the likelihood given θ. `rest` is the sum of their other log-density terms.
    """

    def __init__(
        self, structure: Structure, coefficients: Sequence[Variable], local: Variable, others: Sequence[Variable]
    ) -> None:
        graph, scales, z = structure.graph, local.leaves.ravel(), structure.leaves(coefficients)
        require_movable(structure, [local])
        if not (local.lower.known.all() and local.upper.known.all()):
            raise Declined("its bounds vary")
        if not (limits.SELECTED.allows(z.size) and scales.size <= z.size <= 2 * scales.size + limits.PARAMETERS.most):
            raise Declined(f"it does not scale most of the coefficients, or they are over {limits.SELECTED}")
        if any(v.bounded or v.foreign or transition_of(structure, v) for v in coefficients):
            raise Declined("what it would integrate out has bounds or constraints, or is a path")
        self.gaussian = gaussian = GaussianRows(structure, (), coefficients)
        if gaussian.pseudo_observations or gaussian.rows.deterministic.any():
            raise Declined("the coefficients have no Gaussian likelihood")

        rows, form = gaussian.rows, affine(gaussian.rows.residual, z, whole_matrices=True)
        columns, entries = _match(gaussian, form, scales)
        priors, is_data = form.row[entries], form.used & ~np.isin(np.arange(len(rows)), form.row[entries])
        self.means, self.variances = -(form.offset[priors] * form.coefficient[entries]), rows.variance[priors]
        data, multipliers = _without_multipliers(form.select(is_data), columns, z.size)
        self.equations = normal_equations(data, rows.variance[is_data], np.zeros(z.size, bool), [], plain=True)
        position, likelihood = self.equations.ordering.position, self.equations.nodes
        self.coefficients, self.shrunk, self.multipliers = z[np.argsort(position)], position[columns], multipliers
        self.unshrunk = np.setdiff1d(position, self.shrunk)

        def enters(variable: Variable, nodes: Expr) -> bool:
            return bool(graph.descendants(variable.leaves)[nodes.ids].any())

        of_scales = gaussian.with_other_terms(structure, scales, ~form.used).pointwise()
        parts = graph.join([self.means, self.variances, multipliers, of_scales])
        if enters(local, likelihood) or (owners(parts, scales) == SEVERAL).any():
            raise Declined(_UNLIKE)
        _require_dense_and_distinct(structure, self.equations, self.unshrunk)
        self.local, self.parameters = local, [v for v in others if enters(v, parts) and not enters(v, likelihood)]
        self.moved = Parameters.of(structure, self.parameters)
        leaves = graph.join([scales, self.moved.leaves])
        gaussian.require_fixed(leaves)
        terms = gaussian.with_other_terms(structure, leaves, ~form.used).pointwise()
        self.log_priors, self.rest = sum_by_owner(terms, scales), terms[owners(terms, scales) == NOBODY].sum()
        if np.isin(graph.nodes.op[graph.ancestors(graph.join([parts, terms]))], ops.CALL).any():
            raise Declined("it enters an operation that has no compiled form")
        auxiliaries = [term.auxiliary for term in gaussian.terms if term.auxiliary]
        super().__init__(structure, [*coefficients, local, *self.parameters], auxiliaries)
        self.drawn = list(coefficients)
        self._priors = Rows(self.coefficients[self.shrunk] - self.means, self.variances).total()

    def log_conditional(self, state: State, subset: int) -> float:
        theta = state[self.coefficients].copy()
        theta[self.shrunk] *= state.evaluate(self.multipliers)
        state.evaluate(self.equations.nodes)
        priors = state.evaluate(self.structure.graph.join([self._priors, self.log_priors, self.rest]))
        return coefficient_density(self.equations, state, theta) + float(priors.sum())


def _slopes(form: Affine) -> tuple[Expr, Ids]:
    """Return the expressions that multiply the unknowns of the affine map `form`, and the index of each one's unknown.

    Multipliers that are applied before a matrix product, as s is in X (s z), are included.
    """
    parts = [form, *(product.argument for product in form.products)]
    return form.offset.graph.join(part.coefficient for part in parts), np.concatenate([part.column for part in parts])


def _match(gaussian: GaussianRows, form: Affine, scales: Expr) -> tuple[Ids, Ids]:
    """Find the regression coefficient that each local scale of a shrinkage prior scales, or raise `Declined`.

    `form` gives the Gaussian residuals as a sparse affine map of the coefficients. For each of `scales`, return its
    coefficient's column in `form`, and the index of the nonzero entry of `form` that is that coefficient's prior.
    """
    width = np.bincount(np.concatenate([form.row, *(np.tile(p.row, 2) for p in form.products)]))
    alone = np.flatnonzero(gaussian.in_prior[form.row] & (width[form.row] == 1))
    alone = alone[form.coefficient[alone].known & (abs(form.coefficient[alone].value) == 1)]
    slopes, of_slopes = _slopes(form)
    owner = owners(scales.graph.join([slopes, gaussian.rows.variance[form.row[alone]]]), scales)
    column, owner = np.r_[of_slopes, form.column[alone]][owner >= 0], owner[owner >= 0]
    columns, entry = np.full(scales.size, -1), np.full(gaussian.leaves.size, -1)
    columns[owner], entry[form.column[alone]] = column, alone
    one_each = columns.min() >= 0 and (columns[owner] == column).all() and np.unique(columns).size == columns.size
    if not one_each or entry[columns].min() < 0:
        raise Declined(_UNLIKE)
    return columns, entry[columns]


def _without_multipliers(form: Affine, columns: Ids, size: int) -> tuple[Affine, Expr]:
    """Factor a common multiplier out of each of `columns` of the design `form`. Return the new design and multipliers.

    A column's multiplier is an expression of which all its entries are constant multiples, such as the scale of a
    non-centred coefficient. It is 1 if there is no such expression. `size` is the design's number of columns.
    """
    graph, (slopes, column) = form.offset.graph, _slopes(form)
    points = [*generic_points(graph, true_constants=True), *generic_points(graph)]
    values, largest = np.array([point.evaluate(slopes) for point in points]), np.zeros(size, np.int64)
    order = np.argsort(abs(values[0]))
    largest[column[order]] = order  # the last assignment holds
    with np.errstate(all="ignore"):
        ratios = values / values[:, largest[column]]
    varying = column[~np.isclose(ratios[::2], ratios[1::2], rtol=_SAME, atol=0).all(axis=0)]
    divided = np.setdiff1d(np.intersect1d(columns, column[~slopes.known]), varying)
    multipliers = graph(np.ones(size)).replaced(divided, slopes[largest[divided]])
    slopes = slopes.replaced(at := np.isin(column, divided), graph(ratios[0, at]))
    ends = np.cumsum([form.column.size, *(product.argument.column.size for product in form.products)])
    products = tuple(
        replace(product, argument=replace(product.argument, coefficient=slopes[start:stop]))
        for product, start, stop in zip(form.products, ends, ends[1:], strict=False)
    )
    return replace(form, coefficient=slopes[: ends[0]], products=products), multipliers[columns]


def _require_dense_and_distinct(structure: Structure, equations: NormalEquations, unshrunk: Ids) -> None:
    """Raise `Declined` if a regression's precision matrix is sparse, or its regressors are nearly collinear.

    Collinearity would make the normal equations lose too many digits. It is tested for each pair of regressors, and
    between each regressor and the set `unshrunk` of those whose coefficients have no local scale.
    """
    size, direct, state = equations.shifts.size, equations.direct, structure.typical.copy()
    if equations.ordering.sparsity.row.size < _LEAST_FILL * size**2 / 2:
        raise Declined("the coefficients' precision is sparse")
    state.evaluate(equations.nodes)
    entries = state[direct.coefficient] / np.sqrt(state[equations.variances])[direct.row]
    design = sparse.csr_array((entries, (direct.row, direct.column)), shape=(direct.offset.size, size))
    gram = np.zeros((size, size))
    gram[equations.row, equations.column] = gram[equations.column, equations.row] = state[equations.entries]
    gram += (design.T @ design).toarray()
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    left = gram / np.outer(lengths, lengths)
    np.fill_diagonal(left, 1)
    is_distinct = (1 - np.tril(left, -1) ** 2 > _DISTINCT).all()
    for position in unshrunk if is_distinct else ():
        left -= np.outer(left[position], left[position] / left[position, position])
        left[position, position] = 1
        if not (is_distinct := (left.diagonal() > _DISTINCT).all()):
            break
    if not is_distinct:
        raise Declined("its regressors are nearly collinear")
