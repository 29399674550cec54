"""Lays the draws of an earlier fit out in the shapes of the model on new data, and tells states from parameters."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_latent._compat import imputed_variables
from pymc_latent.blocks.gaussian.rows import transition_of
from pymc_latent.chains.replay import assignment
from pymc_latent.data.labels import as_index, storable
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Floats
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.kernels.runtime.frame import Frame, Linker
from pymc_latent.models._scope import factory_calls
from pymc_latent.reading.model import Structure
from pymc_latent.results.matching import Groups, dims_of
from pymc_latent.terms.families import Family, family

_NEW = -1  # in place of a position among the earlier entries
_PATHS = (Family.AR, Family.DUMMY_SEASON, Family.RANDOM_WALK, Family.STATE_PATH, Family.MARKOV_CHAIN)
_MISSING = ("_unobserved", "y_initial")  # the ends of the names that PyMC and the factories give to missing values


class EarlierDraws:
    """The result `groups` of an earlier fit, matched to `model`, which holds the new data.

    `start` is the model's initial point, untransformed and by name. It gives each free variable's shape, and the value
    of any entry that the earlier fit says nothing about.
    """

    def __init__(self, groups: Groups, model: Any, start: Mapping[str, Any]) -> None:
        self.posterior, self._model, self._start = groups["posterior"], model, start
        self._observed = groups.get("observed_data", xr.Dataset())
        self._imputed = imputed_variables(model)
        self._labelled: dict[tuple[Any, str], Ids | None] = {}

    def has(self, name: str) -> bool:
        """Return whether the earlier fit stored a variable, with as many axes as it has now."""
        return name in self.posterior and self.posterior[name].ndim == 2 + np.ndim(self._start[name])

    def values(self, rv: Any, draws: Any = slice(None)) -> Floats:
        """Return a new array (chain, draw, ...) of a variable's earlier `draws`, in its new shape.

        In a path, a new entry repeats the one before it. Any other new entry has its initial value.
        """
        start = self._start[rv.name]
        if not self.has(rv.name) or (rv in self._imputed and self._model.rvs_to_transforms[rv]):  # bounds may differ
            count = np.arange(self.posterior.sizes["draw"])[draws].size
            return np.broadcast_to(start, (self.posterior.sizes["chain"], count, *np.shape(start))).astype(float, "C")
        values = self.posterior[rv.name].transpose("chain", "draw", ...).to_numpy()[:, draws]
        found, sources = values, self._sources(rv.name)
        for axis, positions in enumerate(sources, start=2):
            if not np.array_equal(positions, np.arange(values.shape[axis])):
                found = found.take(_filled(positions), axis)
        found = found.astype(float, "C", copy=found is values)
        if family(rv) not in _PATHS and (new := self.new_entries(rv.name)).any():
            found[:, :, new] = np.asarray(start)[new]
        return found

    def new_entries(self, name: str) -> Mask:
        """Mark the entries of a variable that have no earlier draws."""
        new = np.full(np.shape(self._start[name]), not self.has(name))
        for axis, positions in enumerate(self._sources(name) if self.has(name) else ()):
            np.moveaxis(new, axis, 0)[positions == _NEW] = True
        return new

    def _sources(self, name: str) -> list[Ids]:
        """Return, for each axis of a variable, the earlier position of each entry: by label, or else from the front."""
        earlier, shape = self.posterior[name].transpose("chain", "draw", ...), np.shape(self._start[name])
        found = []
        for old, new, length in zip(earlier.dims[2:], dims_of(self._model, name, len(shape)), shape, strict=True):
            positions = self._by_label(old, new)
            if positions is None or positions.size != length:
                positions = np.where(np.arange(length) < earlier.sizes[old], np.arange(length), _NEW)
            found.append(positions)
        return found

    def _by_label(self, old: Any, new: str) -> Ids | None:
        if (old, new) not in self._labelled:
            positions, labels = None, self._model.coords.get(new)
            if labels and old in self.posterior.indexes and (earlier := _plain(self.posterior.indexes[old])).is_unique:
                positions = earlier.get_indexer(_plain(labels))
            self._labelled[old, new] = positions if positions is not None and (positions != _NEW).any() else None
        return self._labelled[old, new]

    def continuation(self, structure: Structure) -> list[Frame]:
        """Return kernels that set the new times at the end of each Gaussian path to their mean given the past.

        A path with singular noise then satisfies its state equation.
        """
        frames = []
        for variable in (v for v in structure.variables if self.has(v.name) and not v.centring):
            transition = transition_of(structure, variable)
            if transition is None or not np.isin(transition.value.ids, variable.leaves.ids).all():
                continue
            is_new = np.isin(transition.value.ids, variable.leaves.ids[self.new_entries(variable.name)])
            first = max(np.flatnonzero(~is_new.all(axis=(0, 2))).max(initial=0), transition.lead) + 1
            means = transition.value[:, first:] - transition.residual[:, first:]
            for time in range(means.shape[1]):
                frames += assignment(means[:, time], transition.value[:, first + time])
        return frames

    def last_states(self, structure: Structure, count: int) -> list[State]:
        """Return `count` starts for chains: the last draw of each earlier chain, and if need be earlier draws."""
        chains, length = self.posterior.sizes["chain"], self.posterior.sizes["draw"]
        draws = np.linspace(length - 1, 0, -(-count // chains), endpoint=False).astype(int)
        values = {variable.name: self.values(variable.rv, draws) for variable in structure.variables}
        frames, states = self.continuation(structure), []
        for draw, chain in (divmod(k, chains) for k in range(count)):
            states.append(structure.state_at({name: x[chain, draw] for name, x in values.items()}))
            linker = Linker({"memory": states[-1].memory})
            for frame in frames:
                linker.link(frame)()
        return states

    @property
    def is_complete(self) -> bool:
        """Whether the earlier fit stored every free variable of the model, other than missing values."""
        return all(self.has(rv.name) or self._is_missing(rv) for rv in self._model.free_RVs)

    def parameters(self, shapes: Mapping[str, tuple[int, ...]]) -> list[Any]:
        """Return the free variables that are not states, given the `shapes` of the model's observed variables.

        A state is a path, a missing value, or any other variable with an entry for each row. Raise a `ValueError` if
        the earlier fit has no usable draws of a parameter.
        """
        for name in json.loads(self.posterior.attrs.get("steps", "{}")):
            if name not in self._model.named_vars and not name.endswith(_MISSING):
                raise ValueError(f"{name!r} was sampled, but the model has no such variable. Use `refit=True`.")
        dims, lengths, have_changed = self._rows(shapes)
        found = []
        for rv in (rv for rv in self._model.free_RVs if family(rv) not in _PATHS and not self._is_missing(rv)):
            shape, named = np.shape(self._start[rv.name]), self._model.named_vars_to_dims.get(rv.name)
            is_stored = self.has(rv.name)
            if is_stored and self.posterior[rv.name].transpose("chain", "draw", ...).shape[2:] != shape:
                continue
            # Where the rows have changed and a variable has not, its length is like theirs only by chance.
            by_length = not (have_changed and is_stored) and not lengths.isdisjoint(shape)
            if not by_length and dims.isdisjoint(named or ()):
                self._require_kept(rv.name)
                found.append(rv)
        return found

    def _is_missing(self, rv: Any) -> bool:
        return rv in self._imputed or rv.name.endswith(_MISSING)

    def _rows(self, shapes: Mapping[str, tuple[int, ...]]) -> tuple[set[str], set[int], bool]:
        """Return the dimensions and the lengths that run over the rows of the data, and whether any has changed.

        The rows of an observed variable lie along the axis that has changed its length, or else along its longest.
        """
        dims, lengths, have_changed = {call.dim for call in factory_calls(self._model)}, set[int](), False
        if dims:
            return dims, lengths, have_changed
        for name, shape in shapes.items():
            before = self._observed[name].shape if name in self._observed else shape
            changed = [k for k, (old, new) in enumerate(zip(before, shape, strict=False)) if old != new]
            have_changed |= bool(changed)
            for axis in changed or ([int(np.argmax(shape))] if shape else []):
                lengths |= {shape[axis], shape[axis] - 1} - {0, 1}  # shocks are often one fewer than the rows
                dims.add(dims_of(self._model, name, len(shape))[axis])
        return dims, lengths, have_changed

    def _require_kept(self, name: str) -> None:
        if not self.has(name):
            raise ValueError(
                f"The result has no draws of the parameter {name!r} for `refit=False` to keep. Sample with it among "
                "the `var_names`, or use `refit=True`."
            )
        for dim, positions in zip(self.posterior[name].dims[2:], self._sources(name), strict=True):
            if not np.array_equal(positions, np.arange(positions.size)):
                raise ValueError(
                    f"The parameter {name!r} has other labels along {dim!r} than were sampled, or another order of "
                    "them. Build the model from the same columns, in the same order, or use `refit=True`."
                )


def _plain(labels: Any) -> pd.Index:
    """Return labels as a stored result holds them, so that those of a model and of a result can be compared."""
    is_array = not isinstance(labels, pd.Index) and isinstance(labels[0], np.generic)
    return pd.Index(storable(as_index(pd.Index(np.asarray(labels)) if is_array else labels)))


def _filled(positions: Ids) -> Ids:
    """Give each new entry the position of the last old one before it, or of the first if there is none before."""
    is_old = positions != _NEW
    return positions[np.maximum.accumulate(np.where(is_old, np.arange(positions.size), is_old.argmax()))].clip(0)
