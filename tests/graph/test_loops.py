"""A `scan` runs as a compiled loop, with the values that PyTensor computes and the slopes that those values have."""

from unittest import mock

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_latent._compat import IfElse
from pymc_latent.graph.algebra import Nonlinear, affine, degree
from pymc_latent.graph.evaluate import State, python_calls
from pymc_latent.graph.expression import Graph
from pymc_latent.graph.gradient import gradient
from pymc_latent.graph.layout import laid_out
from pymc_latent.graph.translate import Translator
from pymc_latent.reading.reference import _Graphs
from tests.differential.oracle import without_compilers

N = 9
Y = np.random.default_rng(0).normal(size=N)
GAPPY = np.where(np.arange(N) % 4 == 2, np.nan, Y)
SYMBOLS = (Y > 0).astype(int)
ZERO = pt.zeros((), "float64")


def scan(step, sequences=(), starts=None, constants=(), **keywords):
    sequences = [each if isinstance(each, dict) else pt.as_tensor(each) for each in sequences]
    outputs = pytensor.scan(step, sequences, starts, list(constants), return_updates=False, **keywords)
    return pt.concatenate([output.ravel() for output in outputs]) if isinstance(outputs, list) else outputs.ravel()


def taps(initial, *lags):
    return {"initial": initial, "taps": list(lags)}


def holt_winters(p, z):
    def step(y, level, slope, season):
        new = p[0] * y / season[0] + (1 - p[0]) * (level + slope)
        latest = p[2] * y / new + (1 - p[2]) * season[0]
        return new, p[1] * (new - level) + (1 - p[1]) * slope, pt.concatenate([season[1:], latest[None]])

    return scan(step, [5 + Y], [5 + p[3], ZERO, 1 + z[:4] / 9])


def indexed_season(p, z):
    def step(y, month, level, season):
        error = y - level - season[month]
        return level + p[0] * error, pt.inc_subtensor(season[month], p[1] * error)

    return scan(step, [Y, np.arange(N) % 4], [p[2], z[:4]])


def kalman(p, z):
    T, Z = pt.stack([pt.stack([p[0], 1]), pt.stack([-p[1], 0.5])]), np.array([[1, 0.3], [4, 1]])

    def step(y, a, P, total):
        F, v = Z @ P @ Z.T + p[2] * pt.eye(2), y - Z @ a
        K = P @ Z.T @ pt.linalg.inv(F)
        fit = pt.log(pt.linalg.det(F)) + v @ v
        return T @ (a + K @ v), T @ (P - K @ Z @ P) @ T.T + p[3] * pt.eye(2), total - fit / 2

    return scan(step, [np.c_[Y, Y[::-1]]], [z[:2], pt.eye(2), ZERO])


def filter_with_gaps(p, z):
    def step(y, a, P):
        gain = P / (P + p[0])
        return IfElse(1)(pt.isnan(y), a, a + gain * (y - a)), pt.switch(pt.isnan(y), P, P * (1 - gain)) + p[1]

    return scan(step, [GAPPY], [z[0], p[2]])


def forward_in_logs(p, z):
    log_P, emitted = pt.special.log_softmax(z.reshape((3, 3)), axis=1), pm.logp(pm.Normal.dist(p[:3], p[3]), Y[:, None])
    return scan(lambda e, alpha: pt.logsumexp(alpha[:, None] + log_P, axis=0) + e, [emitted], [pt.log(p[:3])])


def left_to_right(p, z):
    log_P = pt.log(pt.diag(p) + pt.diag(1 - p[:3], 1))
    start = pt.as_tensor([0, -np.inf, -np.inf, -np.inf], dtype="float64")
    return scan(lambda u, alpha: pt.logsumexp(alpha[:, None] + log_P, axis=0) + u * p, [z], [start])[-4:]


def forward_normalised(p, z):
    def step(symbol, alpha, P, B):
        joint = (alpha @ P) * B[:, symbol]
        return joint / joint.sum(), pt.log(joint.sum())

    return scan(step, [SYMBOLS], [p[:2], None], [p.reshape((2, 2)), pt.sigmoid(z[:4]).reshape((2, 2))])


def score_driven(p, z):
    def step(y, f):
        density = pm.logp(pm.StudentT.dist(4 + p[3], 0, sigma=pt.exp(f / 2)), y)
        return p[0] * f + p[1] * pt.grad(density, f), density

    return scan(step, [Y], [z[0], None])


def egarch(p, z):
    def step(y, h):
        shock = (y - p[3] * pt.exp(h / 9)) * pt.exp(-h / 2)
        return p[0] * h + p[1] * pt.abs(shock) - p[2] * shock / 3

    return scan(step, [Y], [z[0]])


LINEAR, INTERPRETED = {"LinearLoop"}, {"InterpretedLoop"}
# Functions of four numbers in (0.2, 0.8) and of N real ones, with the kernels that each should need.
LOOPS = {
    "no state": (lambda p, z: scan(lambda u, y: pt.log1p(pt.exp(u * p[0])) * y, [z, Y]), set()),
    "a delay": (lambda p, z: scan(lambda u, last: [u * p[0], last * u], [z], [p[1], None]), set()),
    "data alone": (lambda p, z: scan(lambda y, s: pt.tanh(s + y), [Y], [ZERO]) * p[0], set()),
    "ARMA": (
        lambda p, z: scan(
            lambda old, now, e3, e1: now - p[0] * old - p[1] * e1 - p[2] * e3,
            [{"input": pt.as_tensor(Y), "taps": [-1, 0]}],
            [taps(z[:3], -3, -1)],
        ),
        LINEAR,
    ),
    "a lag beyond the end": (lambda p, z: scan(lambda a, b: a * b, [], [taps(z[:5], -5, -1)], n_steps=3), INTERPRETED),
    "one step": (lambda p, z: scan(lambda u, s: pt.sin(s * u), [z[:1]], [p[0]]), INTERPRETED),
    "backwards": (lambda p, z: scan(lambda u, s: u * s + p[0], [z], [p[1]], go_backwards=True), LINEAR),
    "a rotation": (lambda p, z: scan(lambda s, k: [pt.roll(s, 1), k], [], [z[:3], p[0]], n_steps=N), LINEAR),
    "GJR": (lambda p, z: scan(lambda e, v: p[0] + (p[1] + p[2] * (e < 0)) * e**2 + p[3] * v, [z], [p[0]]), LINEAR),
    "GARCH in deviations": (
        lambda p, z: scan(lambda y, s: pt.sqrt(p[0] + p[1] * y**2 + p[2:] * s**2), [Y], [z[:2]]),
        LINEAR,
    ),
    "a root and its square": (lambda p, z: scan(lambda s: pt.sqrt(s**2 + s), [], [p[0]], n_steps=N), INTERPRETED),
    "EGARCH in mean": (egarch, INTERPRETED),
    "score-driven": (score_driven, INTERPRETED),
    "Holt-Winters": (holt_winters, INTERPRETED),
    "an indexed season": (indexed_season, LINEAR),
    "indexed by time": (
        lambda p, z: scan(lambda t, s, z: p[0] * s + z[t] * z[t - 2 : t].sum(), [np.arange(2, N)], [p[1]], [z]),
        LINEAR,
    ),
    "a counter": (
        lambda p, z: scan(lambda t, s, z: [(t + 2) % N, p[0] * s + z[t]], [], [np.int64(0), p[1]], [z], n_steps=N),
        LINEAR,
    ),
    "a function of data": (lambda p, z: scan(lambda y, s: p[0] * s + pt.arcsinh(y), [Y], [p[1]]), LINEAR),
    "Kalman": (kalman, LINEAR | INTERPRETED),
    "a solve with exchanges of rows": (
        lambda p, z: scan(
            lambda s: pt.tanh(pt.linalg.solve(z.reshape((3, 3)) + pt.diag(s), s)), [], [p[:3]], n_steps=3
        ),
        INTERPRETED,
    ),
    "a multivariate density": (
        lambda p, z: scan(
            lambda y, V: [p[0] * V + p[1] * pt.outer(y, y), pm.logp(pm.MvNormal.dist(p[:3], V), y)],
            [z.reshape((3, 3))],
            [pt.eye(3), None],
        ),
        LINEAR,
    ),
    "gaps in a filter": (filter_with_gaps, LINEAR | INTERPRETED),
    "gaps in a curve": (
        lambda p, z: scan(lambda y, s: pt.switch(pt.isnan(y), s, pt.tanh(s + y * p[0])), [GAPPY], [z[0]]),
        INTERPRETED,
    ),
    "forward pass in logs": (forward_in_logs, INTERPRETED),
    "impossible regimes": (left_to_right, INTERPRETED),
    "forward pass, normalised": (forward_normalised, INTERPRETED),
    "a panel of pairs": (
        lambda p, z: scan(lambda u, s: pt.sin(s[::-1] * p[:2]) + u * s, [z], [z[:4].reshape((2, 2))]),
        INTERPRETED,
    ),
    "many states": (
        lambda p, z: scan(
            lambda u, a, b: pt.tanh(pt.roll(a, 1) * p[0] + b * u), [z], [taps(pt.outer(p[:2], z), -2, -1)]
        ),
        INTERPRETED,
    ),
}


def translated(build):
    """Return PyTensor's inputs and output, and our leaves and expression."""
    inputs, graph = [pt.tensor("p", shape=(4,)), pt.tensor("z", shape=(N,))], Graph()
    leaves, output = graph.leaves(np.full(4 + N, 0.5)), build(*inputs)
    expr = Translator(graph, dict(zip(inputs, [leaves[:4], leaves[4:]], strict=True))).expr(output)
    return inputs, output, leaves, expr


def at(leaves, values, expr):
    state = State(leaves.graph)
    state[leaves] = values
    return state.evaluate(expr)


@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_has_pytensors_values_and_their_slopes(name):
    (build, kernels), rng = LOOPS[name], np.random.default_rng(1)
    inputs, output, leaves, expr = translated(build)
    graph, point = leaves.graph, np.r_[rng.uniform(0.2, 0.8, 4), rng.normal(size=N)]
    assert {type(graph.calls[head].frame).__name__ for head in graph.calls.keys() & {*graph.ancestors(expr)}} == kernels

    with without_compilers(), pytensor.config.change_flags(mode="FAST_COMPILE"):
        expected = pytensor.function(inputs, build(*inputs), on_unused_input="ignore")(point[:4], point[4:])
    np.testing.assert_allclose(at(leaves, point, expr), expected, rtol=1e-7)
    reference = _Graphs({v.name: v for v in inputs}, {name: output})
    np.testing.assert_allclose(reference.evaluate({"p": point[:4], "z": point[4:]}.get, [name])[name], expected, 1e-7)

    weights, steps = rng.normal(size=expr.size), 1e-6 * np.eye(leaves.size)
    slopes = [weights @ (at(leaves, point + h, expr) - at(leaves, point - h, expr)) / 2e-6 for h in steps]
    for vectorised in (True, False):
        with mock.patch("pymc_latent.graph._loops.nonlinear._suits_jacobian", return_value=vectorised):
            ours = laid_out(gradient(expr, leaves, graph(weights)), graph.descendants(leaves))
        np.testing.assert_allclose(at(leaves, point, ours), slopes, rtol=1e-6, atol=1e-6)


def test_a_negative_variance_spoils_all_later_deviations_as_it_does_in_pytensor():
    *_, leaves, expr = translated(lambda p, z: scan(lambda u, s: pt.sqrt(u + p[0] * s**2), [z], [p[1]]))
    found = at(leaves, np.r_[np.full(4, 0.5), 1, 1, -3, np.full(N - 3, 9)], expr)
    np.testing.assert_array_equal(np.isnan(found), np.arange(N) >= 2)


def test_a_proof_sees_every_dependence_through_a_loop_and_no_structure():
    *_, leaves, expr = translated(lambda p, z: scan(lambda u, s: u + p[0] * s, [z], [p[1]]))
    depends = [leaves.graph.descendants(leaf)[expr.ids].all() for leaf in leaves]
    assert depends == [True, True, False, False, *[True] * N]
    assert np.isnan(degree(expr, leaves[:1])).all()
    with pytest.raises(Nonlinear):
        affine(expr, leaves[:1])


def test_the_depth_of_a_gradient_does_not_grow_with_the_number_of_steps():
    def depth(n):
        *_, leaves, expr = translated(lambda p, z: scan(lambda y, s: pt.sin(p[0] * s + y), [np.sin(range(n))], [p[1]]))
        return len(leaves.graph.in_levels(leaves.graph.ancestors(gradient(expr, leaves))))

    assert depth(3000) == depth(30) < 30


@pytest.mark.parametrize(
    ("step", "reason"),
    [
        (lambda s, p: pt.sort(s * p), "which uses Sort"),
        (lambda s, p: scan(lambda u, r: pt.sin(r + u), [s * p], [ZERO]), "which runs another recursion in each step"),
        (lambda s, p: pt.linalg.solve(pt.eye(13) + s[0], pt.ones(13))[:4] * p, "12 rows in a system that a loop"),
    ],
)
def test_a_loop_that_cannot_be_compiled_says_why(step, reason):
    with without_compilers(), pytensor.config.change_flags(mode="FAST_COMPILE"):
        *_, expr = translated(lambda p, z: scan(step, [], [z[:4]], [p], n_steps=3))
    assert reason in python_calls(expr)[0]
