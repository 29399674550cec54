"""A model that is given new data must fit as one that was built with them."""

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

import pymc_latent as pml

# So short that round-off has no time to grow, or to turn an acceptance into a rejection.
_SHORT = {"draws": 4, "tune": 2, "chains": 1, "cores": 1, "random_seed": 1}
_SHORT |= {"progressbar": False, "compute_convergence_checks": False}


def fit_differences(recipe):
    """Yields the occasion of each pair of fits, and how they differ, or None."""
    yield from _after_set_data(recipe)
    yield from _in_a_batch(recipe)


def _after_set_data(recipe):
    """One input changes alone, a scalar if there is one, so that no other change can give it away; then all do."""
    model, data = recipe.build(), recipe.data()
    alone = [name for name in data if np.ndim(data[name]) == 0] or list(data)
    alive = []
    for change in ({alone[-1]: recipe.data(1)[alone[-1]]}, recipe.data(2, longer=2)):
        alive.append(pml.assign_steps(model))  # these hold on to the reading of the old data
        pm.set_data(change, model=model)
        data |= change
        refilled, fresh = (pml.sample(model=m, **_SHORT) for m in (model, recipe.build(data)))
        yield "after set_data", _difference(refilled, fresh, f"with new {list(change)}")


def _in_a_batch(recipe):
    """Two series change the observations of `y` alone, which lets a batch keep its reading. One changes all."""
    model = recipe.build()
    (observed,) = (v.name for v in ancestors([model.rvs_to_values[model["y"]]]) if v.name in recipe.inputs)
    series = {f"new y, {k}": {observed: recipe.data(k)[observed]} for k in (1, 2)}
    series["longer"] = recipe.data(3, longer=1)
    shared = pml.sample_many(model, series, **_SHORT)
    fresh = pml.sample_many(lambda entry: recipe.build(recipe.data() | entry), series, **_SHORT)
    for name in series:
        error = shared.errors.get(name) or fresh.errors.get(name)
        yield "in a batch", f"'{name}': {error}" if error else _difference(shared[name], fresh[name], f"in '{name}'")


def _difference(refilled, fresh, occasion):
    for name in fresh.posterior.data_vars:
        got, expected = refilled.posterior[name].values, fresh.posterior[name].values
        if got.shape != expected.shape or not np.allclose(got, expected, rtol=1e-5, atol=1e-7):
            return f"{occasion}, '{name}' ends at {got[0, -1]}, and afresh at {expected[0, -1]}"
    return None
