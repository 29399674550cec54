"""Random numbers, special functions and SIMD packs, against SciPy and NumPy."""

import numba
import numpy as np
import pytest
from scipy import special, stats

from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Graph
from pymc_latent.kernels.draws.elementwise import DrawExceedance
from pymc_latent.kernels.draws.log_chi_square import MIXTURES
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.runtime import lanes
from pymc_latent.kernels.runtime.frame import Linker
from pymc_latent.kernels.runtime.random import gamma, new_stream, normal, truncated_normal


@numba.njit
def _draws(rng, count, kind, a, b):
    out = np.empty(count)
    for i in range(count):
        out[i] = normal(rng) if kind == 0 else gamma(rng, a) if kind == 1 else truncated_normal(rng, a, b)
    return out


def draws(kind, a=0.0, b=0.0, count=100_000):
    return _draws(new_stream(np.random.default_rng(1)), count, kind, float(a), float(b))


def test_normals_are_right_in_the_body_and_the_tails():
    edges = np.r_[-np.inf, np.linspace(-4.5, 4.5, 181), np.inf]
    counts = np.histogram(draws(0, count=10_000_000), edges)[0]
    assert stats.chisquare(counts, counts.sum() * np.diff(stats.norm.cdf(edges))).pvalue > 1e-4


@pytest.mark.parametrize("shape", [0.05, 0.7, 1, 3.5, 400])
def test_gamma_draws(shape):
    assert stats.kstest(draws(1, shape), stats.gamma(shape).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    "limits",
    [
        (10, 11),
        (9, np.inf),
        (40, np.inf),
        (-np.inf, -40),
        (-1, 0.5),
        (0.2, np.inf),
        (-0.1, 3),
        (0.6, 1.7),
        (1e3, 1e3 + 1e-4),
    ],
)
def test_truncated_normals_are_right_far_in_the_tails(limits):
    x = draws(2, *limits)
    assert ((limits[0] <= x) & (x <= limits[1])).all()
    assert stats.kstest(x, stats.truncnorm(*limits).cdf).pvalue > 1e-4


@pytest.mark.parametrize("mean", [-80, -4, -0.5, 0, 1, 9])
def test_exceedances_are_positive_normals(mean):
    n = 50_000
    memory = np.r_[mean, 2.0, np.zeros(n)]
    frame = DrawExceedance(leaves=np.arange(2, n + 2), mean=np.zeros(n), sd=np.ones(n))
    Linker({"memory": memory, "rng": new_stream(np.random.default_rng(2))}).link(frame)()
    assert stats.kstest(memory[2:], stats.truncnorm(-mean / 2, np.inf, mean, 2).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("op", "function"),
    [(ops.EXP, np.exp), (ops.LOG, np.log), (ops.LOG_NDTR, special.log_ndtr), (ops.ERFCX, special.erfcx)],
)
def test_special_functions_keep_their_accuracy_and_their_edge_cases(op, function):
    edges = [0, 1, -1, np.inf, -np.inf, np.nan, 5e-324, 1e-310, 1e150, 709.7, 710, -800]
    x = np.r_[edges, np.linspace(-26, 26, 1001), np.geomspace(1e-300, 1e150, 500), np.linspace(-700, 700, 99)]
    graph = Graph()
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(
            State(graph).evaluate(graph.leaves(x).apply(op)), function(x), rtol=1e-12, atol=1e-300
        )


@pytest.mark.parametrize("size", MIXTURES)
def test_mixtures_have_the_moments_of_log_chi_square(size):
    weights, means, variances = np.array(MIXTURES[size])
    mean = weights @ means
    assert weights.sum() == pytest.approx(1)
    assert mean == pytest.approx(special.digamma(0.5) + np.log(2), abs=1e-3)
    assert weights @ (variances + means**2) - mean**2 == pytest.approx(np.pi**2 / 2, abs=2e-3)


@numba.njit
def _on_packs(x, y, nodes, out):
    a, b = lanes.load(x, 0), lanes.load(y, 0)
    lanes.store(out[0], 0, (2.0 * a - b) / (b + lanes.repeat(3.0)))
    lanes.store(out[1], 0, lanes.with_first(lanes.larger(a, b), 7.0))
    lanes.store(out[2], 0, lanes.gather(x, nodes, 1, 3))
    return lanes.inner(x, y), lanes.any_below(a, b), lanes.any_below(lanes.larger(a, b), b)


def test_packs_act_lane_by_lane():
    (x, y), out = np.random.default_rng(0).random((2, lanes.LANES)), np.full((3, lanes.LANES), np.nan)
    assert _on_packs(x, y, np.array([0, 5, 2, 5, 1], np.uint32), out) == (pytest.approx(x @ y), (x < y).any(), False)
    gathered = np.pad(x[[5, 2, 5]], (0, lanes.LANES - 3))
    np.testing.assert_allclose(out, [(2 * x - y) / (y + 3), np.r_[7, np.maximum(x, y)[1:]], gathered], rtol=1e-12)
