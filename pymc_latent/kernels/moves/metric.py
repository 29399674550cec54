"""The mass matrix of NUTS, as a linear map T that whitens the posterior: a diagonal times a low-rank stretch.

    T = diag(scale) (I + Σ_k (stretch[k] - 1) u_k u_k'),   for orthonormal directions u_k.

It is fitted to minimise the Fisher divergence from the standard normal, which uses the gradients as well as the draws,
as nutpie's does. For a normal posterior that is exact once there are more draws than
dimensions, wherever they lie. The fit runs a dozen times in a chain, so it stays in NumPy.
"""

import numpy as np

from pymc_latent.kernels.expression.tape import dot
from pymc_latent.kernels.runtime.frame import OK, Callback, Cube, Frame, Matrix, Vector, routine

DRAWS, GRADIENTS = range(2)  # the halves of a history
RANK, FIRST, COUNT = range(3)  # the entries of `Metric.sizes`: directions in use, and the draws that a fit takes

_GROWTH, _SHRINKAGE = 1e2, 1e-6  # the most that one fit changes a scale by
_FEWEST_DRAWS = 12  # for a fit of directions
_AMPLE = 5  # with this many draws a dimension, directions need no check on draws that are held out
_MOST_FITTED = 50  # draws that give the directions where draws are not ample; the cost is cubic in this
_LEAST_STRETCH = {True: 1.1, False: 1.5}  # that is worth a direction, by whether draws are ample
_RIDGE = {True: 1e-12, False: 1e-6}  # added to both covariances, in the same cases
_DENSE, _MOST_DIRECTIONS = 64, 24  # up to the first dimension, every direction may stretch; beyond it, the second
_HISTORY = (60, 400, 4_000_000)  # the fewest and the most draws that are remembered, and the most numbers


class Metric(Frame):
    """The mass matrix of NUTS: a scale for each axis, and stretches along a few orthonormal directions."""

    scale: Vector  # (d,)
    directions: Matrix  # (most, d)
    stretches: Vector  # (most,)
    sizes: Vector
    history: Cube  # the latest draws and their gradients, in a ring: (2, length, d)


@routine
def stretch(m: Metric, x: Vector) -> None:
    """Multiply x in place by the low-rank factor of NUTS's preconditioner, I + Σ (s[k] - 1) u[k] u[k]'.

    The u[k] are the orthonormal `m.directions`, and x is scaled by s[k] = `m.stretches[k]` along each.
    """
    for k in range(int(m.sizes[RANK])):
        u = m.directions[k]
        change = (m.stretches[k] - 1) * dot(u, x)
        for i in range(x.size):
            x[i] += change * u[i]


class FitMetric(Metric, Callback):
    """Fit the mass matrix of NUTS to the latest draws and their gradients, in NumPy."""

    def run(self) -> int:
        window = self.history[:, (int(self.sizes[FIRST]) + np.arange(int(self.sizes[COUNT]))) % self.history.shape[1]]
        with np.errstate(all="ignore"):
            x, g = window - window.mean(axis=1, keepdims=True)
            fitted = _best_scale(x, g)
            usable = np.isfinite(fitted) & (fitted > 0)
            self.scale[usable] = np.clip(fitted, self.scale * _SHRINKAGE, self.scale * _GROWTH)[usable]
            x, g, self.sizes[RANK] = x / self.scale, g * self.scale, 0
            if len(x) >= _FEWEST_DRAWS and usable.all() and x.shape[1] > 1 and np.isfinite((x * x + g * g).sum()):
                directions, stretches = _directions(x, g)
                rank = self.sizes[RANK] = min(stretches.size, self.stretches.size)
                self.directions[:rank], self.stretches[:rank] = directions[:rank], stretches[:rank]
        return OK


def _best_scale(x: Matrix, g: Matrix) -> Vector:
    """Estimate the posterior's scale in each coordinate from draws x and their log-density gradients g.

    The scale is s = √(sd(x) / sd(g)). For centred x and g it minimises E (x / s + s g)², the Fisher divergence of x / s
    from a standard normal.
    """
    return np.sqrt(x.std(axis=0) / g.std(axis=0))


def _directions(x: Matrix, g: Matrix) -> tuple[Matrix, Vector]:
    """Return the directions and scales of the NUTS mass matrix's low-rank part, from draws x and their gradients g.

    The directions are eigenvectors of the covariance estimate Σ that solves Σ cov(g) Σ = cov(x). Those whose scale is
    farthest from one come first, and those whose scale is near one are dropped.
    """
    count, d = x.shape
    ample = count >= _AMPLE * d
    held_out = slice(0 if ample else 2 * count // 3, None)
    most = max(_MOST_FITTED, 2 * d) if d <= _DENSE else _MOST_FITTED
    fitted = slice(None) if ample else slice(0, held_out.start, -(-held_out.start // most))
    fit_x, fit_g = x[fitted], g[fitted]
    span = np.eye(d) if d <= 2 * len(fit_x) else np.linalg.qr(np.vstack([fit_x, fit_g]).T).Q
    C, G = ((z @ span).T @ (z @ span) / len(z) + _RIDGE[ample] * np.eye(span.shape[1]) for z in (fit_x, fit_g))
    root, inverse_root = _powers(G, 0.5, -0.5)
    (middle,) = _powers(root @ C @ root, 0.5)
    axes = span @ np.linalg.eigh(inverse_root @ middle @ inverse_root).eigenvectors
    scales = _best_scale(x[held_out] @ axes, g[held_out] @ axes)
    distance = np.nan_to_num(np.abs(np.log(scales)), posinf=0)
    kept = np.argsort(-distance)[: (distance > np.log(_LEAST_STRETCH[ample])).sum()]
    return axes[:, kept].T, scales[kept]


def _powers(matrix: Matrix, *powers: float) -> list[Matrix]:
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, np.finfo(float).eps * values.max())
    return [(vectors * values**power) @ vectors.T for power in powers]


def new_metric(d: int, fixed: bool) -> Metric:
    """Return an identity mass matrix for NUTS in d dimensions.

    Unless it is `fixed`, it comes with storage for the draws and gradients from which it is adapted during tuning.
    """
    most, (fewest, longest, numbers) = d if d <= _DENSE else _MOST_DIRECTIONS, _HISTORY
    history = np.zeros((2, 0 if fixed else np.clip(numbers // d, fewest, longest), d))
    return Metric(
        scale=np.ones(d), directions=np.zeros((most, d)), stretches=np.ones(most), sizes=np.zeros(3), history=history
    )
