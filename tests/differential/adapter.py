"""Every use that the differential test makes of the package's internals."""

from functools import cached_property
from unittest import mock

import numpy as np

from pymc_latent import limits
from pymc_latent.blocks.precision import pooling
from pymc_latent.graph import evaluate, stable
from pymc_latent.graph import expression as graph
from pymc_latent.graph.errors import FAULT, NoGradient, Unreadable
from pymc_latent.graph.gradient import gradient
from pymc_latent.graph.layout import laid_out
from pymc_latent.sampling.planning import assign
from pymc_latent.steps.compiled import binding_of

_BROKEN_IDENTITY = 1e-6

LIMITS = {
    "operands": 32,  # of one of NumPy's universal functions
    "season": 32,
    "lookup": limits.LOOKUP.most,
    "classes": limits.CLASSES.most,
    "factorisation": int((6 * limits.OPERATIONS.most) ** (1 / 3)),
    "cumsum": 256,  # a power of two, at which its tree gains a level
    "matrix": limits.MATRIX.most,
    "batch": limits.BATCH.most,
    "states": limits.STATES.most,
    "merged states": limits.MERGED_STATES.most,
    "columns": limits.COLUMNS.most,
    "lags": limits.LAGS.most,
    "parameters": limits.PARAMETERS.most,
    "without gradient": limits.PARAMETERS_WITHOUT_GRADIENT.most,
    "integrated": limits.INTEGRATED.most,
    "pool": pooling.SMALLEST_POOL,
    "regular run": evaluate._SHORTEST_REGULAR,
    "dense product": evaluate._DENSE_PRODUCTS,
    "short sum": graph._SHORT_SUM,
}


def plan_as_users_do(model):
    """With the self-check on. It is quick while a `Reading` of the model is alive."""
    assign.Plan(model, None)


class Reading:
    """Our plan for a model, with the self-check off. `values` holds the free variables, untransformed, by name."""

    def __init__(self, model):
        with mock.patch("pymc_latent.steps.compiled.check"):
            self._plan = assign.Plan(model, None)
        self._structure = self._plan.structure
        self.read = self._structure is not None
        # A fault of ours that the planner survives is still a fault.
        assert not [reason for reason in self._plan.declined.values() if FAULT in reason], self._plan.declined
        self.compiled = self._plan.compiled

    def density(self, values):
        state = _state(self._structure, values)
        rows = self._structure.density.rows
        if (np.abs(state.evaluate(rows.residual[rows.deterministic])) > _BROKEN_IDENTITY).any():
            return -np.inf  # the total leaves identities out, since every step keeps them
        return float(state.evaluate(self._total))

    @cached_property
    def _total(self):
        structure = self._structure
        parts = [structure.total, *(missing.density.total() for missing in structure.missing.values())]
        return structure.graph.join([*parts, _without_jacobians(structure)]).sum()

    @cached_property
    def _gradient(self):
        """In the leaves, laid out as NUTS runs it. None where NUTS would be refused."""
        structure = self._structure
        leaves = structure.leaves(variable for variable in structure.variables if variable.continuous)
        try:
            slopes = laid_out(gradient(self._total, leaves), structure.graph.descendants(leaves))
        except NoGradient:
            return None
        return None if structure.constrained or not leaves.size else (leaves, slopes)

    def changes(self, values, before, after):
        """What each leaf adds to the density's change between two points, by the gradient at a third. Or None."""
        if self._gradient is None:
            return None
        (leaves, slopes), (state, first, second) = (
            self._gradient,
            (_state(self._structure, v) for v in (values, before, after)),
        )
        moved = second[leaves] - first[leaves]
        return np.where(moved != 0, state.evaluate(slopes) * moved, 0)

    def deterministic(self, variable, values):
        """None if it is left to PyMC."""
        try:
            expression = self._structure.translator.expr(variable)
        except Unreadable:
            return None
        return _state(self._structure, values).evaluate(expression)

    def conditionals(self):
        return [
            Conditional(type(step).__name__, block, trial)
            for step in self._plan.ours
            for block in binding_of(step).blocks
            for trial in range(len(block.checked_subsets()))
        ]


class Conditional:
    """What one step claims about the variables that it moves together."""

    def __init__(self, step, block, trial):
        self.step, self._block, self._trial = step, block, trial
        self.names = [variable.name for variable in block.checked_subsets()[trial]]

    def visit(self, values, rng, count):
        """Move the variables at random. Yields all values, and terms whose sum is the log-density plus a constant."""
        structure = self._block.structure
        state = _state(structure, values)
        for _ in range(count):
            self._block.perturb(state, self._trial, rng, 0.5)
            # Gaussian blocks work with variances, so a standard deviation above 1e154 is a point that they reject.
            if np.isinf(state.evaluate(structure.density.rows.variance)).any():
                return
            point, beyond = (
                structure.point(state),
                structure.graph.join([self._block.excess, _without_jacobians(structure)]),
            )
            moved = {variable.name: np.array(point(variable.rv)) for variable in structure.variables}
            yield moved, np.r_[self._block.log_conditional(state, self._trial), state.evaluate(beyond)]


def _without_jacobians(structure):
    """What turns the density of paths into that of their shocks."""
    return structure.graph.join(stable.absolute(centring.scale).log() for centring in structure.centred.values())


def _state(structure, values):
    return structure.state_at(values)
