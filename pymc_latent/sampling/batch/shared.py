"""One model with `pm.Data`, refilled for each series of a batch.

Where only normal or Student-t observations change, and nothing else uses them, the model is read once for each
length, with those data as inputs of the sweep. Any other series is read anew, since recognition can depend on its
values.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import cloudpickle
import numpy as np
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
    """A user's model in the form that travels to workers. Each process keeps one private copy."""

    def __init__(self, model: Any) -> None:
        if not model.data_vars:
            raise ValueError("A model given to `sample_many` needs a `pm.Data` for the series to fill.")
        self._pickled = cloudpickle.dumps(model)

    @contextlib.contextmanager
    def holding(self, entry: Any) -> Iterator[Any]:
        """The private copy, filled with this entry. Only one thread at a time may be inside."""
        copy = _private(self._pickled)
        held = [original.container.storage[0] for original in copy.originals]
        try:
            model = copy.fill(entry)
            for original in copy.originals:
                original.set_value(model[original.name].get_value())
            yield model
        finally:
            for original, value in zip(copy.originals, held, strict=True):
                original.container.storage[0] = value

    def fit(self, settings: Settings, options: Options) -> Fit:
        """A fit of the entry that was filled in last."""
        return _private(self._pickled).fit(settings, options)


@functools.lru_cache(maxsize=2)
def _private(pickled: bytes) -> "_ModelCopy":
    return _ModelCopy(cloudpickle.loads(pickled))


def _used_beyond_observing(model: Any) -> set[Any]:
    """What matters other than through its shape, or as the value of a plain observed variable that feeds nothing."""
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
    def __init__(self, model: Any) -> None:
        self.model, self._coords = model, dict(model.coords)
        self._first = {data.name: data.get_value() for data in model.data_vars}
        self._filled: list[str] = []
        self._open: tuple[Any, Fit | None] = (None, None)
        self._used = _used_beyond_observing(model)
        # A `CustomDist` keeps its density outside the model, so a copy's still closes over the user's own data.
        shared = (v for v in self._used if isinstance(v, SharedVariable) and v.name in self._first)
        self.originals = [variable for variable in shared if variable is not model[variable.name]]
        self._used |= {model[variable.name] for variable in self.originals}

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

    def fit(self, settings: Settings, options: Options) -> Fit:
        model, data = self.model, [self.model[name] for name in self._filled]
        values = [variable.get_value(borrow=True) for variable in data]
        # Zeros and invalid values get their warning or error from a full reading.
        if self._used.isdisjoint(data) and all((np.isfinite(v) & (v != 0)).all() for v in values):
            key = (self._filled, [v.shape for v in values], settings, options)
            if self._open[0] != key:
                structure = read_model(model, [rv for rv in model.observed_RVs if model.rvs_to_values[rv] in data])
                fit = Fit(model, None, settings, options)
                self._open = key, fit if fit.sweep and fit.plan.structure is structure and not fit.plan.tried else None
            if reused := self._open[1]:
                reused.reload()
                return reused
        return Fit(model, None, settings, options)
