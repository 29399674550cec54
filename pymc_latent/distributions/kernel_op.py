"""PyTensor operations that are computed by a compiled kernel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.op import Op

from pymc_latent.kernels.runtime.frame import OK, Linker

Shape = tuple[int, ...]


class KernelOp(Op):
    """A PyTensor operation on float arrays that a compiled sweep can call with no Python in between.

    Its kernel has the vectors `inputs` and `outputs`: all arguments and all results, each flattened in C order and
    joined. Invalid parameters give NaN or -inf results, and no failing status.
    """

    def frame(self, *arguments: NDArray[Any]) -> Any:
        """Return a new kernel for arguments like these. Only their shapes, and the gaps in any data, may matter."""
        raise NotImplementedError

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        """Return the shapes of the results, given those of the arguments."""
        raise NotImplementedError

    def perform(self, node: Any, inputs: list[NDArray[Any]], storage: list[list[Any]]) -> None:
        shapes = tuple(np.shape(value) for value in inputs)
        outputs, start = self.linked(*inputs)(inputs), 0
        for cell, shape in zip(storage, self.output_shapes(*shapes), strict=True):
            stop = start + int(np.prod(shape))
            cell[0] = outputs[start:stop].reshape(shape)
            start = stop

    def linked(self, *arguments: NDArray[Any]) -> "LinkedKernel":
        """Return the kernel for these arguments as a Python function."""
        return LinkedKernel(self.frame(*map(np.asarray, arguments)))


class LinkedKernel:
    """A kernel with the vectors `inputs` and `outputs`, as a Python function that can be called many times."""

    def __init__(self, frame: Any) -> None:
        self.frame, self._run = frame, Linker({}).link(frame)

    def __call__(self, arguments: Sequence[Any]) -> NDArray[np.float64]:
        """Run the kernel on these arrays, and return a copy of its outputs."""
        self.frame.inputs[:] = np.concatenate([np.ravel(value) for value in arguments])
        if (status := self._run()) != OK:
            raise RuntimeError(f"{type(self.frame).__name__} failed with status {status.name}.")
        return self.frame.outputs.copy()
