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
    """Return the blocks that update a shrinkage prior's `parameters` with its `coefficients` integrated out.

    Each variable that is too long for Metropolis moves must hold local scales, and gets a block. A last block has any
    parameters that those leave. If they enter only the noise they move given the coefficients, since shrinkage lets few
    of those fit the noise.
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
    """Gaussian coefficients z, a variable `local` whose p entries each scale one of them, and the global scales.

    Entry j of `local` enters only `log_priors[j]`, and the prior N(`means[j]`, `variances[j]`) and `multipliers[j]` of
    the coefficient at position `shrunk[j]`. The data see only θ = multiplier × z, so centred and non-centred spellings
    are alike, and `equations` is their likelihood for θ. The global scales, `parameters`, are those of `others` that
    enter these parts and not that likelihood. `rest` has their remaining terms.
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
    """Return the expressions that multiply the coefficients, in single rows or before a matrix, and their columns."""
    parts = [form, *(product.argument for product in form.products)]
    return form.offset.graph.join(part.coefficient for part in parts), np.concatenate([part.column for part in parts])


def _match(gaussian: GaussianRows, form: Affine, scales: Expr) -> tuple[Ids, Ids]:
    """Return the column of `form` that each local scale governs, and the entry of `form` for that column's prior."""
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
    """Divide each of some columns of a design by its multiplier. Return the new design, and the multipliers.

    A column has a multiplier if its entries are identically constant multiples of one expression. Any other has 1.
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
    """Raise `Declined` if the precision is sparse, or if its regressors are too nearly collinear for cross-products.

    Collinearity is sought in each pair, and between each regressor and those that no local scale shrinks.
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
