"""Matrix operations of state-space models. Where batch axes are allowed, they do not broadcast."""

from math import prod
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.gradient import DisconnectedType

from pymc_latent.distributions.kernel_op import KernelOp, Shape
from pymc_latent.kernels.linalg.arma import ArmaLyapunov
from pymc_latent.kernels.linalg.ldl import Decorrelation
from pymc_latent.kernels.linalg.lyapunov import Lyapunov
from pymc_latent.kernels.linalg.rational_expectations import WORK, RationalExpectations
from pymc_latent.kernels.linalg.recursion import Recursion


class Decorrelate(KernelOp):
    """The operation that factorises covariances S (..., m, m) as L D L', and returns L⁻¹ and D (..., m).

    L is unit lower triangular, and S may be singular.
    """

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        (S,) = shapes
        return [S, S[:-1]]

    def frame(self, *arguments: NDArray[Any]) -> Decorrelation:
        (S,) = arguments
        return Decorrelation(**self.buffers(S), count=prod(S.shape[:-2]), m=S.shape[-1])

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


class StationaryCovariance(KernelOp):
    """The operation that solves X = G X H' + S, given G, H and S (..., m, m). X is NaN if G is not stable.

    X is the covariance of two stationary processes with transitions G and H, whose shocks have
    covariance S. With H = G it is the variance of one process, and with H = S = I it is (I - G)⁻¹.
    """

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        _, _, S = shapes
        return [S]

    def frame(self, *arguments: NDArray[Any]) -> Lyapunov:
        *batch, _, m = arguments[-1].shape
        return Lyapunov(
            **self.buffers(*arguments), work=np.zeros((3, m, m)), pair=np.zeros((m, 2 * m)), count=prod(batch)
        )

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        (G, H, _), (X,) = inputs, outputs
        S_bar = self(G.mT, H.mT, cotangents[0])
        return [S_bar @ H @ X.mT, S_bar.mT @ G @ X, S_bar]


class ArmaCovariance(KernelOp):
    """The operation that returns the stationary covariance (m, m) of an ARMA process's states in companion form.

    It takes the first column of the transition matrix (m,), whose other columns shift the states up, and the loadings
    (m,) of one standard normal shock. The result is NaN if the process is not stationary.
    """

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        (m,), _ = shapes
        return [(m, m)]

    def frame(self, *arguments: NDArray[Any]) -> ArmaLyapunov:
        ar, _ = arguments
        return ArmaLyapunov(**self.buffers(*arguments), work=np.zeros((4, 2 * ar.size + 1)))


class Propagate(KernelOp):
    """The operation that runs the recursion x[0] = d[0], x[t] = d[t] + G[t] x[t-1].

    It takes d (..., n, m) and G (..., 1 or n - 1, m, m), and returns x.
    """

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        d, _ = shapes
        return [d]

    def frame(self, *arguments: NDArray[Any]) -> Recursion:
        (*batch, n, m), G = (array.shape for array in arguments)
        if G not in ((*batch, 1, m, m), (*batch, n - 1, m, m)):
            raise ValueError(f"Transitions of shape {G} do not fit a path of shape {(*batch, n, m)}.")
        return Recursion(**self.buffers(*arguments), count=prod(batch), periods=G[-3], n=n, m=m)


class StableSolution(KernelOp):
    """The operation that solves the rational expectations model A E[x[t+1]] + B x[t] + C x[t-1] + D w[t] = 0.

    It takes A, B, C (m, m) and D (m, r), and returns G and R of x[t] = G x[t-1] + R w[t]. They are NaN unless there
    is exactly one stable solution.
    """

    def output_shapes(self, *shapes: Shape) -> list[Shape]:
        _, B, _, D = shapes
        return [B, D]

    def frame(self, *arguments: NDArray[Any]) -> RationalExpectations:
        m, r = arguments[-1].shape
        return RationalExpectations(
            **self.buffers(*arguments), r=r, system=np.zeros((3, m, m)), work=np.zeros((WORK, m, m))
        )
