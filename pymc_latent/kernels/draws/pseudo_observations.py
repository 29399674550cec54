"""Approximates each observation's log-likelihood l(η) in its linear predictor η by a Gaussian pseudo-observation.

The fit is made while the chain tunes. The pseudo-observation's precision is the running mean of -l'' over the draws,
and its precision times its value is the running mean of l' - l'' η. That is the fixed point of the best variational
Gaussian approximation (Opper and Archambeau 2009), which has wider support than a Laplace approximation.
"""

from pymc_latent.kernels.runtime.frame import (
    ITERATION,
    OK,
    TUNING,
    Calls,
    Frame,
    Index,
    Integers,
    Matrix,
    Vector,
    execute,
    inline,
    shared,
)

CENTRE, PRECISION, SHIFT = range(3)  # the rows of `FitPseudoObservations.means`

SETTLING = 15  # tuning sweeps whose moves are not corrected, to leave a poor start quickly
_REACH = 3.0  # how far from its running mean a predictor counts, since exp(η) must not overflow
_FORGETTING = 3.0  # the weight of the t-th sweep is this over t, so that early ones fade
_LEAST_PRECISION, _LEAST_PER_SHIFT = 1e-12, 1e-4  # the second keeps the mean from lying far out
_HUGE = 1e300  # a shift beyond this has overflowed, and is ignored


class FitPseudoObservations(Frame):
    """Refit, during tuning, the Gaussian pseudo-observations that approximate a non-Gaussian likelihood l(η).

    Each call updates their values and variances from the current draw of the linear predictors η. The predictors are
    clipped to lie near their running means, and are written to `at`. The compiled steps `derive` then compute the
    `slopes` l' and the `curvatures` -l'' there.
    """

    predictors: Index
    at: Index
    derive: Calls
    slopes: Index
    curvatures: Index
    means: Matrix  # (3, n)
    locations: Index
    variances: Index
    settled: int  # the leaf that is 1 once moves are corrected
    memory: Vector = shared("memory")
    clock: Integers = shared("clock")

    def run(self) -> int:
        memory, means = self.memory, self.means
        memory[self.settled] = not (self.clock[TUNING] and self.clock[ITERATION] < SETTLING)
        if not self.clock[TUNING] or not self.clock[ITERATION]:
            return OK
        for i in range(self.at.size):
            centre = means[CENTRE, i]
            memory[self.at[i]] = min(max(memory[self.predictors[i]], centre - _REACH), centre + _REACH)
        status = execute(self.derive)
        gain = _FORGETTING / (2 * _FORGETTING + max(self.clock[ITERATION] - SETTLING, 0))
        for i in range(self.at.size):
            eta, curvature = memory[self.at[i]], max(memory[self.curvatures[i]], 0.0)
            shift = memory[self.slopes[i]] + curvature * eta
            if abs(shift) < _HUGE:
                means[CENTRE, i] += gain * (eta - means[CENTRE, i])
                means[PRECISION, i] += gain * (curvature - means[PRECISION, i])
                means[SHIFT, i] += gain * (shift - means[SHIFT, i])
            precision = floored(means[PRECISION, i], means[SHIFT, i])
            memory[self.locations[i]], memory[self.variances[i]] = means[SHIFT, i] / precision, 1 / precision
        return status


@inline
def floored(precision: float, shift: float) -> float:
    """Return a Gaussian pseudo-observation's precision, with a floor that keeps it positive and its mean moderate.

    The mean is `shift` / precision, so the floor grows with the size of `shift`.
    """
    return max(precision, _LEAST_PRECISION, _LEAST_PER_SHIFT * abs(shift))
