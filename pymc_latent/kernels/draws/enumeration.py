"""The update of one whole number, such as a switch point, whose log-density is computed by a list of kernels."""

import math

from pymc_latent.kernels.moves.acceptance import accepts, failure, is_valid, screen
from pymc_latent.kernels.moves.audit_samples import CURRENT, AuditSamples, keep
from pymc_latent.kernels.runtime.frame import (
    CRASHED,
    NOT_FINITE,
    OK,
    Calls,
    Frame,
    Stream,
    Vector,
    execute,
    routine,
    shared,
)
from pymc_latent.kernels.runtime.random import exponential, uniform

_LONGEST_STEP = 2.0**16  # of the random walk, and the most values that are ever enumerated


class Enumerate(Frame):
    """Draw a whole number from its conditional, by evaluating the log-density `target` at each of its values.

    The number is at position `leaf` of `memory`, the chain's array of values, and `lower` and `upper` are the positions
    of its least and greatest values. If it has more than `most` values, it takes `moves` Metropolis moves instead, and
    is enumerated only so often as doubles their cost. That choice ignores its present value, so the whole is
    reversible. With `settle`, the last evaluation of `target` is at the final value.
    """

    leaf: int
    lower: int
    upper: int
    most: int
    moves: int
    settle: bool
    target: Calls
    result: int
    accepted: int
    evaluations: Vector  # (1,): how many there have been
    audit_samples: AuditSamples
    memory: Vector = shared("memory")
    rng: Stream = shared("rng")

    def run(self) -> int:
        memory = self.memory
        memory[self.audit_samples.rejected] = 0.0
        count = memory[self.upper] - memory[self.lower] + 1
        is_exact = count <= self.most or (count <= _LONGEST_STEP and uniform(self.rng) * count < self.moves)
        status = _draw(self, int(count)) if is_exact else _walk(self, min(count, _LONGEST_STEP))
        return execute(self.target) if self.settle and status == OK else status


@routine
def _log_density(e: Enumerate, value: float) -> float:
    """Return the log-density at `value`, and leave the number as it was. It is -inf if invalid, and NaN on a crash."""
    present, e.memory[e.leaf] = e.memory[e.leaf], value
    e.evaluations[0] += 1
    status = execute(e.target)
    log_density, slot = screen(e.audit_samples, status, e.memory[e.result])
    e.memory[e.leaf] = present
    keep(e.audit_samples, slot, CURRENT)
    return math.nan if status == CRASHED else log_density


@routine
def _draw(e: Enumerate, count: int) -> int:
    """Draw from all `count` values, by taking the one whose log-density plus Gumbel noise is greatest."""
    chosen, greatest = 0.0, -math.inf
    for k in range(count):
        value = e.memory[e.lower] + k
        score = _log_density(e, value) - math.log(exponential(e.rng))
        if math.isnan(score):
            return CRASHED
        if score > greatest:
            chosen, greatest = value, score
    if greatest == -math.inf:
        return NOT_FINITE
    e.memory[e.leaf], e.memory[e.accepted] = chosen, 1.0
    return OK


@routine
def _walk(e: Enumerate, reach: float) -> int:
    """Make random-walk Metropolis moves whose lengths are log-uniform from 1 to `reach`, and so need no tuning."""
    status, kept = execute(e.target), 0
    present = e.memory[e.result]
    if not is_valid(status, present):
        return failure(status)
    for _ in range(e.moves):
        length = math.floor(reach ** uniform(e.rng))
        value = e.memory[e.leaf] + (length if uniform(e.rng) < 0.5 else -length)
        if e.memory[e.lower] <= value <= e.memory[e.upper]:
            proposed = _log_density(e, value)
            if math.isnan(proposed):
                return CRASHED
            if accepts(e.rng, proposed - present):
                e.memory[e.leaf], present, kept = value, proposed, kept + 1
    e.memory[e.accepted] = kept / e.moves
    return OK
