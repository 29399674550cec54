"""The run-time state of one chain's compiled sampler: current values, random generator and counters."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pymc.exceptions import SamplingError

from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Floats
from pymc_latent.kernels.draws.driver import Sweep
from pymc_latent.kernels.moves.audit_samples import AuditSamples
from pymc_latent.kernels.runtime.frame import CLOCK_SIZE, ITERATION, POSITION, TUNING_LENGTH, Frame, Linker, Status
from pymc_latent.kernels.runtime.random import new_stream
from pymc_latent.reading.audit import Audit
from pymc_latent.sweep.program import Program

_CAUSES = {
    Status.NOT_FINITE: "it met a value that is not finite, or a parameter outside its range",
    Status.IMPROPER: (
        "its conditional distribution is improper, or too nearly so to compute. Under a flat prior, the usual "
        "causes are collinear regressors, too few observations and a perfect fit; use a proper prior"
    ),
    Status.SINGULAR: (
        "the observations have a singular covariance: there are more observed series than shocks and measurement errors"
    ),
}


class Machine:
    """The runner of one chain's compiled Gibbs sweep, with that chain's values, random stream and counters.

    `program` holds the sweep's compiled routines. They update `state`, the current values of the model's variables and
    of the expressions computed from them, in place. `tune` is the number of tuning sweeps, or 0 if that is not known.
    """

    def __init__(self, program: Program, state: State, rng: np.random.Generator, tune: int = 0) -> None:
        self.program, self.memory = program, state.memory
        self.clock, self.status = np.zeros(CLOCK_SIZE, np.int64), Status.OK
        self.clock[TUNING_LENGTH] = tune
        self.linker = Linker({"memory": self.memory, "rng": new_stream(rng), "clock": self.clock}, private=True)
        self.sweep = Sweep(calls=program.frames)
        for frame in program.prelude:
            self.link(frame)()

    def link(self, frame: Frame) -> Callable[[], None]:
        """Return a function that runs a kernel on this chain's state, and raises a `SamplingError` if it fails."""
        run, ok = self.linker.link(frame), Status.OK

        def checked() -> None:
            if (status := run()) is not ok:
                self.status = status
                raise self._failure(status) from self.linker.error

        return checked

    def kept(self, audit_samples: AuditSamples) -> Floats:
        """Return the states that this chain has saved so that their log-densities can be checked against PyMC's.

        The array has the shape (samples, 1 or 2, scalar unknowns). A saved draw is one state. A rejected proposal is
        two: the current state and the proposed one.
        """
        return self.linker.own(audit_samples.points)[: int(self.linker.own(audit_samples.events)[0])]

    def state(self) -> Floats:
        """Return the current values of all the model's free variables, as one flat vector."""
        structure = self.program.structure
        return self.memory[structure.leaves(structure.variables).ids]

    def audit_rejections(self, audit: Audit) -> None:
        """Check with PyMC a sample of the proposals that this chain rejected for a log-density that was not finite."""
        for audit_samples in self.program.audit_samples:
            for current, proposed in self.kept(audit_samples):
                audit.rejection(current, proposed)

    def audit_failure(self, audit: Audit) -> None:
        """After a chain fails on a NaN or infinite value, compare our log-density with PyMC's at its state.

        The comparison tells whether the fault lies in our compiled arithmetic and not in the model: `audit` raises
        `Disagreement` if the two log-densities differ. Nothing is done after any other kind of failure.
        """
        if self.status == Status.NOT_FINITE:
            audit.draw(self.state())

    def _failure(self, status: Status) -> Any:
        """Return the exception for a failed kernel, which names its step, the iteration and the cause."""
        if isinstance(self.linker.error, KeyboardInterrupt):
            return self.linker.error
        label = [*self.program.labels, "Recording the draw"][self.clock[POSITION]]
        cause = _CAUSES.get(status, f"an operation raised {self.linker.error!r}")
        return SamplingError(f"{label} failed at iteration {self.clock[ITERATION]}: {cause}.")
