"""Kernels that run a recursion over n times, as single nodes of the expression graph.

Each series is contiguous in time, as the vectorised operations around the loop want it. A loop that runs `backwards`
starts at the last time, and its lags look towards later times. Reverse-mode differentiation uses that.
"""

import math

import numpy as np

from pymc_latent.kernels.expression.operations import EXP, LOG, LOG_ADD_EXP, SIGMOID, TABLE
from pymc_latent.kernels.runtime.dispatch import on_scalars
from pymc_latent.kernels.runtime.frame import OK, Frame, Index, Index2, Vector, inline

# Besides the operations of the table, there is the instruction a b + c, which does all of a loop's sums and products.
MULTIPLY_ADD = len(TABLE)
# Which operand is the result of the instruction just before. Reading it back from memory would take longer than a sum.
NEITHER, FIRST, THIRD = range(3)
_at = np.uint64  # an unsigned position is not tested for being negative


@inline
def _exp(x: float, _: float) -> float:
    return math.exp(x)


@inline
def _log(x: float, _: float) -> float:
    return math.log(x)


@inline
def _sigmoid(x: float, _: float) -> float:
    return 1 / (1 + math.exp(-x))


@inline
def _log_add_exp(x: float, y: float) -> float:
    return (x if x > y else y) + math.log1p(math.exp(0.0 if x == y else -abs(x - y)))


# The table's exp and log are made for SIMD. For one number that the next step waits for, the C library's are sooner.
_apply = on_scalars(
    {code: operation.value for code, operation in enumerate(TABLE) if operation.value is not None}
    | {EXP: _exp, LOG: _log, SIGMOID: _sigmoid, LOG_ADD_EXP: _log_add_exp}
)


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

    instructions: (
        Index2  # rows of: the operation, which operand was just computed, and the registers of the result, a, b and c
    )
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
            last = 0.0
            for k in range(len(code)):
                op, fresh, b = code[k, 0], code[k, 1], r[code[k, 4]]
                if op != MULTIPLY_ADD:
                    last = _apply(np.int64(op), last if fresh == FIRST else r[code[k, 3]], b)
                elif fresh == FIRST:
                    last = last * b + r[code[k, 5]]
                elif fresh == THIRD:
                    last = r[code[k, 3]] * b + last
                else:
                    last = r[code[k, 3]] * b + r[code[k, 5]]
                r[code[k, 2]] = last
            for i in range(self.results.size):
                outputs[_at(i * n + t)] = r[self.results[i]]
        return OK
