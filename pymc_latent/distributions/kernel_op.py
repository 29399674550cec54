"""PyTensor operations that are computed by a compiled kernel."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.op import Op

from pymc_latent.kernels.runtime.frame import OK

Shape = tuple[int, ...]


class KernelOp(Op):
    """An operation on float arrays that the compiled sweep can call with no Python in between.

    Its frame has the vectors `inputs` and `outputs`: all arguments and all results, each flattened in C
    order and joined. Invalid parameters give NaN or -inf results, not a failing status.
    """

    def frame(self, *shapes: Shape) -> Any:
        """A new frame for arguments of these shapes."""
        raise NotImplementedError

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        """The shapes of the results for arguments of these shapes."""
        raise NotImplementedError

    def perform(self, node: Any, inputs: list[NDArray[Any]], storage: list[list[Any]]) -> None:
        shapes = [np.shape(value) for value in inputs]
        frame = self.frame(*shapes)
        frame.inputs[:] = np.concatenate([np.ravel(value) for value in inputs])
        if (status := frame()) != OK:
            raise RuntimeError(f"{type(self).__name__} failed with status {status.name}.")
        start = 0
        for cell, shape in zip(storage, self.output_shapes(*shapes), strict=True):
            stop = start + int(np.prod(shape))
            cell[0] = frame.outputs[start:stop].reshape(shape)
            start = stop
