"""A mixture of Student-t distributions, as an independence proposal for skewed or multimodal posteriors.

The first component has the chain's overall mean and covariance, widened to cover the posterior's tails. The others are
fitted to the chain's past draws by EM, as in Giordani and Kohn (2010). The components are evaluated in parallel, one in
each element of a SIMD vector.
"""

import math

import numpy as np

from pymc_latent.kernels.linalg.cholesky import cholesky_row
from pymc_latent.kernels.moves.adaptive_covariance import DEGREES, AdaptiveCovariance
from pymc_latent.kernels.runtime.frame import OK, Cube, Frame, Matrix, Stream, Vector, inline, routine, shared
from pymc_latent.kernels.runtime.lanes import LANES, load, repeat, set_zero, store
from pymc_latent.kernels.runtime.random import gamma, normal, uniform
from pymc_latent.kernels.runtime.special import exp, log

_HISTORY = 4096  # points; a later one takes the place of the oldest
_POINTS_PER_SCALAR = 15  # before the first fit
_FIRST_ROUNDS, _ROUNDS = 10, 2  # of EM, in the first fit and in each later one
_WHOLE, _WHOLE_WEIGHT, _WHOLE_WIDTH = 0, 0.1, 1.5
_LEAST_WEIGHT = 0.02
# A component's covariance starts from so many points for each scalar, with a narrowed overall covariance.
_PRIOR_POINTS, _PRIOR_WIDTH = 4, 0.5
_LEAST_PIVOT = 1e-12  # as a share of the variance
_LEAST_LOG_SHARE = -100.0  # keeps every share of a point positive
_SEEN, _FITTED = range(2)


class MixtureProposal(Frame):
    """A mixture of multivariate Student-t distributions, used as an independence Metropolis proposal.

    Component k has the location `centres[:, k]`, and its scale matrix has the Cholesky factor `roots[:, :, k]`. The
    mixture is fitted to the past draws in `history`. If that array has no rows, it is never fitted, and only the first
    component has weight.
    """

    weights: Vector  # (lanes,)
    heights: Vector  # the log of each weight over the determinant of its root: (lanes,)
    centres: Matrix  # (d, lanes)
    roots: Cube  # lower triangular: (d, d, lanes)
    history: Matrix  # (points, d)
    counts: Vector  # the points seen, and whether there has been a fit: (2,)
    white: Matrix  # (d, lanes)
    shares: Vector  # of one point: (lanes,)
    sums: Cube  # of the shares times the products of (1, x - centre): (1 + d, 1 + d, lanes)
    scratch: Matrix  # (d, d)


@routine
def draw_from_mixture(m: MixtureProposal, rng: Stream, out: Vector) -> None:
    k, left = 0, uniform(rng) - m.weights[0]
    while left > 0 and k < LANES - 1:
        k += 1
        left -= m.weights[k]
    scale, z = math.sqrt(DEGREES / (2 * gamma(rng, DEGREES / 2))), m.scratch[0]
    for i in range(out.size):
        z[i], out[i] = scale * normal(rng), m.centres[i, k]
        for j in range(i + 1):
            out[i] += m.roots[i, j, k] * z[j]


@inline
def _distances(m: MixtureProposal, x: Vector) -> None:
    """Write to `m.shares` the squared Mahalanobis distance of x from each component of the mixture."""
    d, total = x.size, repeat(0.0)
    for i in range(d):
        gap = x[i] - load(m.centres, i * LANES)
        for j in range(i):
            gap -= load(m.roots, (i * d + j) * LANES) * load(m.white, j * LANES)
        gap /= load(m.roots, (i * d + i) * LANES)
        store(m.white, i * LANES, gap)
        total += gap * gap
    store(m.shares, 0, total)


@inline
def _normalise(shares: Vector, first: int) -> float:
    """Turn log weights into probabilities in place, with zeros before position `first`. Return their log-sum-exp."""
    top, total = -math.inf, 0.0
    for k in range(first, LANES):
        top = max(top, shares[k])
    for k in range(LANES):
        shares[k] = exp(max(shares[k] - top, _LEAST_LOG_SHARE)) if k >= first else 0.0
    for k in range(LANES):
        total += shares[k]
    store(shares, 0, load(shares, 0) / total)
    return top + log(total)


@routine
def mixture_density(m: MixtureProposal, x: Vector) -> float:
    """Return the mixture proposal's log-density at x, up to a constant."""
    _distances(m, x)
    if not m.counts[_FITTED]:
        return -0.5 * (DEGREES + x.size) * log(DEGREES + m.shares[_WHOLE])
    for k in range(LANES):
        m.shares[k] = m.heights[k] - 0.5 * (DEGREES + x.size) * log(DEGREES + m.shares[k])
    return _normalise(m.shares, 0)


@routine
def remember(m: MixtureProposal, x: Vector) -> None:
    """Store the point x among the recent draws to which the Metropolis mixture proposal `m` is fitted.

    When the store is full, the oldest draw is overwritten. Nothing is done if the proposal keeps no draws.
    """
    if len(m.history):
        for i in range(x.size):
            m.history[int(m.counts[_SEEN]) % len(m.history), i] = x[i]
        m.counts[_SEEN] += 1


@routine
def follow_covariance(m: MixtureProposal, covariance: AdaptiveCovariance) -> None:
    """Update a mixture proposal's defensive first component from the chain's running mean and covariance.

    Once the other components have been fitted by EM, this one is made wider than that covariance, to cover the
    posterior's tails.
    """
    _place(m, _WHOLE, covariance.centre, covariance, _WHOLE_WIDTH if m.counts[_FITTED] else 1.0)


class Refit(Frame):
    """Refit the mixture proposal to the chain's past draws by EM.

    A component with little weight is moved to the past draw that is least likely under the mixture.
    """

    mixture: MixtureProposal
    covariance: AdaptiveCovariance
    rng: Stream = shared("rng")

    def run(self) -> int:
        m, covariance, rounds = self.mixture, self.covariance, _ROUNDS
        count = min(int(m.counts[_SEEN]), len(m.history))
        if count < _POINTS_PER_SCALAR * covariance.centre.size:
            return OK
        if not m.counts[_FITTED]:
            m.counts[_FITTED], m.weights[_WHOLE], rounds = 1.0, _WHOLE_WEIGHT, _FIRST_ROUNDS
            follow_covariance(m, covariance)
            for k in range(1, LANES):
                m.weights[k] = (1 - _WHOLE_WEIGHT) / (LANES - 1)
                _place(m, k, m.history[int(uniform(self.rng) * count)], covariance, _PRIOR_WIDTH)
        for turn in range(rounds):
            worst = _expect(m, count)
            _maximise(m, covariance, count)
            if turn == 0:
                lightest = 1 + int(np.argmin(m.weights[1:]))
                if m.weights[lightest] < 2 * _LEAST_WEIGHT:
                    _place(m, lightest, m.history[worst], covariance, _PRIOR_WIDTH)
        return OK


@routine
def _place(m: MixtureProposal, k: int, centre: Vector, covariance: AdaptiveCovariance, width: float) -> None:
    """Set the location and scale matrix of component k of a Student-t mixture proposal.

    The location is `centre`. The scale matrix is `width`² times the posterior covariance estimated from the chain's
    draws so far.
    """
    m.heights[k] = math.log(m.weights[k])
    for i in range(centre.size):
        m.centres[i, k] = centre[i]
        for j in range(i + 1):
            m.roots[i, j, k] = width * covariance.root[i, j]
        m.heights[k] -= math.log(m.roots[i, i, k])


@routine
def _expect(m: MixtureProposal, count: int) -> int:
    """Run the E step of EM, to fit a mixture proposal to `count` stored past draws of the chain.

    The Student-t components are treated as normal here. Each one's sufficient statistics, weighted by its
    responsibilities, are left in `m.sums`. Returns the index of the draw with the lowest mixture density, to which a
    component of little weight can be moved.
    """
    d, worst, least = len(m.centres), 0, math.inf
    set_zero(m.sums)
    for point in range(count):
        x = m.history[point]
        _distances(m, x)
        store(m.shares, 0, load(m.heights, 0) - 0.5 * load(m.shares, 0))
        density = _normalise(m.shares, 1)
        if density < least:
            worst, least = point, density
        share = load(m.shares, 0)
        store(m.sums, 0, load(m.sums, 0) + share)
        for i in range(d):
            row, gap = (1 + i) * (1 + d) * LANES, x[i] - load(m.centres, i * LANES)
            store(m.white, i * LANES, gap)
            store(m.sums, row, load(m.sums, row) + share * gap)
            for j in range(i + 1):
                at = row + (1 + j) * LANES
                store(m.sums, at, load(m.sums, at) + share * gap * load(m.white, j * LANES))
    return worst


@routine
def _maximise(m: MixtureProposal, covariance: AdaptiveCovariance, count: int) -> None:
    """Run the M step of the EM algorithm that fits a mixture, used as a Metropolis proposal, to the chain's draws.

    It updates the components' weights, means and covariances. Each covariance is shrunk towards a fixed fraction of
    `covariance`, the estimated covariance of the whole posterior.
    """
    d, sums, root = len(m.centres), m.sums, m.scratch
    prior = _PRIOR_POINTS * d
    for k in range(1, LANES):
        share = sums[0, 0, k]
        m.weights[k] = _LEAST_WEIGHT + (1 - _WHOLE_WEIGHT - (LANES - 1) * _LEAST_WEIGHT) * share / count
        m.heights[k] = math.log(m.weights[k])
        for i in range(d):
            m.centres[i, k] += sums[1 + i, 0, k] / share
            for j in range(i + 1):
                whole = 0.0
                for a in range(j + 1):
                    whole += covariance.root[i, a] * covariance.root[j, a]
                scatter = sums[1 + i, 1 + j, k] - sums[1 + i, 0, k] * sums[1 + j, 0, k] / share
                root[i, j] = (scatter + prior * _PRIOR_WIDTH**2 * whole) / (share + prior)
            cholesky_row(root, i, _LEAST_PIVOT * root[i, i])
            for j in range(i + 1):
                m.roots[i, j, k] = root[i, j]
            m.heights[k] -= math.log(root[i, i])


def new_mixture_proposal(d: int, explore: bool) -> MixtureProposal:
    return MixtureProposal(
        weights=np.eye(LANES)[_WHOLE].copy(),
        heights=np.zeros(LANES),
        centres=np.zeros((d, LANES)),
        roots=np.eye(d)[..., None].repeat(LANES, axis=2),
        history=np.zeros((_HISTORY * explore, d)),
        counts=np.zeros(2),
        white=np.zeros((d, LANES)),
        shares=np.zeros(LANES),
        sums=np.zeros((1 + d, 1 + d, LANES)),
        scratch=np.zeros((d, d)),
    )
