"""Recognises categorical variables whose entries are independent given the rest."""

import numpy as np

from pymc_latent.blocks.block import Block
from pymc_latent.blocks.owners import owners, sum_by_owner
from pymc_latent.graph.algebra import Nonlinear, substitute
from pymc_latent.graph.evaluate import State
from pymc_latent.kernels.expression.graph import SEVERAL
from pymc_latent.reading.model import Structure
from pymc_latent.terms.families import Family, family, family_name
from pymc_latent.terms.term import Declined, Variable


class IndicatorBlock(Block):
    """A categorical variable whose entries are independent, with `log_weights` (entries, categories)."""

    def __init__(self, structure: Structure, variable: Variable) -> None:
        graph, kind, self.leaves = structure.graph, family(variable.rv), variable.leaves.ravel()
        if kind not in (Family.CATEGORICAL, Family.BERNOULLI) or variable in structure.missing:
            raise Declined(f"its prior is {family_name(variable.rv)}, not categorical")
        if variable in structure.constrained:
            raise Declined(f"'{structure.constrained[variable][0].name}' has singular noise that depends on it")
        count = 2 if kind is Family.BERNOULLI else structure.translator.shape(variable.rv.owner.inputs[-1])[-1]
        moving, parts = graph.descendants(self.leaves), []
        for term in structure.touched(moving):
            parts.append(term.density.touching(moving).pointwise())
            if (owners(parts[-1], self.leaves) == SEVERAL).any():
                raise Declined(f"several of its entries enter one element of '{term.name}'")
        total = sum_by_owner(graph.join(parts), self.leaves)
        try:
            columns = [substitute(total, self.leaves, graph(k)) for k in range(count)]
        except Nonlinear:
            raise Declined("it enters an operation that has no compiled form") from None
        self.log_weights = graph.join(columns).reshape((count, -1)).transposed
        super().__init__(structure, [variable])

    def perturb(self, state: State, trial: int, rng: np.random.Generator, size: float) -> None:
        possible = np.isfinite(state.evaluate(self.log_weights))
        state[self.leaves] = np.argmax(possible * rng.random(possible.shape), axis=1)

    def claim(self, state: State, trial: int) -> float:
        category = state[self.leaves].astype(int)
        return float(state.evaluate(self.log_weights)[np.arange(category.size), category].sum())
