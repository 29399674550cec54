"""Detects whether a PyMC model or its data have changed since the model was translated for the compiled samplers."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pymc_latent.reading.variables import transform_graphs


def shared_data(graphs: Iterable[Any]) -> list[Any]:
    """Return the shared variables, such as `pm.Data`, on which PyTensor graphs depend. Random states are left out."""
    return [v for v in ancestors(graphs) if isinstance(v, SharedVariable) and hasattr(v.type, "dtype")]


def transforms_of(model: Any) -> list[Any]:
    """Return PyTensor graphs that contain every input on which the transforms of a model's variables depend."""
    return [graph for rv in model.free_RVs for graph in transform_graphs(rv, model.rvs_to_transforms[rv])]


class Snapshot:
    """A record of a model's variables and shared data, from which a later change can be detected.

    Data can enter through a parameter, an observation, a transform, an initial value, or the closure of a density.
    `data` maps each shared variable to the array that it held, and a copy of that.
    """

    def __init__(self, model: Any, log_densities: Iterable[Any]) -> None:
        self._model, self._declarations = model, _declarations(model)
        roots = [*model.basic_RVs, *model.potentials, *model.deterministics, *log_densities, *transforms_of(model)]
        roots += [start for start in model.rvs_to_initial_values.values() if hasattr(start, "owner")]
        self.data = {v: (v.container.storage[0], v.get_value()) for v in shared_data(roots)}
        self.of_steps: list[Any] = []

    def include(self, graph: Any) -> None:
        """Also watch for changes in the shared variables of `graph`, a PyTensor graph that a step method uses.

        An example is a full conditional that the user wrote. The variables are also added to the list `of_steps`.
        """
        for v in (v for v in shared_data([graph]) if v not in self.of_steps):
            self.data.setdefault(v, (v.container.storage[0], v.get_value()))
            self.of_steps.append(v)

    def changed(self, among: Iterable[Any]) -> list[Any]:
        """Return the shared variables in `among` whose values have changed since this snapshot recorded them."""
        return [v for v in among if not _same(v.container.storage[0], self.data[v][1])]

    def is_current(self) -> bool:
        """Return whether the model has the same variables and arrays as before, and no array was edited in place."""
        same_arrays = all(v.container.storage[0] is held for v, (held, _) in self.data.items())
        return same_arrays and self._declarations == _declarations(self._model) and not self.changed(self.data)


def _declarations(model: Any) -> list[int]:
    variables = [*model.basic_RVs, *model.potentials, *model.deterministics]
    return [*map(id, variables), *map(id, [*model.rvs_to_transforms.values(), *model.rvs_to_initial_values.values()])]


def _same(a: Any, b: Any) -> bool:
    if sparse.issparse(a):
        return a.shape == b.shape and not (a != b).nnz
    return np.array_equal(a, b) or np.array_equal(a, b, equal_nan=True)
