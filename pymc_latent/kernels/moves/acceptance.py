"""The Metropolis accept-or-reject decision, and the treatment of log-densities that are not finite, for every move.

A log-density is valid if its kernels succeeded and it is finite. An invalid one at the chain's current state is an
error. An invalid one at a proposal rejects that proposal. But NaN or an infinity may come from an overflow in our
arithmetic, and not from the edge of the support. So such rejections are counted, and a sample of them is kept for the
audit to compare with PyMC's density.
"""

import math

from pymc_latent.kernels.moves.audit_samples import PROPOSED, AuditSamples, free_slot, keep
from pymc_latent.kernels.runtime.frame import NOT_FINITE, OK, Stream, inline, routine
from pymc_latent.kernels.runtime.random import uniform


@inline
def accepts(rng: Stream, log_ratio: float) -> bool:
    """Return True with probability min(1, exp(log_ratio)), and never if the ratio is NaN."""
    return math.log(uniform(rng)) < log_ratio


@inline
def is_valid(status: int, log_density: float) -> bool:
    """Return whether the kernels that computed a log-density succeeded, and it is finite."""
    return status == OK and math.isfinite(log_density)


@inline
def failure(status: int) -> int:
    """Return a move's error status for an invalid log-density at the current state, given its kernels' status."""
    return NOT_FINITE if status == OK else int(status)


@routine
def report_invalid(samples: AuditSamples, count: int) -> int:
    """Count proposals that had no valid log-density, and offer the one that is in memory as an audit sample.

    Return the sample's slot, or -1 if it is not kept. The caller then restores the current state and keeps that too.
    """
    samples.memory[samples.rejected] += count
    slot = free_slot(samples)
    keep(samples, slot, PROPOSED)
    return slot


@inline
def screen(samples: AuditSamples, status: int, log_density: float) -> tuple[float, int]:
    """Return a proposal's log-density and -1 if it is valid; if not, report it and return -inf and its audit slot."""
    if is_valid(status, log_density):
        return log_density, -1
    return -math.inf, report_invalid(samples, 1)
