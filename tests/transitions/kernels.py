"""Runs steps as transition kernels on given values of a model's variables.

Values are dicts of arrays whose last axis is the draw, as in `languages`.
"""

import numpy as np
import pytensor
from pymc.step_methods.compound import CompoundStep, flatten_steps

from pymc_latent._compat import PYMC6, in_terms_of
from pymc_latent.graph.actions import copy
from pymc_latent.graph.evaluate import State, schedule
from pymc_latent.kernels.draws.driver import Sweep
from pymc_latent.kernels.runtime.frame import TUNING, _called
from pymc_latent.steps.compiled import CompiledStep, binding_of, sweep_program
from pymc_latent.steps.joined import JoinedSteps
from pymc_latent.sweep.machine import Machine

_TUNE, _TUNE_IN_PYTHON = 250, 100


class _Kernel:
    """A sweep that has been tuned. Subclasses define `_move`, on a flat vector of all the variables."""

    def __init__(self, model, values):
        self._shapes = {rv.name: values[rv.name].shape[:-1] for rv in model.free_RVs}

    def _flat(self, values):
        return np.vstack([values[name].reshape(-1, values[name].shape[-1]) for name in self._shapes]).T.astype(float)

    def _named(self, flat):
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes.values()])
        parts = zip(self._shapes.items(), np.split(np.transpose(flat), ends[:-1]), strict=True)
        return {name: part.reshape(shape + part.shape[1:]) for (name, shape), part in parts}

    def once_from_each(self, values):
        return self._named([self._move(start) for start in self._flat(values)])

    def chain(self, values, length):
        """Run from the first of the draws."""
        draws = [self._flat(values)[0]]
        for _ in range(length):
            draws.append(self._move(draws[-1]))
        return self._named(draws[1:])


class CompiledKernel(_Kernel):
    """The compiled sweep of `pml.sample`. Several steps run twice in a call, to reuse nodes as sweeps do."""

    def __init__(self, model, steps, values, rng):
        super().__init__(model, values)
        structure = binding_of(steps[0]).structure
        graph, variables = structure.graph, structure.variables
        self._inputs = graph.join(v.centring.source if v.centring else v.leaves for v in variables).ids
        outputs = graph.join(structure.translator.expr(v.rv) for v in variables)
        program, self._outputs = sweep_program(structure, steps), outputs.ids
        paths = []
        for variable, centring in structure.centred.items():
            paths += [
                *schedule(graph, graph.ancestors(centring.states)),
                *copy(centring.states, variable.leaves).frames,
            ]
        state = structure.state_at({name: value[..., 0] for name, value in values.items()})
        self._machine = machine = Machine(program, State(graph, state.memory), rng, _TUNE)
        machine.clock[TUNING], tune = True, machine.link(machine.sweep)
        for _ in range(_TUNE):
            tune()
        machine.clock[TUNING] = False
        sweeps = [machine.sweep] * min(len(steps), 2)
        calls = [*paths, *program.prelude, *sweeps, *schedule(graph, graph.ancestors(outputs))]
        self._run = machine.link(Sweep(calls=calls))
        self.reached = {kernel.__name__ for kernel in _called(machine.sweep)}

    def _move(self, start):
        self._machine.memory[self._inputs] = start
        self._run()
        return self._machine.memory[self._outputs]


class PyMCKernel(_Kernel):
    """A `CompoundStep`, called on points as `pm.sample` calls it."""

    def __init__(self, model, steps, values, rng):
        super().__init__(model, values)
        self._model, self._step, self.reached = model, JoinedSteps(steps), set()
        inputs = {rv: rv.type() for rv in model.free_RVs}
        forward = [
            transform.forward(inputs[rv], *rv.owner.inputs)
            if (transform := model.rvs_to_transforms[rv])
            else inputs[rv]
            for rv in model.free_RVs
        ]
        self._forward = pytensor.function(list(inputs.values()), in_terms_of(model, inputs, forward))
        self._backward = pytensor.function(model.value_vars, model.replace_rvs_by_values(model.free_RVs))
        self._step.setup_chain(rng, _TUNE_IN_PYTHON, 0) if PYMC6 else self._step.set_rng(rng)
        self.chain(values, _TUNE_IN_PYTHON)
        self._step.stop_tuning()

    def _move(self, start):
        model, named = self._model, self._named(start)
        transformed = self._forward(*(named[rv.name].astype(rv.dtype) for rv in model.free_RVs))
        point = {value.name: x for value, x in zip(model.value_vars, transformed, strict=True)}
        point, _ = self._step.step(point)
        return np.concatenate([np.ravel(x) for x in self._backward(*(point[v.name] for v in model.value_vars))])


def tuned_kernel(model, steps, values, rng):
    compiled = all(isinstance(step, CompiledStep) for step in flatten_steps(CompoundStep(steps)))
    return (CompiledKernel if compiled else PyMCKernel)(model, steps, values, rng)
