"""One model with `pm.Data`, refilled for each series of a batch.

Where only normal or Student-t observations change, the model is read once for each length, with those data
as inputs of the sweep. Any other series is read anew, since recognition can depend on its values.
"""

import functools
from typing import Any

import cloudpickle
import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_latent.sampling.batch_entries import by_name, has_time_axis, read_entry, row_labels
from pymc_latent.sampling.fit import Fit, Settings
from pymc_latent.structure.factors import family
from pymc_latent.structure.model import read_model


class SharedModel:
    """A user's model in the form that travels to workers. Each process keeps one private copy."""

    def __init__(self, model: Any) -> None:
        if not model.data_vars:
            raise ValueError("A model given to `sample_many` needs a `pm.Data` for the series to fill.")
        self._pickled = cloudpickle.dumps(model)

    def __call__(self, entry: Any) -> Any:
        """The private copy, holding this entry."""
        return _private(self._pickled).fill(entry)

    def fit(self, settings: Settings) -> Fit:
        """A fit of the entry that was filled in last."""
        return _private(self._pickled).fit(settings)


@functools.lru_cache(maxsize=2)
def _private(pickled: bytes) -> "_Copy":
    return _Copy(cloudpickle.loads(pickled))


class _Copy:
    def __init__(self, model: Any) -> None:
        self.model, self._coords = model, dict(model.coords)
        self._first = {data.name: data.get_value() for data in model.data_vars}
        self._filled: list[str] = []
        self._open: tuple[Any, Fit | None] = (None, None)
        roots = [*model.basic_RVs, *model.deterministics, *model.potentials]
        roots += [model.rvs_to_values[rv] for rv in model.observed_RVs if model.rvs_to_values[rv].owner]
        shapes = [v for v in ancestors(roots) if v.owner and type(v.owner.op).__name__ in ("Shape", "Shape_i")]
        # The data that matter other than as plain observations, or through their shape.
        self._used = set(ancestors(roots, blockers=shapes))
        self._used |= {
            model.rvs_to_values[rv] for rv in model.observed_RVs if family(rv) not in ("NormalRV", "StudentTRV")
        }

    def fill(self, entry: Any) -> Any:
        """Data and coordinates that the entry does not give return to those of the user's model."""
        entry = by_name(entry, list(self._first))
        dims, coords = self.model.named_vars_to_dims, dict(self._coords)
        ordered = has_time_axis(self.model)
        read = {
            name: read_entry(self.model[name], given, dims.get(name, ()), self._coords, ordered)
            for name, given in entry.items()
        }
        coords |= {dim: labels for dim, labels in row_labels(read, dims).items() if coords.get(dim) is not None}
        for name, first in self._first.items():
            values = read[name].values if name in read else first
            self.model.set_data(
                name, values, coords={d: coords[d] for d in dims.get(name, ()) if coords.get(d) is not None}
            )
            self.model[name].set_value(values)  # PyMC masks NaN, which would hide it from the checks of a fit
        self._filled = sorted(entry)
        return self.model

    def fit(self, settings: Settings) -> Fit:
        model, data = self.model, [self.model[name] for name in self._filled]
        values = [variable.get_value(borrow=True) for variable in data]
        # Zeros and invalid values get their warning or error from a full reading.
        if self._used.isdisjoint(data) and all((np.isfinite(v) & (v != 0)).all() for v in values):
            key = (self._filled, [v.shape for v in values], settings)
            if self._open[0] != key:
                structure = read_model(model, [rv for rv in model.observed_RVs if model.rvs_to_values[rv] in data])
                fit = Fit(model, None, settings)
                self._open = key, fit if fit.sweep and fit.plan.structure is structure else None
            if (reused := self._open[1]) and reused.plan.structure:
                reused.plan.structure.reload_observations()
                return reused
        return Fit(model, None, settings)
