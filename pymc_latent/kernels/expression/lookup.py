"""Indexing of a long array by the model's discrete variables, as in `x[t - lag]`."""

import math

from pymc_latent.kernels.runtime.frame import OK, Frame, Integers, Vector


class LookUp(Frame):
    """Compute outputs[i] = table[first[i] + stride * index[i]], where `inputs` holds the index and then the table.

    As in NumPy, a negative index counts back from `length`. One that is out of range gives NaN.

    With `transposed`, this is the adjoint: `inputs` holds the index and then a value for each of its entries, and
    `outputs` receives the sum of those values at each place of the table.
    """

    first: Integers
    stride: int
    length: int
    transposed: bool
    inputs: Vector
    outputs: Vector

    def run(self) -> int:
        count = self.first.size
        index, values = self.inputs[:count], self.inputs[count:]
        for i in range(self.outputs.size):
            self.outputs[i] = 0.0 if self.transposed else math.nan
        for i in range(count):
            if -self.length <= index[i] < self.length:
                place = self.first[i] + self.stride * int(index[i] + self.length if index[i] < 0 else index[i])
                if self.transposed:
                    self.outputs[place] += values[i]
                else:
                    self.outputs[i] = values[place]
        return OK
