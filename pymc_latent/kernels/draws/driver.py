"""The compiled loop that runs a chain's sweeps and stores its draws."""

from pymc_latent.kernels.expression.tape import gather
from pymc_latent.kernels.runtime.frame import (
    ITERATION,
    KEPT,
    OK,
    POSITION,
    STOP,
    TUNING,
    TUNING_LENGTH,
    Calls,
    Frame,
    Index,
    Integers,
    Matrix,
    Vector,
    call,
    execute,
    shared,
)


class Store(Frame):
    """Store the current MCMC draw, by copying the recorded quantities to the next free row of `draws`.

    `nodes` are the positions of those quantities in `memory`, the chain's array of values.
    """

    nodes: Index
    draws: Matrix
    memory: Vector = shared("memory")
    clock: Integers = shared("clock")

    def run(self) -> int:
        gather(self.memory, self.nodes, self.draws[self.clock[KEPT]])
        return OK


class Sweep(Frame):
    """Run one sweep of the sampler: a list of kernels, in order, up to the first that fails.

    The chain's clock counts the sweeps, and holds the running kernel's position so that a failure can name its step.
    """

    calls: Calls
    clock: Integers = shared("clock")

    def run(self) -> int:
        for k in range(len(self.calls)):
            self.clock[POSITION] = k
            status = call(self.calls, k)
            if status != OK:
                return status
        self.clock[POSITION] = len(self.calls)
        self.clock[ITERATION] += 1
        return OK


class Loop(Frame):
    """Run a chain's Gibbs sweeps until it has done `last` in all or is stopped, recording every `thin`-th draw.

    `request` holds (last, thin), and may change between calls. Thinning counts from the start of the call. The compiled
    steps in `record` store a draw. If `thin` is 0, nothing is recorded.
    """

    sweep: Calls
    record: Calls
    request: Integers
    clock: Integers = shared("clock")

    def run(self) -> int:
        clock, last, thin = self.clock, self.request[0], self.request[1]
        due = clock[ITERATION] + thin
        while clock[ITERATION] < last and not clock[STOP]:
            clock[TUNING] = clock[ITERATION] < clock[TUNING_LENGTH]
            status = execute(self.sweep)
            if status == OK and clock[ITERATION] == due:
                status, due = execute(self.record), due + thin
                clock[KEPT] += status == OK
            if status != OK:
                return status
        return OK
