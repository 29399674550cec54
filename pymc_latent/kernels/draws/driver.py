"""The sampling loop."""

from pymc_latent.kernels.expression.tape import gather
from pymc_latent.kernels.runtime.frame import (
    ITERATION,
    KEPT,
    OK,
    POSITION,
    STOP,
    TUNING,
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
    """Copy the values of some nodes to the next row of `draws`."""

    nodes: Index
    draws: Matrix
    memory: Vector = shared("memory")
    clock: Integers = shared("clock")

    def run(self) -> int:
        gather(self.memory, self.nodes, self.draws[self.clock[KEPT]])
        return OK


class Sweep(Frame):
    """Run kernels in order, keeping the position on the clock so that a failure can be named."""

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
    """Sweep `tune` times, then record after every `thin` sweeps, until done or told to stop.

    The first `warmup` sweeps, which are none or all of the tuning, are recorded too.
    """

    sweep: Calls
    record: Calls
    tune: int
    draws: int
    thin: int
    warmup: int = 0
    clock: Integers = shared("clock")

    def run(self) -> int:
        clock = self.clock
        while clock[KEPT] < self.warmup + self.draws and not clock[STOP]:
            clock[TUNING] = clock[ITERATION] < self.tune
            status = execute(self.sweep)
            due = clock[ITERATION] == self.tune + (clock[KEPT] - self.warmup + 1) * self.thin
            if status == OK and (due or clock[ITERATION] <= self.warmup):
                status = execute(self.record)
                clock[KEPT] += status == OK
            if status != OK:
                return status
        return OK
