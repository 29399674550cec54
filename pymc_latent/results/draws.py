"""Evaluate a model's expressions, and run compiled kernels, at each posterior draw."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_latent.graph.errors import Unreadable, faults_as_unreadable
from pymc_latent.graph.evaluate import Runner, State
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.kernels.runtime.frame import OK, Frame
from pymc_latent.reading.model import Structure
from pymc_latent.results.matching import changed_data, dims_of, matching_groups, require_same_data, require_shape
from pymc_latent.results.rebuilding import model_of
from pymc_latent.terms.term import Variable


class Fitted:
    """A model together with its posterior draws, for evaluating the model's expressions at each draw.

    By default every variable is taken as the model declares it. Passing `uncentred` changes that for non-centred latent
    paths, where the free variable holds the shocks and the path is computed from them. Each shock variable that is not
    named in `uncentred` is then replaced by the path that it generates, so that a filter can integrate the path out.
    The posterior has no draws of such a path, so expressions that depend on it cannot be evaluated.
    """

    def __init__(self, idata: Any, model: Any, uncentred: Iterable[str] | None = None) -> None:
        self.model = model_of(idata, model).root
        self.groups = matching_groups(idata, self.model)
        self.posterior = self.groups["posterior"]
        self.shape = (self.posterior.sizes["chain"], self.posterior.sizes["draw"])
        self.count = self.shape[0] * self.shape[1]
        try:
            with faults_as_unreadable():
                kept = frozenset(self.model.named_vars if uncentred is None else uncentred)
                self.structure = Structure(self.model, entrywise=True, uncentred=kept)
        except Unreadable as reason:
            raise ValueError(f"The model cannot be read: {reason}.") from None
        require_same_data(changed_data(self.groups, self.model, self.structure.translator))

    def draws(self, variables: Sequence[Variable]) -> Floats:
        """Return the posterior draws of `variables`, flattened and joined into one array (chains * draws, entries)."""
        columns = [np.zeros((self.count, 0))]
        for variable in variables:
            if variable.centring:
                raise ValueError(f"The path that {variable.name!r} drives cannot be integrated out.")
            if variable.name not in self.posterior:
                raise ValueError(
                    f"The posterior has no draws of {variable.name!r}. Pass the model that was sampled, or "
                    "sample again with that among the `var_names`."
                )
            values = self.posterior[variable.name].transpose("chain", "draw", ...).to_numpy()
            require_shape(variable.name, values, variable.leaves.shape)
            columns.append(values.reshape(self.count, variable.size))
        return np.hstack(columns)

    def inputs(self, reads: Expr) -> tuple[Expr, Floats]:
        """Find the random variables that the expressions `reads` depend on, and return their posterior draws.

        The result is a pair: the expression-graph inputs that hold the variables' entries, and the draws of those
        entries, with shape (chains * draws, entries).
        """
        needed = reads.graph.ancestors(reads)
        used = [v for v in self.structure.variables if np.isin(v.leaves.ids, needed).any()]
        return self.structure.leaves(used), self.draws(used)

    def states(self, reads: Expr, frames: Sequence[Frame] = ()) -> Iterator[State]:
        """Iterate over the posterior draws, evaluating the model expressions `reads` at each one.

        Each draw yields a `State`, from which the expressions' values can be read. Any compiled routines in `frames`,
        such as a Kalman filter, have by then been run at that draw too. The same `State` object is overwritten for
        every draw.
        """
        leaves, draws = self.inputs(reads)
        runner = Runner(leaves, reads, frames)
        for position, values in enumerate(draws):
            if runner(values) != OK:
                raise self.impossible(position)
            yield runner.state

    def values(self, expr: Expr) -> Floats:
        """Evaluate `expr` at each posterior draw, and return an array of shape (chains * draws, *expr.shape)."""
        return np.array([state[expr] for state in self.states(expr)])

    def impossible(self, position: int) -> ValueError:
        """Return the error to raise if the data have zero density at draw `position`, counted over all chains."""
        chain, draw = divmod(position, self.shape[1])
        return ValueError(f"The data have no density at draw {draw} of chain {chain}. Pass the model that was sampled.")

    def labelled(self, name: str, draws: Floats, own_dims: Sequence[str] = ()) -> xr.DataArray:
        """Reshape `draws` (chains * draws, ...) into a DataArray with `own_dims`, or else the dims of `name`."""
        dims = ["chain", "draw", *(own_dims or dims_of(self.model, name, draws.ndim - 1))]
        array = xr.DataArray(draws.reshape(*self.shape, *draws.shape[1:]), dims=dims)
        labels: dict[Any, Any] = {dim: np.arange(size) for dim, size in array.sizes.items()}
        labels |= {dim: list(self.model.coords[dim]) for dim in dims if self.model.coords.get(dim)}
        for group in (self.groups.get("observed_data", array), self.posterior):
            labels |= {dim: group[dim] for dim in dims if dim in group.indexes}
        return array.assign_coords(labels)
