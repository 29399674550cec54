"""Matrix operations of state-space models. Where batch axes are allowed, they do not broadcast."""

from math import prod
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply

from pymc_latent._compat import PortableOp
from pymc_latent.distributions.kernel_op import KernelOp, Shape
from pymc_latent.kernels.linalg.ldl import Decorrelation
from pymc_latent.kernels.linalg.lyapunov import Lyapunov
from pymc_latent.kernels.linalg.rational_expectations import WORK, RationalExpectations
from pymc_latent.kernels.linalg.recursion import Recursion


class ArrayOp(PortableOp, KernelOp):
    """A kernel operation whose `output_shapes` only rearranges lengths, so that they may be unknown."""

    __props__: tuple[str, ...] = ()

    def make_node(self, *arguments: Any) -> Apply:
        inputs = [pt.as_tensor(value).astype("float64") for value in arguments]
        shapes = self.output_shapes(*(value.type.shape for value in inputs))
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        raise NotImplementedError(f"{self} has no gradient.")

    def buffers(self, *shapes: Shape) -> dict[str, Any]:
        """The `inputs` and `outputs` of a new frame."""
        sizes = {"inputs": shapes, "outputs": self.output_shapes(*shapes)}
        return {name: np.zeros(sum(map(prod, parts))) for name, parts in sizes.items()}

    def compute(self, *arrays: Any) -> list[NDArray[np.float64]]:
        """The results for numbers, with no graph."""
        storage: list[list[Any]] = [[None] for _ in self.output_shapes(*map(np.shape, arrays))]
        self.perform(None, list(arrays), storage)
        return [cell[0] for cell in storage]


class Decorrelate(ArrayOp):
    """S (..., m, m) -> L⁻¹ (..., m, m) and D (..., m), where S = L D L' and L is unit lower triangular."""

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        return [shapes[0], shapes[0][:-1]]

    def frame(self, *shapes: Shape) -> Decorrelation:
        return Decorrelation(**self.buffers(*shapes), count=prod(shapes[0][:-2]), m=shapes[0][-1])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        # With K = L⁻¹ and M = K dS K': dD = diag(M) and dK = -tril(M, -1) D⁺ K.
        K, D = outputs
        K_bar, D_bar = (
            pt.zeros_like(output) if isinstance(bar.type, DisconnectedType) else bar
            for output, bar in zip(outputs, cotangents, strict=True)
        )
        position = pt.arange(D.shape[-1])
        below, diagonal = position[:, None] > position, pt.eq(position[:, None], position)
        precision = (D > 0) / pt.where(D > 0, D, 1.0)
        M_bar = diagonal * D_bar[..., None] - below * (K_bar @ K.mT) * precision[..., None, :]
        return [K.mT @ (M_bar + M_bar.mT) @ K / 2]


class StationaryCovariance(ArrayOp):
    """G, H, S (..., m, m) -> the X with X = G X H' + S; NaN if G is not stable.

    X is the covariance of two stationary processes with transitions G and H, whose shocks have
    covariance S. With H = G it is the variance of one process, and with H = S = I it is (I - G)⁻¹.
    """

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        return [shapes[2]]

    def frame(self, *shapes: Shape) -> Lyapunov:
        *batch, _, m = shapes[2]
        return Lyapunov(**self.buffers(*shapes), work=np.zeros((3, m, m)), pair=np.zeros((m, 2 * m)), count=prod(batch))

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        (G, H, _), (X,) = inputs, outputs
        S_bar = self(G.mT, H.mT, cotangents[0])
        return [S_bar @ H @ X.mT, S_bar.mT @ G @ X, S_bar]


class Propagate(ArrayOp):
    """d (..., n, m), G (..., 1 or n - 1, m, m) -> x with x[0] = d[0] and x[t] = d[t] + G[t] x[t-1]."""

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        return [shapes[0]]

    def frame(self, *shapes: Shape) -> Recursion:
        (*batch, n, m), G = shapes
        if G not in ((*batch, 1, m, m), (*batch, n - 1, m, m)):
            raise ValueError(f"Transitions of shape {G} do not fit a path of shape {shapes[0]}.")
        return Recursion(**self.buffers(*shapes), count=prod(batch), periods=G[-3], n=n, m=m)


class StableSolution(ArrayOp):
    """A, B, C (m, m), D (m, r) -> G and R, which are NaN unless there is exactly one stable solution.

    x[t] = G x[t-1] + R w[t] solves A E[x[t+1]] + B x[t] + C x[t-1] + D w[t] = 0.
    """

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        return [shapes[1], shapes[3]]

    def frame(self, *shapes: Shape) -> RationalExpectations:
        m, r = shapes[3]
        return RationalExpectations(
            **self.buffers(*shapes), r=r, system=np.zeros((3, m, m)), work=np.zeros((WORK, m, m))
        )
