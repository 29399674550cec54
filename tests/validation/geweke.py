"""Geweke's (2004) joint-distribution test.

The data are a free variable. Alternating the library's sweep with a NumPy draw of the data must leave the
joint prior invariant, which a second NumPy simulator draws from directly.
"""

from dataclasses import dataclass

import numpy as np
import pymc as pm

import pymc_latent as pml
from pymc_latent.graph.evaluate import State
from pymc_latent.kernels.runtime.frame import TUNING
from pymc_latent.sampling.chains import CompiledSweep
from pymc_latent.sweep.machine import Machine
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


def compiled_sweep(case):
    """The sweep that `pml.sample` would run if `y` were observed, recording every variable."""
    model = case.build()
    placeholder = (pm.Metropolis if "int" in model["y"].dtype else pml.CompiledMetropolis)([model["y"]], model=model)
    steps = pml.assign_steps(model, [placeholder, *case.steps(model)]).methods[1:]
    assert {type(step).__name__ for step in steps} == set(case.expected)
    structure = steps[0]._bind().structure
    return structure, CompiledSweep(structure, steps, {v.name: v.leaves for v in structure.variables})


def z_scores(case, iterations, seed=1):
    rng = np.random.default_rng(seed)
    structure, sweep = compiled_sweep(case)
    values, tune, state = case.prior(rng), 1000, State(structure.graph)
    for name, value in (values | {"y": case.data(rng, **values)}).items():
        state[sweep.outputs[name]] = value
    machine = Machine(sweep.program, state, rng)
    # New data start a new run: its prelude, a sweep that relies on that, and one that reuses what the first left.
    kernels = [machine.link(frame) for frame in (*sweep.program.prelude, machine.sweep, machine.sweep)]
    successive = []
    for iteration in range(tune + iterations):
        state[sweep.outputs["y"]] = y = case.data(rng, **values)
        machine.clock[TUNING] = iteration < tune
        for run in kernels:
            run()
        values = {name: state[sweep.outputs[name]] for name in values}
        successive.append(summaries(values.values(), y))
    direct = []
    for _ in range(iterations // 2):
        values = case.prior(rng)
        direct.append(summaries(values.values(), case.data(rng, **values)))
    successive, direct = np.array(successive[tune:]), np.array(direct)
    error = standard_error(successive[None])
    assert np.median(error / direct.std(axis=0)) < 0.1, "too few effective draws to tell"
    return (successive.mean(axis=0) - direct.mean(axis=0)) / np.hypot(error, direct.std(axis=0) / len(direct) ** 0.5)
