"""PyTensor operations that are computed by one of this package's compiled routines, such as the Kalman filter."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_latent._compat import PortableOp
from pymc_latent.kernels.runtime.frame import OK, Linker

Shape = tuple[int, ...]


class KernelOp(PortableOp, Op):
    """A PyTensor operation backed by a compiled routine, which the compiled sampler can call without Python.

    The routine has the float vectors `inputs` and `outputs`: all arguments and all results, each flattened in C order
    and concatenated. Invalid parameters give NaN or -inf results, and never an error status.
    """

    __props__: tuple[str, ...] = ()

    def frame(self, *arguments: NDArray[Any]) -> Any:
        """Return the compiled routine that computes this operation, with working arrays sized for these arguments.

        It may depend only on the arguments' shapes and on which data are missing, since it is reused for other values.
        """
        raise NotImplementedError

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        """Return the shapes of the results, given those of the arguments, in which a length may be unknown."""
        raise NotImplementedError

    def make_node(self, *arguments: Any) -> Apply:
        inputs = [pt.as_tensor(value).astype("float64") for value in arguments]
        shapes = self.output_shapes(*(value.type.shape for value in inputs))
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        raise NotImplementedError(f"{self} has no gradient.")

    def perform(self, node: Any, inputs: list[NDArray[Any]], storage: list[list[Any]]) -> None:
        for cell, result in zip(storage, self.compute(*inputs), strict=True):
            cell[0] = result

    def compute(self, *arrays: Any) -> list[NDArray[np.float64]]:
        """Apply the operation to NumPy arrays directly, building no PyTensor graph."""
        outputs, results = LinkedKernel(self.frame(*map(np.asarray, arrays)))(arrays), []
        for shape in self.output_shapes(*map(np.shape, arrays)):
            results.append(outputs[: prod(shape)].reshape(shape))
            outputs = outputs[prod(shape) :]
        return results

    def buffers(self, *arguments: NDArray[Any]) -> dict[str, Any]:
        """Allocate the flat vectors `inputs` and `outputs` that hold a compiled routine's arguments and results."""
        shapes = [array.shape for array in arguments]
        sizes = {"inputs": shapes, "outputs": self.output_shapes(*shapes)}
        return {name: np.zeros(sum(map(prod, parts))) for name, parts in sizes.items()}


class LinkedKernel:
    """A wrapper that makes a compiled routine callable from Python, many times, after setting it up once.

    The routine must read its arguments from a flat vector `inputs`, and write its results to a flat vector `outputs`.
    """

    def __init__(self, frame: Any) -> None:
        self.frame, self._run = frame, Linker({}).link(frame)

    def __call__(self, arguments: Sequence[Any]) -> NDArray[np.float64]:
        """Run the compiled routine on these arrays, and return a copy of its results as one flat vector."""
        self.frame.inputs[:] = np.concatenate([np.ravel(value) for value in arguments])
        if (status := self._run()) != OK:
            raise RuntimeError(f"{type(self.frame).__name__} failed with status {status.name}.")
        return self.frame.outputs.copy()
