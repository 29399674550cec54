"""Fit one PyMC model to many series, by setting its `pm.Data` to each series in turn.

Analysing the model to choose and build its step methods takes time, so the analysis is reused where that is safe. It is
safe if the data that change serve only as the observations of normal or Student-t variables. The model is then analysed
once for each length of series, and new observations are loaded into the same sampler. Otherwise it is analysed again
for each series, since the choice of steps can depend on the data's values.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import cloudpickle
import numpy as np
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.shape import Shape, Shape_i

from pymc_latent._compat import in_terms_of, untransformed_log_densities
from pymc_latent.reading.model import read_model
from pymc_latent.reading.variables import transform_graphs
from pymc_latent.sampling.batch.entries import by_name, has_time_axis, read_entry, row_labels
from pymc_latent.sampling.fit import Fit, Settings
from pymc_latent.sampling.options import Options
from pymc_latent.terms.families import Family, family


class SharedModel:
    """One PyMC model that `sample_many` fits to every series, by setting its `pm.Data` to each in turn.

    The model is held pickled, and each process unpickles one copy to work on.
    """

    def __init__(self, model: Any) -> None:
        if not model.data_vars:
            raise ValueError("A model given to `sample_many` needs a `pm.Data` for the series to fill.")
        self._pickled = cloudpickle.dumps(model)

    def holding(self, entry: Any) -> contextlib.AbstractContextManager[Any]:
        """Yield this process's copy of the model, filled with one series' data. Only one thread at a time may enter."""
        return self._filled(lambda copy: copy.fill(entry))

    def as_fitted(self, groups: Mapping[str, xr.Dataset]) -> contextlib.AbstractContextManager[Any]:
        """Yield the model as `holding` does, filled with the data and labels that one fit stores in its `groups`."""
        return self._filled(lambda copy: copy.restore(groups))

    @contextlib.contextmanager
    def _filled(self, fill: Callable[["_ModelCopy"], Any]) -> Iterator[Any]:
        copy = _private(self._pickled)
        held = [original.container.storage[0] for original in copy.originals]
        try:
            model = fill(copy)
            for original in copy.originals:
                original.set_value(model[original.name].get_value())
            yield model
        finally:
            for original, value in zip(copy.originals, held, strict=True):
                original.container.storage[0] = value

    def fit(self, settings: Settings, options: Options) -> Fit:
        """Prepare the model for sampling the current series of a batch, and return the prepared sampler, a `Fit`.

        Call this inside `with self.holding(entry)`, which loads that series' data into the model. The previous series'
        sampler is reused if possible.
        """
        return _private(self._pickled).fit(settings, options)


@functools.lru_cache(maxsize=2)
def _private(pickled: bytes) -> "_ModelCopy":
    return _ModelCopy(cloudpickle.loads(pickled))


def _used_beyond_observing(model: Any) -> set[Any]:
    """Return the PyTensor variables whose values the model uses other than as normal or Student-t observations.

    A `pm.Data` that is not among them can be replaced without analysing the model again. Use of a variable's shape
    alone does not count.
    """
    values = {rv: rv.type() for rv in model.free_RVs}
    plain = [rv for rv in model.observed_RVs if family(rv) in (Family.NORMAL, Family.STUDENT_T)]
    plain = [rv for rv in plain if model.rvs_to_values[rv].owner is None]
    # A plain variable's own density holds its data by right, so its parameters stand for it.
    parameters = [parameter for rv in plain for parameter in rv.owner.op.dist_params(rv.owner)]
    roots = [*parameters, *model.deterministics]
    roots += [start for start in model.rvs_to_initial_values.values() if hasattr(start, "owner")]
    roots += [graph for rv in model.free_RVs for graph in transform_graphs(rv, model.rvs_to_transforms[rv])]
    roots = in_terms_of(model, values, roots)
    roots += [logp for source, logp in untransformed_log_densities(model, values).items() if source not in plain]
    shapes = [v for v in ancestors(roots) if v.owner and type(v.owner.op) in (Shape, Shape_i)]
    return set(ancestors(roots, blockers=shapes))


class _ModelCopy:
    """One process's working copy of the PyMC model that `sample_many` fits to every series.

    It caches the latest sampler built for the model (a `Fit`), so that later series can reuse it where possible.
    """

    def __init__(self, model: Any) -> None:
        self.model, self._coords = model, dict(model.coords)
        self._first = {data.name: data.get_value() for data in model.data_vars}
        self._filled: list[str] = []
        self._reusable: Fit | None = None
        self._reusable_for: Any = None
        self._used = _used_beyond_observing(model)
        # A `CustomDist` keeps its density outside the model, so a copy's still closes over the user's own data.
        shared = (v for v in self._used if isinstance(v, SharedVariable) and v.name in self._first)
        self.originals = [variable for variable in shared if variable is not model[variable.name]]
        self._used |= {model[variable.name] for variable in self.originals}

    def fill(self, entry: Any) -> Any:
        """Load the data of one series of `sample_many` into this copy of the model, and return the model.

        `entry` holds the series' data, which set the model's `pm.Data` variables and their coordinates. Any `pm.Data`
        variable or coordinate that `entry` does not supply is reset to its value in the user's original model.
        """
        entry = by_name(entry, list(self._first))
        dims, coords = self.model.named_vars_to_dims, dict(self._coords)
        ordered = has_time_axis(self.model)
        read = {
            name: read_entry(self.model[name], given, dims.get(name, ()), self._coords, ordered)
            for name, given in entry.items()
        }
        coords |= {dim: labels for dim, labels in row_labels(read, dims).items() if coords.get(dim) is not None}
        return self._load({name: found.values for name, found in read.items()}, coords)

    def restore(self, groups: Mapping[str, xr.Dataset]) -> Any:
        """Load the data and labels that a fit of this model stores in its `groups`, and return the model."""
        model, observed = self.model, groups.get("observed_data", xr.Dataset())
        # PyMC stores a `pm.Data` that serves only as observations under the name of the observed variable.
        stored = {model.rvs_to_values[rv].name: observed[rv.name] for rv in model.observed_RVs if rv.name in observed}
        stored |= groups.get("constant_data", {})
        values, coords = {}, dict(self._coords)
        for name in self._first.keys() & stored.keys():
            array = stored[name]
            values[name] = array.to_numpy().astype(model[name].dtype).reshape(array.shape if model[name].ndim else ())
            for dim, stored_dim in zip(model.named_vars_to_dims.get(name, ()), array.dims, strict=False):
                if coords.get(dim) is not None:
                    coords[dim] = array.get_index(stored_dim)
        return self._load(values, coords)

    def _load(self, given: Mapping[str, np.ndarray], coords: Mapping[str, Any]) -> Any:
        """Set each `pm.Data` to its value in `given`, or else to its original one, and return the model."""
        dims = self.model.named_vars_to_dims
        for name, first in self._first.items():
            values = given.get(name, first)
            self.model.set_data(
                name, values, coords={d: coords[d] for d in dims.get(name, ()) if coords.get(d) is not None}
            )
            self.model[name].set_value(values)  # PyMC masks NaN, which would hide it from the checks of a fit
        self._filled = sorted(given)
        return self.model

    def fit(self, settings: Settings, options: Options) -> Fit:
        """Return a `Fit`, the model prepared for sampling with its current data, reusing the last if possible.

        Reuse saves analysing the model again. It requires that only observed values have changed, and not their shapes
        or the sampling settings.
        """
        model, data = self.model, [self.model[name] for name in self._filled]
        values = [variable.get_value(borrow=True) for variable in data]
        # Zeros and invalid values get their warning or error from a full reading.
        if self._used.isdisjoint(data) and all((np.isfinite(v) & (v != 0)).all() for v in values):
            key = (self._filled, [v.shape for v in values], settings, options)
            if self._reusable_for != key:
                structure = read_model(model, [rv for rv in model.observed_RVs if model.rvs_to_values[rv] in data])
                fit = Fit(model, None, settings, options)
                same_steps = fit.sweep and fit.plan.structure is structure and not fit.plan.tried
                self._reusable, self._reusable_for = fit if same_steps else None, key
            if self._reusable:
                self._reusable.reload()
                return self._reusable
        return Fit(model, None, settings, options)
