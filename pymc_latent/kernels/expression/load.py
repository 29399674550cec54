"""The kernel that puts a stored draw back into a chain's array of values."""

from pymc_latent.kernels.expression.tape import scatter
from pymc_latent.kernels.runtime.frame import KEPT, OK, Frame, Index, Integers, Matrix, Vector, shared


class LoadDraw(Frame):
    """Copy to the positions `leaves` the row of `draws` (draws, entries) that the chain will store next."""

    leaves: Index
    draws: Matrix
    memory: Vector = shared("memory")
    clock: Integers = shared("clock")

    def run(self) -> int:
        scatter(self.draws[self.clock[KEPT]], self.leaves, self.memory)
        return OK
