"""Detects whether a PyMC model or its data have changed since the model was translated for the compiled samplers."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pymc_latent.reading.variables import transform_graphs


class Snapshot:
    """A record of a model's variables and shared data, from which a later change can be detected.

    Data can enter through a parameter, an observation, a transform, an initial value, or the closure of a density.
    """

    def __init__(self, model: Any, log_densities: Iterable[Any]) -> None:
        self._model, self._declarations = model, _declarations(model)
        roots = [*model.basic_RVs, *model.potentials, *model.deterministics, *log_densities]
        roots += [start for start in model.rvs_to_initial_values.values() if hasattr(start, "owner")]
        for rv in model.free_RVs:
            roots += transform_graphs(rv, model.rvs_to_transforms[rv])
        data = [v for v in ancestors(roots) if isinstance(v, SharedVariable) and hasattr(v.type, "dtype")]
        self._data = [(v, v.container.storage[0], v.get_value()) for v in data]

    def is_current(self, thorough: bool) -> bool:
        """Return whether the model is unchanged since the snapshot was taken.

        The quick test detects new arrays, as from `pm.set_data`. The `thorough` one also detects edits in place.
        """
        if not all(v.container.storage[0] is held for v, held, _ in self._data):
            return False
        return not thorough or (
            self._declarations == _declarations(self._model) and all(_same(held, read) for _, held, read in self._data)
        )


def _declarations(model: Any) -> list[int]:
    variables = [*model.basic_RVs, *model.potentials, *model.deterministics]
    return [*map(id, variables), *map(id, [*model.rvs_to_transforms.values(), *model.rvs_to_initial_values.values()])]


def _same(a: Any, b: Any) -> bool:
    return not (a != b).nnz if sparse.issparse(a) else np.array_equal(a, b) or np.array_equal(a, b, equal_nan=True)
