"""Moves the parameters of rarely observed series with their latent values integrated out, given the factors.

A series that is seen in every row fixes its latent path, so exact draws of its parameters given that path mix well. One
that is seen once a quarter, or that starts late, leaves most of its path free. Given that path, its parameters seem far
better known than they are, and exact draws take steps that are much too short.
"""

from collections.abc import Sequence

import numpy as np

from pymc_latent import limits
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.parameters import Parameters, independent_labels
from pymc_latent.graph.evaluate import State
from pymc_latent.reading.model import Structure
from pymc_latent.terms.term import Declined, Variable

_SPARSE = 0.6  # the share of a series' entries that the data must leave free


class SparseSeriesBlock(GaussianBlock):
    """Independent latent series that are observed without noise. Only the rarely observed ones' `parameters` move.

    So each of the `parameters` needs another step too.
    """

    def __init__(
        self,
        structure: Structure,
        paths: Sequence[Variable],
        coefficients: Sequence[Variable],
        parameters: Sequence[Variable],
    ) -> None:
        super().__init__(structure, paths, coefficients, parameters)
        moved = structure.graph.join(component.parameters.leaves for component in self.components)
        leaves = structure.leaves(parameters)
        self._held = leaves[~np.isin(leaves.ids, moved.ids)]

    def _moved(self, structure: Structure) -> Parameters:
        if self.elimination is None:
            raise Declined("its series are not observed without noise")
        label, parameters = independent_labels(structure, self.variables), super()._moved(structure)
        free, entries, own = (
            np.bincount(label[leaves.ids], minlength=label.max() + 1)
            for leaves in (self.elimination.free, structure.leaves(self.paths), parameters.leaves)
        )
        is_chosen = (free > _SPARSE * entries) & (own <= limits.PARAMETERS.most)
        if not (moved := is_chosen[label[parameters.leaves.ids]]).any():
            raise Declined("every series is observed in most rows")
        return parameters[moved]

    def perturb(self, state: State, subset: int, rng: np.random.Generator, size: float) -> None:
        held = state[self._held]
        super().perturb(state, subset, rng, size)
        state[self._held] = held
