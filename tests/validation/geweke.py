"""Geweke's (2004) joint-distribution test.

The data are a free variable. Alternating the library's sweep with a NumPy draw of the data must leave the
joint prior invariant, which a second NumPy simulator draws from directly.
"""

from dataclasses import dataclass

import numpy as np

import pymc_latent as pml
from pymc_latent.steps.compiled import Update, _Chain
from tests.support.checks import standard_error


@dataclass
class Case:
    """`prior(rng)` draws the parameters by name, and `data(rng, **parameters)` draws `y`."""

    build: object
    prior: object
    data: object
    steps: object = lambda model: []
    expected: tuple = ()


def summaries(values, y):
    """Bounded or light-tailed functions of one joint draw, and their products with the data."""
    x = np.concatenate([np.ravel(value)[[0, -1]] if np.size(value) > 1 else [np.ravel(value)[0]] for value in values])
    x, y = np.arcsinh(x), np.arcsinh(np.ravel(y)[[0, -1]])
    i, j = np.triu_indices(x.size)
    return np.concatenate([x, x[i] * x[j], np.outer(x, y).ravel(), np.outer(x, y * y).ravel()])


def sweep(case, rng):
    """The steps' actions fused as `pml.sample` fuses them, with no step for the data."""
    model = case.build()
    placeholder = pml.CompiledMetropolis([model["y"]], model)
    steps = pml.assign_steps(model, [placeholder, *case.steps(model)]).methods[1:]
    assert {type(step).__name__ for step in steps} == set(case.expected)
    actions = [action for step in steps for action in step._bind()[2].actions]
    return model, _Chain(steps[0]._bind()[0], Update(actions, {}), rng)


def z_scores(case, iterations, seed=1):
    rng = np.random.default_rng(seed)
    model, chain = sweep(case, rng)
    structure, values, tune = chain.structure, case.prior(rng), 1000
    names = list(values)
    point = {}
    for name, value in values.items():
        rv, transform = model[name], model.rvs_to_transforms[model[name]]
        raw = (
            value
            if transform is None
            else structure.translator(
                transform.forward(rv.type.constant_type(rv.type, np.asarray(value)), *rv.owner.inputs)
            )
        )
        point[model.rvs_to_values[rv].name] = raw
    leaves = {name: structure.variable(name).leaves.ids for name in names}
    successive = []
    for iteration in range(tune + iterations):
        point["y"] = case.data(rng, **values)
        point = chain.step(point, iteration < tune)[0]
        values = {name: chain._machine.memory[ids] for name, ids in leaves.items()}
        successive.append(summaries(values.values(), point["y"]))
    direct = []
    for _ in range(iterations // 2):
        values = case.prior(rng)
        direct.append(summaries(values.values(), case.data(rng, **values)))
    successive, direct = np.array(successive[tune:]), np.array(direct)
    error = standard_error(successive[None])
    assert np.median(error / direct.std(axis=0)) < 0.1, "too few effective draws to tell"
    return (successive.mean(axis=0) - direct.mean(axis=0)) / np.hypot(error, direct.std(axis=0) / len(direct) ** 0.5)
