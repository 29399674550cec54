"""The linear recursion x[0] = d[0], x[t] = d[t] + G[t] x[t-1]."""

from pymc_latent.kernels.linalg.products import unpack
from pymc_latent.kernels.runtime.frame import OK, Frame, Vector


class Recursion(Frame):
    """A compiled routine that runs the vector recursion x[0] = d[0], x[t] = d[t] + G[t] x[t-1], for `count` series.

    Each series has n times and m states. The flat array `inputs` holds d, of shape (count, n, m), followed by G, of
    shape (count, periods, m, m). `periods` is 1 if G is constant over time, and otherwise n - 1. `outputs` receives x,
    of shape (count, n, m), flattened.
    """

    inputs: Vector
    outputs: Vector
    count: int
    periods: int
    n: int
    m: int

    def run(self) -> int:
        d, start = unpack(self.inputs, 0, self.count, self.n, self.m)
        G, _ = unpack(self.inputs, start, self.count * self.periods, self.m, self.m)
        x, _ = unpack(self.outputs, 0, self.count, self.n, self.m)
        for unit in range(self.count):
            for t in range(self.n):
                k = unit * self.periods + min(t, self.periods) - 1
                for i in range(self.m):
                    total = d[unit, t, i]
                    for j in range(self.m if t else 0):
                        total += G[k, i, j] * x[unit, t - 1, j]
                    x[unit, t, i] = total
        return OK
