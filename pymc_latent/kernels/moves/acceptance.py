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
    """Return the error code to report when the log-density at a Metropolis chain's current state is invalid.

    `status` is the return code of the routines that computed the log-density. If they failed, the result is their code.
    If they succeeded, the log-density must have been NaN or infinite, and the result is NOT_FINITE.
    """
    return NOT_FINITE if status == OK else int(status)


@routine
def report_invalid(samples: AuditSamples, count: int) -> int:
    """Record that `count` MCMC proposals were rejected because their log-density failed or was not finite.

    Such a rejection could hide an error in the compiled log-density, so a random sample of these proposals is saved and
    checked against PyMC after sampling. The proposal that the model's variables now hold is considered for that sample,
    by reservoir sampling. Return its index in `samples`, or -1 if it is not saved. The caller then restores the chain's
    current state, and saves that under the same index.
    """
    samples.memory[samples.rejected] += count
    slot = free_slot(samples)
    keep(samples, slot, PROPOSED)
    return slot


@inline
def screen(samples: AuditSamples, status: int, log_density: float) -> tuple[float, int]:
    """Replace a proposal's log-density by -inf if it is not finite or its computation failed, and record the event.

    `status` is the return code of that computation. An invalid proposal is counted in `samples`, and may be saved
    there, to be checked against PyMC's log-density after sampling. Returns the log-density and the index at which the
    proposal is to be saved. The index is -1 if the proposal is valid or is not saved.
    """
    if is_valid(status, log_density):
        return log_density, -1
    return -math.inf, report_invalid(samples, 1)
