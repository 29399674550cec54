"""Geweke's (2004) joint-distribution test.

The data are a free variable. Alternating the library's sweep with a NumPy draw of the data must leave the
joint prior invariant, which a second NumPy simulator draws from directly. Counts are read only as data, so each set
of counts that comes up gets a sweep of its own.
"""

from dataclasses import dataclass

import numpy as np

import pymc_latent as pml
from cases.diagnostics import standard_error
from pymc_latent.chains.compiled import CompiledSweep
from pymc_latent.graph.evaluate import State
from pymc_latent.kernels.runtime.frame import TUNING
from pymc_latent.sampling.planning.assign import Plan
from pymc_latent.steps.compiled import binding_of
from pymc_latent.sweep.machine import Machine


@dataclass
class Case:
    """`prior(rng)` draws the parameters by name, and `data(rng, **parameters)` draws `y`."""

    build: object
    prior: object
    data: object
    steps: object = lambda model: []
    expected: tuple = ()
    counts: bool = False  # `build` then takes `y`


def ends(values, y):
    """The first and last entries of each variable of one joint draw, and then those of the data."""
    flat = [value.ravel() for value in map(np.asarray, values)]
    return [*(x[end] for x in flat for end in (0, -1)[: x.size]), np.ravel(y)[0], np.ravel(y)[-1]]


def summaries(draws):
    """Bounded or light-tailed functions of the `ends` of each draw, and their products with the data."""
    x, y = np.split(np.arcsinh(np.array(draws, float)), [-2], axis=1)
    i, j = np.triu_indices(x.shape[1])
    with_data = [(x[:, :, None] * power[:, None]).reshape(len(x), -1) for power in (y, y * y)]
    return np.hstack([x, x[:, i] * x[:, j], *with_data])


class Sweep:
    """The sweep that `pml.sample` would plan for an observed `y`, before any pilot run, tuned by `tune` calls."""

    def __init__(self, case, values, y, rng, tune):
        model = case.build(y) if case.counts else case.build()
        placeholders = [] if case.counts else [pml.CompiledMetropolis([model["y"]], model)]
        steps = Plan(model, [*placeholders, *case.steps(model)]).all_steps()[len(placeholders) :]
        assert {type(step).__name__ for step in steps} == set(case.expected)
        structure = binding_of(steps[0]).structure
        sweep = CompiledSweep(structure, steps, {v.name: v.leaves for v in structure.variables})
        self.leaves, self.state, self.tune = sweep.outputs, State(structure.graph), tune
        self.place(values, y)
        self.machine = machine = Machine(sweep.program, self.state, rng)
        # New data start a new run: its prelude, a sweep that relies on that, and one that reuses what the first left.
        self.kernels = [machine.link(frame) for frame in (*sweep.program.prelude, machine.sweep, machine.sweep)]

    def place(self, values, y):
        for name, leaves in self.leaves.items():
            self.state[leaves] = y if name == "y" else values[name]

    def __call__(self, values, y):
        self.place(values, y)
        self.machine.clock[TUNING], self.tune = self.tune > 0, self.tune - 1
        for run in self.kernels:
            run()
        return {name: self.state[self.leaves[name]] for name in values}


def z_scores(case, iterations, seed=1):
    rng, tune, sweeps, successive = np.random.default_rng(seed), 1000, {}, []
    values = case.prior(rng)
    for _ in range(tune + iterations):
        y = case.data(rng, **values)
        if (key := tuple(y) if case.counts else None) not in sweeps:
            sweeps[key], apart = Sweep(case, values, y, rng, 200 if case.counts else tune), values
            while case.counts and sweeps[key].tune:
                apart = sweeps[key](apart, y)
        values = sweeps[key](values, y)
        successive.append(ends(values.values(), y))
    direct = []
    for _ in range(iterations // 2):
        values = case.prior(rng)
        direct.append(ends(values.values(), case.data(rng, **values)))
    successive, direct = summaries(successive[tune:]), summaries(direct)
    error = standard_error(successive[None])
    assert np.median(error / direct.std(axis=0)) < 0.1, "too few effective draws to tell"
    return (successive.mean(axis=0) - direct.mean(axis=0)) / np.hypot(error, direct.std(axis=0) / len(direct) ** 0.5)
