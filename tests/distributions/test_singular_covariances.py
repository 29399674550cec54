"""A computed covariance keeps its rank: rounding is taken for zero, and a pivot that is truly small is not."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from scipy import linalg, stats

import pymc_latent as pml
from pymc_latent.distributions.kernel_op import LinkedKernel
from pymc_latent.distributions.linear_ops import Decorrelate, StationaryCovariance
from pymc_latent.graph.algebra import ldl
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Graph
from pymc_latent.kernels.filters.dense import dense_filter
from tests.support.checks import assert_gaussian, fit

COUNT = 1000


def pivots(S):
    """By the kernel, and by the expression graph."""
    graph = Graph()
    return Decorrelate().compute(S)[1], State(graph).evaluate(ldl(graph.leaves(S), singular=True)[1])


def hidden_rank(m, rank, root, orthogonal):
    """Many G and R whose shocks reach only `rank` directions, in random coordinates."""
    rng = np.random.default_rng(0)
    basis = rng.normal(size=(COUNT, m, m))
    basis = np.linalg.qr(basis).Q if orthogonal else basis
    block, G = rng.normal(size=(COUNT, rank, rank)), rng.uniform(-0.9, 0.9, (COUNT, m, 1)) * np.eye(m)
    G[:, :rank, :rank] = block * root / np.abs(np.linalg.eigvals(block)).max(axis=-1)[:, None, None]
    return basis @ G @ np.linalg.inv(basis), basis[..., :rank]


@pytest.mark.parametrize("orthogonal", [True, False])
@pytest.mark.parametrize(("m", "rank", "root"), [(3, 2, 0.9), (4, 1, 0.99), (5, 3, 0.9), (8, 5, 0.99)])
def test_a_stationary_covariance_has_the_rank_that_its_shocks_reach(m, rank, root, orthogonal):
    G, R = hidden_rank(m, rank, root, orthogonal)
    (P,) = StationaryCovariance().compute(G, G, R @ R.mT)
    size = np.abs(G).max(axis=(1, 2), keepdims=True) ** 2 * np.abs(P).max(axis=(1, 2), keepdims=True)
    assert (np.abs(G @ P @ G.mT + R @ R.mT - P) < 1e-6 * size).all()
    for D in pivots(P):
        assert (D >= 0).all()
        assert ((D > 0).sum(axis=-1) == rank).all()


TIMES = np.arange(1.0, 61)
NEARLY_ONE = 1 - 1e-11


@pytest.mark.parametrize(
    "S",
    [
        np.diag([1e15, 1.0]),
        np.array([[1e15, 1e7], [1e7, 1.0]]),
        np.array([[1e10 + 1, 1e10], [1e10, 1e10 + 1]]),
        NEARLY_ONE + (1 - NEARLY_ONE) * np.eye(6),
        np.minimum.outer(TIMES, TIMES),
        np.exp(-(np.subtract.outer(TIMES, TIMES) ** 2) / 200) + 1e-11 * np.eye(60),
        linalg.hilbert(9),
    ],
)
def test_small_pivots_survive(S):
    for D in pivots(S):
        np.testing.assert_allclose(D, np.diag(np.linalg.cholesky(S)) ** 2, rtol=1e-2)


def test_a_matrix_that_is_slightly_indefinite_is_no_covariance():
    for D in pivots(np.array([[1, 1 + 1e-9], [1 + 1e-9, 1]])):
        assert not D[1] >= 0


def test_a_path_starts_from_a_singular_stationary_law_whose_leading_block_is_nearly_singular():
    R = np.array([[1.0, 0.3], [1.0, 0.3001], [0.2, -1.1]])
    with pm.Model() as model:
        pml.StatePath("x", 0.6 * np.eye(3), np.eye(2), R=R, init="stationary", shape=(2, 3))
    cov = np.kron([[1, 0.6], [0.6, 1]], R @ R.T / (1 - 0.6**2))
    assert_gaussian(fit(model, 1000, tune=0).posterior["x"], 0, cov)


def pivoted_roots(S):
    """As the square-root filter takes them of a W that varies in time."""
    count, m, _ = S.shape
    A, F, V, c, G, a, y = (np.zeros(s) for s in ((1, 1), (1, 1, m), (1, 1, 1), (1, m), (1, m, m), m, (count + 1, 1)))
    arrays = [A, F, V, c, G, G, S, a, np.eye(m), y]
    kernel = LinkedKernel(dense_filter([array.shape for array in arrays], missing=y == 0))
    assert kernel(arrays) == 0
    return kernel.frame.shock_roots


@pytest.mark.parametrize(("m", "rank"), [(3, 2), (5, 3), (8, 5)])
def test_every_factorisation_finds_the_same_rank_in_any_units(m, rank):
    rng = np.random.default_rng(1)
    B = rng.normal(size=(COUNT, m, rank)) * 10 ** rng.uniform(-8, 8, (COUNT, m, 1))
    S, sd, roots = B @ B.mT, np.linalg.norm(B, axis=-1, keepdims=True), pivoted_roots(B @ B.mT)
    for D in (*pivots(S), (roots**2).sum(axis=1)):
        assert ((D > 0).sum(axis=-1) == rank).all()
    assert (np.abs(roots @ roots.mT - S) < 1e-13 * sd * sd.mT).all()


def test_a_solvers_round_off_in_a_variance_of_zero_leaves_the_likelihood_alone():
    P = pt.tensor(shape=(2, 2))
    density = pm.logp(pml.KalmanLikelihood.dist(0.5 * np.eye(2), [1, 0], [1, 1], 1, P=P, shape=1), np.ones(1))
    found = density.eval({P: [[3, 1e-16], [1e-16, -1e-17]]}, mode=Mode("py", None))
    assert found == pytest.approx(stats.norm(0, 2).logpdf(1))
