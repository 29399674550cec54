"""Kernels that run a recursion over n times, as single nodes of the expression graph.

Each series is contiguous in time, as the vectorised operations around the loop want it. A loop that runs `backwards`
starts at the last time, and its lags look towards later times. Reverse-mode differentiation uses that.
"""

import numpy as np

from pymc_latent.kernels.expression.interpreter import apply
from pymc_latent.kernels.expression.operations import TABLE
from pymc_latent.kernels.runtime.frame import OK, Frame, Index, Index2, Vector, inline

MULTIPLY_ADD = len(TABLE)  # the instruction a b + c, which does all of a loop's sums and products
_at = np.uint64  # an unsigned position is not tested for being negative


class LinearLoop(Frame):
    """Kernel for the sparse linear recursion x[i, t] = d[i, t] + Σ g[e, t] x[column[e], t - lag[e]].

    The sum is over the links e from `first[i]` up to `first[i + 1]`, and x is zero before the first time. `inputs`
    begins with d (m, n), and g[e, t] is `inputs[position[e] + stride[e] * t]`. `outputs` receives x (m, n).
    """

    first: Index  # (m + 1,)
    column: Index
    lag: Index
    position: Index
    stride: Index  # 0 for a coefficient that is constant over time, and otherwise 1
    separate: bool  # whether each row has one link, to its own last value
    n: int
    backwards: bool
    inputs: Vector
    outputs: Vector

    def run(self) -> int:
        n, inputs, x = self.n, self.inputs, self.outputs
        begin, direction = (n - 1, -1) if self.backwards else (0, 1)
        if self.separate:
            for i in range(self.column.size):
                _first_order(
                    inputs[i * n :], inputs[self.position[i] :], self.stride[i], x[i * n :], n, begin, direction
                )
            return OK
        for step in range(n):
            t = begin + direction * step
            for i in range(self.first.size - 1):
                total = inputs[_at(i * n + t)]
                for e in range(self.first[i], self.first[i + 1]):
                    lag = np.int64(self.lag[e])
                    if lag <= step:
                        g = inputs[_at(self.position[e] + self.stride[e] * t)]
                        total += g * x[_at(self.column[e] * n + t - direction * lag)]
                x[_at(i * n + t)] = total
        return OK


@inline
def _first_order(d: Vector, g: Vector, stride: int, x: Vector, n: int, begin: int, direction: int) -> None:
    """Run x[t] = d[t] + g[stride * t] x[t - 1], with the last value in a register so that no step waits for memory."""
    last = x[begin] = d[begin]
    for step in range(1, n):
        t = begin + direction * step
        last = d[_at(t)] + g[_at(stride * t)] * last
        x[_at(t)] = last


class InterpretedLoop(Frame):
    """Kernel that runs a list of scalar instructions once for each time.

    The `registers` hold, in order, the inputs that are constant over time, the present entry of each sequence, the
    lagged outputs, and then constants and intermediate results. `inputs` holds the constant inputs, the sequences (p,
    n), and then what each lagged output is until the loop has run for that many steps. Row i of `outputs` (m, n)
    records the register `results[i]`.
    """

    instructions: Index2  # rows of: the operation, the result's register, and three operands' registers
    registers: Vector
    fixed: int  # the number of inputs that are constant over time
    sequences: int
    taps: Index2  # rows of: the row of `outputs`, the lag, and the position in `inputs` of the initial values
    results: Index
    n: int
    backwards: bool
    inputs: Vector
    outputs: Vector

    def run(self) -> int:
        n, r, code, taps, inputs, outputs = (
            self.n,
            self.registers,
            self.instructions,
            self.taps,
            self.inputs,
            self.outputs,
        )
        begin, direction = (n - 1, -1) if self.backwards else (0, 1)
        for i in range(self.fixed):
            r[i] = inputs[i]
        for step in range(n):
            t = begin + direction * step
            for i in range(self.sequences):
                r[_at(self.fixed + i)] = inputs[_at(self.fixed + i * n + t)]
            for k in range(len(taps)):
                row, lag, start = np.int64(taps[k, 0]), np.int64(taps[k, 1]), np.int64(taps[k, 2])
                lagged = outputs[_at(row * n + t - direction * lag)] if lag <= step else inputs[_at(start + step)]
                r[_at(self.fixed + self.sequences + k)] = lagged
            for k in range(len(code)):
                op, a, b = code[k, 0], r[code[k, 2]], r[code[k, 3]]
                r[code[k, 1]] = a * b + r[code[k, 4]] if op == MULTIPLY_ADD else apply(np.int64(op), a, b)
            for i in range(self.results.size):
                outputs[_at(i * n + t)] = r[self.results[i]]
        return OK
