"""Runs a costly collapsed move in a fraction of the sweeps, tuned to be larger where plain Gibbs draws mix slowly."""

import math

import numpy as np

from pymc_latent.kernels.runtime.frame import OK, TUNING, Calls, Frame, Index, Integers, Stream, Vector, execute, shared
from pymc_latent.kernels.runtime.random import uniform

SIGN_CHANGES, SEEN, RUNS = range(3)  # the entries of `Occasional.state`
_LEAST_GAIN = 0.01  # by which one sweep pulls the running mean
_NONE = np.zeros(0, np.uint32)
_UNTUNED = 0.25  # the share of residuals that is taken to change sign, if there is no tuning


class Occasional(Frame):
    """A kernel that runs a costly collapsed `move` at random, more often if Gibbs draws of a noise variance mix slowly.

    The measure of slow mixing is the hat value (leverage) h of the Gaussian `residuals`: their conditional variance
    over their prior variance. If h is near one, the latent variables can fit the data at any noise variance, so that
    variance mixes slowly when drawn given them. Successive draws of a residual have the correlation 1 - h, which tuning
    estimates from how often they change sign. The move runs with probability max(h², `least_share`).
    """

    move: Calls
    evaluate: Calls  # computes the residuals
    residuals: Index
    least_share: float
    previous: Vector  # their values a sweep ago
    state: Vector
    rejections: Index  # the position in memory of a total of invalid proposals, and then of the counts to add to it
    memory: Vector = shared("memory")
    rng: Stream = shared("rng")
    clock: Integers = shared("clock")

    def run(self) -> int:
        state = self.state
        if self.clock[TUNING] and self.residuals.size and execute(self.evaluate) == OK:
            changes = 0
            for i in range(self.residuals.size):
                changes += self.previous[i] * self.memory[self.residuals[i]] < 0
                self.previous[i] = self.memory[self.residuals[i]]
            state[SEEN] += 1
            gain = max(1 / state[SEEN], _LEAST_GAIN)
            state[SIGN_CHANGES] += gain * (changes / self.residuals.size - state[SIGN_CHANGES])
        hat_value = 1 - math.cos(math.pi * state[SIGN_CHANGES])
        if uniform(self.rng) > max(hat_value * hat_value, self.least_share):
            return OK
        state[RUNS] += 1
        status = execute(self.move)
        for count in self.rejections[1:]:
            self.memory[self.rejections[0]] += self.memory[count]
            self.memory[count] = 0.0  # its kernel may not run the next time
        return status


def occasional(
    move: Calls, least_share: float, evaluate: Calls = (), residuals: Index = _NONE, rejections: Index = _NONE
) -> Occasional:
    """Return an `Occasional` kernel, which runs `move` in a random fraction of the sweeps, at least `least_share`.

    The fraction is tuned from the autocorrelation of the `residuals`. With no `residuals`, it is `least_share`.
    """
    state = np.zeros(RUNS + 1)
    state[SIGN_CHANGES] = _UNTUNED if residuals.size else 0.0
    return Occasional(
        move=move,
        evaluate=list(evaluate),
        residuals=residuals,
        least_share=least_share,
        previous=np.zeros(residuals.size),
        state=state,
        rejections=rejections,
    )
