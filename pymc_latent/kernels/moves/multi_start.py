"""A search for the modes of a posterior from many starting points, made once while a Metropolis sampler is tuned.

An ARMA likelihood often has several narrow modes, such as one for each frequency at which a pair of roots can fit a
cycle. Chains that all begin in a minor one agree with each other, and R-hat cannot tell. So the parameters with two
bounds are drawn afresh many times, and a quasi-Newton method climbs from each draw. The chain moves to the heaviest
mode, and its mixture proposal is given points from every mode that may matter. After tuning nothing is changed.
"""

import math

import numpy as np

from pymc_latent.kernels.linalg.cholesky import cholesky_row
from pymc_latent.kernels.moves.adaptive_covariance import fit_covariance, learn
from pymc_latent.kernels.moves.batches import Batches
from pymc_latent.kernels.moves.metropolis import HERE, READY, Metropolis, log_density, put, read_point
from pymc_latent.kernels.moves.mixture_proposal import MixtureProposal, new_mixture_proposal, remember
from pymc_latent.kernels.runtime.frame import (
    ITERATION,
    TUNING,
    Calls,
    Cube,
    Frame,
    Index,
    Matrix,
    Vector,
    execute,
    routine,
)
from pymc_latent.kernels.runtime.lanes import LANES
from pymc_latent.kernels.runtime.random import normal

_START_SD = 2.0  # on the logit scale
_LONGEST_STEP = 1.0  # of a bounded parameter, on that scale, so that a climb stays near its start
_DIFFERENCE = 1e-4  # the step of a finite difference, in posterior standard deviations
_ITERATIONS, _HALVINGS = 100, 25  # the most in a climb, and in one of its line searches
_SUFFICIENT = 1e-4  # the share of the rise that the slope predicts, which a step must achieve
_FLAT = 1e-3  # a predicted rise of the log-density at which a climb ends
_SAME_HEIGHT = 0.02  # two climbs that end this close in log-density have found the same mode
_NEGLIGIBLE = 10.0  # a fall in log mass from the heaviest mode
_POINTS_PER_SCALAR = 15  # that each mode gives to the proposal
_LEAST_PIVOT = 1e-12  # as a share of the variance
_POINT, _SLOPE, _STEP, _TRIAL, _TURN, _IMAGE, _UNWHITENED = range(7)  # the rows of `vectors`


class MultiStart(Frame):
    """A kernel that makes a Metropolis `move`, and searches for modes as soon as its proposal has been fitted.

    The search works in coordinates z that are whitened by the chain's covariance: x = centre + root z.
    """

    move: Calls
    chain: Metropolis  # the state of that move
    mixture: MixtureProposal  # its proposal, or one that keeps no points
    bounded: Index  # the parameters that have two bounds
    starts: int
    done: Vector  # (1,)
    modes: Matrix  # in the whitened coordinates: (modes, d)
    roots: Cube  # of the covariance at each mode: (modes, d, d)
    heights: Vector  # the log-density at each mode: (modes,)
    log_masses: Vector  # by Laplace's approximation, or -inf for an unused row: (modes,)
    inverse: Matrix  # the estimate of the inverse of minus the Hessian: (d, d)
    vectors: Matrix  # (7, d)

    def run(self) -> int:
        chain = self.chain
        if chain.clock[TUNING] and chain.state[READY] and not self.done[0]:
            self.done[0] = 1.0
            read_point(chain)
            _choose_start(self, False)
            _keep_mode(self, _climb(self))
            own = self.heights[0]
            for _ in range(self.starts):
                _choose_start(self, True)
                _keep_mode(self, _climb(self))
            _hand_over(self, own)
            put(chain, chain.points[HERE])
        return execute(self.move)


@routine
def _choose_start(s: MultiStart, at_random: bool) -> None:
    """Set the search's point to the chain's, with random values for the bounded parameters if `at_random`."""
    chain, x, z = s.chain, s.vectors[_UNWHITENED], s.vectors[_POINT]
    for i in range(x.size):
        x[i] = chain.points[HERE, i]
    for j in range(s.bounded.size if at_random else 0):
        x[s.bounded[j]] = _START_SD * normal(chain.rng)
    for i in range(x.size):
        gap = x[i] - chain.covariance.centre[i]
        for j in range(i):
            gap -= chain.covariance.root[i, j] * z[j]
        z[i] = gap / chain.covariance.root[i, i]


@routine
def _unwhiten(s: MultiStart, z: Vector, x: Vector) -> None:
    covariance = s.chain.covariance
    for i in range(x.size):
        x[i] = covariance.centre[i] + _inner(covariance.root[i, : i + 1], z)


@routine
def _inner(x: Vector, y: Vector) -> float:
    total = 0.0
    for i in range(x.size):
        total += x[i] * y[i]
    return total


@routine
def _height(s: MultiStart, z: Vector) -> float:
    """Return the log-density at the whitened point z."""
    _unwhiten(s, z, s.vectors[_UNWHITENED])
    return log_density(s.chain, s.vectors[_UNWHITENED])


@routine
def _climb(s: MultiStart) -> float:
    """Move the search's point to a mode by the BFGS method, and return the log-density there."""
    z, slope, step, turn = s.vectors[_POINT], s.vectors[_SLOPE], s.vectors[_STEP], s.vectors[_TURN]
    height = _height(s, z)
    for i in range(z.size):
        slope[i] = 0.0
        for j in range(z.size):
            s.inverse[i, j] = 1.0 * (i == j)
    for iteration in range(_ITERATIONS if height > -math.inf else 0):
        for i in range(z.size):
            here, z[i] = z[i], z[i] + _DIFFERENCE
            derivative, z[i] = (_height(s, z) - height) / _DIFFERENCE, here
            turn[i], slope[i] = slope[i] - derivative, derivative
        if iteration:
            _update_inverse(s, step, turn)
        for i in range(z.size):
            step[i] = _inner(s.inverse[i], slope)
        rise = _inner(slope, step)
        if not _FLAT < rise < math.inf:
            break
        higher = _line_search(s, height, rise)
        if not higher > height:
            break
        height = higher
    return height


@routine
def _line_search(s: MultiStart, height: float, rise: float) -> float:
    """Shorten the search's step until it gains enough, take it, and return the new log-density, or else `height`."""
    z, step, trial, length = s.vectors[_POINT], s.vectors[_STEP], s.vectors[_TRIAL], 1.0
    for i in s.bounded:
        length = min(length, _LONGEST_STEP / abs(_inner(s.chain.covariance.root[i, : i + 1], step)))
    for _ in range(_HALVINGS):
        for i in range(z.size):
            trial[i] = z[i] + length * step[i]
        higher = _height(s, trial)
        if higher > height + _SUFFICIENT * length * rise:
            for i in range(z.size):
                z[i], step[i] = trial[i], length * step[i]
            return higher
        length /= 2
    return height


@routine
def _update_inverse(s: MultiStart, step: Vector, turn: Vector) -> None:
    """Make the BFGS update, given the last step and the fall in the slope along it, unless they show no curvature."""
    image, curvature = s.vectors[_IMAGE], _inner(step, turn)
    for i in range(step.size):
        image[i] = _inner(s.inverse[i], turn)
    factor = 1 + _inner(turn, image) / curvature
    for i in range(step.size if 0 < curvature < math.inf else 0):
        for j in range(step.size):
            s.inverse[i, j] += (factor * step[i] * step[j] - image[i] * step[j] - step[i] * image[j]) / curvature


@routine
def _keep_mode(s: MultiStart, height: float) -> None:
    """Store the search's point in place of the same mode or else the lightest, if it has more mass than that."""
    z, root, log_mass, lightest = s.vectors[_POINT], s.inverse, height, 0
    for i in range(z.size):
        cholesky_row(root, i, _LEAST_PIVOT * root[i, i])
        log_mass += math.log(root[i, i])
    for k in range(len(s.modes)):
        lightest = k if s.log_masses[k] < s.log_masses[lightest] else lightest
    for k in range(len(s.modes)):
        lightest = k if abs(s.heights[k] - height) < _SAME_HEIGHT else lightest
    if s.log_masses[lightest] < log_mass < math.inf:
        s.log_masses[lightest], s.heights[lightest] = log_mass, height
        for i in range(z.size):
            s.modes[lightest, i] = z[i]
            for j in range(i + 1):
                s.roots[lightest, i, j] = root[i, j]


@routine
def _hand_over(s: MultiStart, own: float) -> None:
    """Fit the proposal to the modes that may matter, and move the chain to the heaviest.

    Nothing is done if the only such mode is the chain's, whose log-density is `own`.
    """
    chain, z, noise, x = s.chain, s.vectors[_POINT], s.vectors[_TRIAL], s.vectors[_UNWHITENED]
    heaviest, others = 0, 0
    for k in range(len(s.modes)):
        heaviest = k if s.log_masses[k] > s.log_masses[heaviest] else heaviest
    least = s.log_masses[heaviest] - _NEGLIGIBLE
    for k in range(len(s.modes)):
        others += s.log_masses[k] > least and not abs(s.heights[k] - own) < _SAME_HEIGHT
    if not others:
        return
    chain.covariance.counts[:] = 0.0
    chain.covariance.moments[:] = 0.0
    for k in range(len(s.modes)):
        for _ in range(_POINTS_PER_SCALAR * z.size if s.log_masses[k] > least else 0):
            for i in range(z.size):
                noise[i] = normal(chain.rng)
                z[i] = s.modes[k, i] + _inner(s.roots[k, i, : i + 1], noise)
            _unwhiten(s, z, x)
            learn(chain.covariance, x)
            remember(s.mixture, x)
    _unwhiten(s, s.modes[heaviest], chain.points[HERE])
    fit_covariance(chain.covariance, chain.clock[ITERATION] + 1)


def multi_start(sampler: Batches | Metropolis, bounded: Index, starts: int) -> MultiStart:
    """Return a kernel that runs `sampler`, after a search from this many random values of the `bounded` parameters."""
    chain = sampler.chain if isinstance(sampler, Batches) else sampler
    d, modes = chain.leaves.size, LANES - 1  # as many as the mixture has components to fit
    return MultiStart(
        move=[sampler],
        chain=chain,
        mixture=sampler.mixture if isinstance(sampler, Batches) else new_mixture_proposal(d, explore=False),
        bounded=bounded,
        starts=starts,
        done=np.zeros(1),
        modes=np.zeros((modes, d)),
        roots=np.zeros((modes, d, d)),
        heights=np.full(modes, -np.inf),
        log_masses=np.full(modes, -np.inf),
        inverse=np.zeros((d, d)),
        vectors=np.zeros((_UNWHITENED + 1, d)),
    )
