"""Chooses between two moves by a number that tuning sets, and that is fixed afterwards."""

from pymc_latent.kernels.runtime.frame import Calls, Frame, Vector, execute


class Branch(Frame):
    """A kernel that runs `above` if `tuned[at]` is at least `threshold`, and otherwise `below`.

    The choice must not depend on the chain's position once tuning has ended, or the posterior would not be kept.
    """

    tuned: Vector  # the adaptation state of another kernel
    at: int
    threshold: float
    above: Calls
    below: Calls

    def run(self) -> int:
        return execute(self.above if self.tuned[self.at] >= self.threshold else self.below)
