"""Draws Poisson and binomial counts from uniforms, by inverting their distribution functions."""

import math

from pymc_latent.kernels.runtime.frame import OK, Frame, Vector, routine

_NEGLIGIBLE = 1e-20  # a probability, relative to the mode's
_LARGEST_MEAN = 1e12  # beyond it, the walk over the probabilities would take minutes; the result is NaN


class Counts(Frame):
    """A kernel that computes quantiles of Poisson or binomial distributions, to draw counts by inversion.

    `inputs` is a flattened array of shape (3, n), whose rows are u, a and b. Each of the n outputs is the u-quantile of
    the distribution with p(k + 1) / p(k) = (a + b k) / (k + 1) (Katz 1965). The Poisson has a = λ and b = 0. The
    binomial has b = -odds and a = trials * odds.
    """

    inputs: Vector
    outputs: Vector

    def run(self) -> int:
        n = self.outputs.size
        for i in range(n):
            u, a, b = self.inputs[i], self.inputs[n + i], self.inputs[2 * n + i]
            self.outputs[i] = _quantile(u, a, b) if 0 <= a / (1 - b) < _LARGEST_MEAN and b <= 0 else math.nan
        return OK


@routine
def _quantile(u: float, a: float, b: float) -> float:
    """Return the u-quantile of a Poisson or binomial distribution, to draw a count by inversion.

    The distribution is given by its recursion p(k + 1) / p(k) = (a + b k) / (k + 1). The search steps down from the
    mode until the probabilities are negligible. From there it sums them upwards, once to find their total, and again
    until the sum reaches the fraction u of that total.
    """
    first, lowest = float(math.floor(a / (1 - b))), 1.0
    while first > 0 and lowest > _NEGLIGIBLE:
        first, lowest = first - 1, lowest * first / (a + b * (first - 1))
    k, weight, total = first, lowest, 0.0
    while weight > _NEGLIGIBLE * total:
        k, weight, total = k + 1, weight * (a + b * k) / (k + 1), total + weight
    last, k, weight, left = k - 1, first, lowest, u * total
    while left > weight and k < last:
        k, weight, left = k + 1, weight * (a + b * k) / (k + 1), left - weight
    return k
