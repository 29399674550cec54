"""Chains whose steps are all compiled. They run without Python, so several can run on threads."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from pymc_latent.chains.chain import Chain, Draws
from pymc_latent.graph.actions import index
from pymc_latent.graph.evaluate import State, schedule
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.draws.driver import Loop, Store
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.moves.audit_samples import KeepDraw
from pymc_latent.kernels.runtime.frame import OK
from pymc_latent.reading.audit import Audit, audit_deterministics
from pymc_latent.reading.model import Structure
from pymc_latent.steps.compiled import CompiledStep, binding_of, sweep_program
from pymc_latent.steps.stepping import STAT_TYPES
from pymc_latent.sweep.machine import Machine
from pymc_latent.sweep.program import new_audit_samples
from pymc_latent.sweep.work import work_done


class CompiledSweep:
    """One Gibbs iteration in compiled form: each step runs once, and then the values to store are computed.

    The stored values are the sampler stats and `outputs`, which maps each variable's name to its expression. All the
    chains of a fit share one such object. `one_draw` holds arrays with the shapes of a single draw, as a template for
    allocating storage.
    """

    def __init__(self, structure: Structure, steps: Sequence[CompiledStep], outputs: dict[str, Expr]) -> None:
        graph, updates = structure.graph, [binding_of(step).update for step in steps]
        names = dict.fromkeys(name for update in updates for name in update.stats)
        # As in PyMC, a stat that several steps report gets an axis for them.
        stats = {name: graph.join(u.stats[name] for u in updates if name in u.stats) for name in names}
        stats = {name: nodes[0] if nodes.size == 1 else nodes for name, nodes in stats.items()}
        self.outputs, self.recorded = outputs, [*outputs.values(), *stats.values()]
        self.one_draw = Draws(*({name: np.empty(x.shape) for name, x in group.items()} for group in (outputs, stats)))
        self._deterministics = {v: outputs[v.name] for v in structure.model.deterministics if v.name in outputs}
        computed = graph.join(self._deterministics.values())
        self.keep = KeepDraw(
            draws=new_audit_samples(structure, sides=1),
            overflows=new_audit_samples(structure, sides=1),
            watched=index(computed[ops.HAS_OPERANDS[computed.op]]),
        )
        self.program = sweep_program(structure, steps)
        self.compute = schedule(graph, graph.ancestors(graph.join(self.recorded), known=self.program.fresh))

    @staticmethod
    def reported_stat(name: str, values: np.ndarray) -> np.ndarray:
        """Convert the stored values (chain, draw, ...) of a sampler stat from floats to the type that PyMC gives it."""
        return values.astype(STAT_TYPES.get(name, float), copy=False)

    def audit_densities(self, chains: Sequence["CompiledChain"]) -> None:
        """Check our log-density against PyMC's at some of the chains' draws and rejected proposals.

        Raises `Disagreement` if they differ, and `Refusal` if a conditional that the user stated is wrong at a draw.
        """
        structure = self.program.structure
        for chain, of_update in product(chains, self.program.audits):
            # A wrong conditional may be why a chain failed, and before it had kept a draw.
            last = [chain.machine.state()] if chain.machine.status != OK else []
            for state in (*chain.machine.kept(self.keep.draws)[:: len(chains), 0], *last):
                of_update(state)
        audit = Audit(structure, structure.variables)
        for machine in (chain.machine for chain in chains):
            machine.audit_failure(audit)
            for (state,) in machine.kept(self.keep.draws):
                audit.draw(state)
            machine.audit_rejections(audit)

    def audit_deterministics(self, chains: Sequence["CompiledChain"]) -> None:
        """Check the recorded deterministics against PyMC's at some draws, including some where one was not finite.

        Raises `Disagreement` if they differ.
        """
        for machine in (chain.machine for chain in chains if self._deterministics):
            for (state,) in (*machine.kept(self.keep.draws), *machine.kept(self.keep.overflows)):
                audit_deterministics(self.program.structure, state, self._deterministics)


class CompiledChain(Chain):
    """A Markov chain that repeats a compiled Gibbs sweep, starting from the state `start`.

    It runs without the GIL, so several chains can run in parallel on threads.
    """

    def __init__(self, sweep: CompiledSweep, start: State, rng: np.random.Generator, tune: int, draws: Draws) -> None:
        self.machine = machine = Machine(sweep.program, start, rng, tune)
        self.draws, self.clock, self._request = draws, machine.clock, np.zeros(2, np.int64)
        stores = [
            Store(nodes=index(expr.ravel()), draws=machine.linker.adopt(array.reshape(len(array), expr.size)))
            for expr, array in zip(sweep.recorded, draws.arrays, strict=True)
        ]
        self.record = [*sweep.compute, *stores, sweep.keep]  # the kernels that store a draw
        self._loop = machine.link(Loop(sweep=[machine.sweep], record=self.record, request=self._request))

    def run_until(self, last: int, thin: int) -> None:
        self._request[:] = last, thin
        self._loop()

    def operations(self) -> float:
        return work_done(self.machine)
