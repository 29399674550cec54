"""Every specialised filter against the square-root filter, on the same generated systems.

The square-root filter is itself tested against dense Gaussians and exact arithmetic in `tests/distributions`.
"""

import itertools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from scipy import sparse

import pymc_latent as pml
from pymc_latent.blocks.gaussian.layout import Layout
from pymc_latent.blocks.precision.ordering import ordered
from pymc_latent.graph.evaluate import Runner, State
from pymc_latent.graph.expression import Expr, Graph
from pymc_latent.kernels.expression.operations import ONE, ZERO
from pymc_latent.kernels.filters.kalman import Filter
from pymc_latent.kernels.filters.scalar_path import ScalarFilter
from pymc_latent.kernels.filters.square_root_filter import square_root_filter
from pymc_latent.kernels.filters.system import Sparse
from pymc_latent.kernels.linalg.precision import Precision
from pymc_latent.kernels.runtime.frame import Linker, Status
from pymc_latent.kernels.runtime.lanes import LANES
from pymc_latent.kernels.runtime.random import new_stream
from pymc_latent.reading.model import read_model
from pymc_latent.results.evidence.lattice import Lattice
from pymc_latent.results.evidence.paths import exact_block
from pymc_latent.results.smoothing.passes import smoothed_roots
from pymc_latent.steps.compiled import binding_of, sweep_program
from pymc_latent.sweep.filters import lane_stages, path_kernels
from tests.support.checks import assert_moments, blocks_of, fit

N = 24
HARD = ("singular", "missing", "varying", "diffuse", "units")
FEATURES = [(), *((name,) for name in HARD), ("flat",), ("diffuse", "units"), ("flat", "units"), HARD]
SIZES = [(1, 0), (1, 1), (3, 0), (4, 2), (9, 0)]  # states and coefficients
FLAT = 1e16  # the variance, in a state's own units, that the oracle takes for an infinite one
# The oracle's round-off is that of the initial standard deviation: 1e-8 under FLAT.
TOLERANCE = 1e-6
each_system = pytest.mark.parametrize("features", FEATURES, ids=lambda names: "+".join(names) or "plain")


def generate(m, k, features, seed):
    """The matrices of a system, by time or by row, with data drawn from it. Every third state lags the one before."""
    rng = np.random.default_rng([seed, m, k])
    lagged = np.arange(m) % 3 == 2
    segment = np.r_[0, np.cumsum(np.r_[1, rng.random(N - 2) < 0.5 * ("varying" in features)])]
    count = segment[-1] + 1
    G = rng.normal(size=(count, m, m)) * (rng.random((m, m)) < 0.5) * 0.4 / m**0.5 + 0.8 * np.eye(m)
    L = np.tril(rng.normal(size=(count, m, m)), -1) * 0.5 + np.eye(m)
    c, D = rng.normal(size=(count, 1 + k, m)), rng.uniform(0.3, 2, (count, m))
    G[:, lagged], L[1:, lagged], c[1:, :, lagged], D[1:, lagged] = np.eye(m, k=-1)[lagged], 0, 0, 0
    G[0] = 0
    rows = rng.integers(0, 3, N) if "missing" in features else np.full(N, 2)
    time = np.repeat(np.arange(N), rows)
    z, o, H = rng.normal(size=(time.size, m)), rng.normal(size=(time.size, 1 + k)), rng.uniform(0.3, 2, time.size)
    if "singular" in features:
        D[1:, 1::2] = 0
        H[(np.diff(time, prepend=-1) > 0) & (time % 2 == seed % 2)] = 0
    b, x = np.r_[1, rng.normal(size=k)], np.zeros((N + 1, m))
    for t, s in enumerate(segment):
        x[t] = b @ c[s] + G[s] @ x[t - 1] + L[s] @ (np.sqrt(D[s]) * rng.normal(size=m))
    o[:, 0] -= o @ b + (z * x[time]).sum(axis=1) + np.sqrt(H) * rng.normal(size=time.size)
    D[0] *= 1e12 if "diffuse" in features else np.inf if "flat" in features else 1
    unit, of_row = (10 ** (rng.uniform(-6, 6, size) * ("units" in features)) for size in (m, time.size))
    unit[lagged] = unit[np.flatnonzero(lagged) - 1]
    ratio = unit[:, None] / unit
    states = {"c": c * unit, "G": G * ratio, "L": L * ratio, "D": D * unit**2}
    observations = {"z": z * of_row[:, None] / unit, "o": o * of_row[:, None], "H": H * of_row**2}
    return SimpleNamespace(**states, **observations, segment=segment, time=time, b=b, unit=unit)


class Case:
    """A generated system laid out in memory, with the kernels that `path_kernels` chooses for it."""

    def __init__(self, numbers, method=None):
        self.numbers, graph, (_, known, m) = numbers, Graph(), numbers.c.shape

        def nodes(values):
            return np.select([values == 0, values == 1], [ZERO, ONE], graph.leaves(values).ids)

        def matrices(values):
            row, column = np.nonzero(values.any(axis=0) | np.diag(~values.any(axis=(0, 2))))
            return Sparse(row=row, column=column, nodes=nodes(values[:, row, column]))

        L, D = numbers.L, np.r_[np.zeros((1, m)), numbers.D[1:]]
        self.layout = Layout(
            segment=numbers.segment,
            intercept=nodes(numbers.c),
            transition=matrices(numbers.G),
            loading=matrices(L),
            noise=nodes(numbers.D),
            covariance=matrices(L * D[:, None] @ L.mT),
            first_row=np.searchsorted(numbers.time, np.arange(N + 1)),
            rows=np.arange(numbers.time.size),
            offset=nodes(numbers.o),
            observed=np.arange(m),
            design=nodes(numbers.z),
            variance=nodes(numbers.H),
            coefficients=np.arange(known - 1),
            states=graph.leaves(np.zeros((N, m))).ids,
            stored=np.arange(m),
        )
        self.ordering = ordered(sparse.csr_array(np.ones((known - 1, known - 1))), np.ones(known - 1, bool))
        unused = ["cells", "entries", "row_start", "columns", "coefficients", "offsets", "variances", "pairs"]
        self.precision = Precision(
            **dict.fromkeys(unused, np.zeros(0, np.uint32)),
            leaves=graph.leaves(numbers.b[1:]).ids,
            sparsity=self.ordering.sparsity,
            shifts=np.full(known - 1, ZERO),
            values=np.zeros(self.ordering.sparsity.row.size),
            shift=np.zeros(known - 1),
            rest=ZERO,
            log_density=int(graph.leaves(0.0).ids),
        )
        self.lane, self.graph = int(graph.leaves(0.0).ids), graph
        self.filter, self.draws = path_kernels(self.layout, self.precision, self.ordering, graph, method)
        self.memory = State(graph).memory
        self.linker = Linker({"memory": self.memory, "rng": new_stream(np.random.default_rng(0))})

    def run(self, *frames):
        for frame in frames:
            assert self.linker.link(frame)() == Status.OK

    def likelihood(self, frames, b):
        """The log-likelihood at the coefficients `b`, from the quadratic that some frames hand to the precision."""
        p, positions, now = self.precision, self.layout.coefficients, self.numbers.b[1:]
        self.run(p, *frames)
        Q, new = p.values[self.ordering.cells(*np.meshgrid(positions, positions))], b[1:]
        return self.memory[p.log_density] + p.shift @ (new - now) - (new @ Q @ new - now @ Q @ now) / 2

    def oracle(self, b):
        """The log-likelihood at the coefficients `b`, and the history, by the square-root filter."""
        memory, first = self.memory.copy(), self.layout.noise[0]
        flat = memory[first] == np.inf
        memory[first[flat]] = FLAT * self.numbers.unit[flat] ** 2
        frame = square_root_filter(self.layout, record=True)
        frame.weights[:] = b
        assert frame(memory=memory) == Status.OK
        return frame.log_likelihood[0] + np.log(2 * np.pi * memory[first[flat]]).sum() / 2, frame.history

    def smoothed(self, b):
        """The oracle's smoothed means (N, m) and roots of covariances at the coefficients `b`, in the states' units."""
        history, unit = self.oracle(b)[1], self.numbers.unit
        m, z = unit.size, np.zeros((N, unit.size))
        for t in range(N - 1, 0, -1):
            z[t - 1] = history.link_mean[t, :m] + history.link[t, :m, :m] @ z[t]
        mean = history.filtered_mean + (history.filtered_root @ z[..., None])[..., 0]
        return mean / unit, smoothed_roots(history) / unit[:, None]


def cases(features, methods=(None, "durbin-koopman"), sizes=SIZES, seeds=3):
    for (m, k), seed, method in itertools.product(sizes, range(seeds), methods):
        if method is not None or m == 1:  # only a single state has a filter of its own
            yield Case(generate(m, k, features, seed), method)


def test_the_cases_reach_both_filters():
    assert {type(case.filter) for case in cases(HARD, seeds=1)} == {Filter, ScalarFilter}


@each_system
def test_the_likelihood_and_its_dependence_on_the_coefficients(features):
    for case in cases(features):
        for b in (case.numbers.b, case.numbers.b * np.arange(1, 1 + case.numbers.b.size)):
            assert case.likelihood([case.filter], b) == pytest.approx(case.oracle(b)[0], rel=1e-8, abs=TOLERANCE)


@each_system
def test_each_lane_has_the_likelihood_of_its_own_point(features):
    for case in cases(features, seeds=1):
        layout, rng = case.layout, np.random.default_rng(0)
        varied = np.setdiff1d(np.r_[layout.variance, layout.transition.nodes.ravel(), layout.noise[0]], [ZERO, ONE])
        points = case.memory[varied] * rng.uniform(0.95, 1.05, (LANES, varied.size))
        stages = lane_stages(case.filter, case.graph, case.graph.descendants(Expr(case.graph, varied)), case.lane)
        for lane, point in enumerate(points):
            case.memory[varied], case.memory[case.lane] = point, lane
            case.run(*stages.prepare)
        case.run(*stages.together)
        assert np.isfinite(stages.together[0].lanes.log_determinants).all()  # no lane is left to the other filter
        for lane, point in enumerate(points):
            case.memory[varied], case.memory[case.lane] = point, lane
            b = case.numbers.b * np.arange(1, 1 + case.numbers.b.size)
            assert case.likelihood(stages.finish, b) == pytest.approx(case.oracle(b)[0], rel=1e-8, abs=TOLERANCE)


@each_system
def test_path_draws_have_the_smoothed_means_and_covariances(features):
    count, bound = 1000, 5.5  # standard errors: about 100,000 moments are compared in all
    for case in cases(features, (None, "durbin-koopman", "ffbs"), seeds=1):
        (mean, roots), unit = case.smoothed(case.numbers.b), case.numbers.unit
        covariance, variance = roots @ roots.mT, (roots**2).sum(axis=-1)

        case.run(case.precision, case.filter)
        kernels, draws = [case.linker.link(frame) for frame in case.draws], np.empty((count, N, unit.size))
        for draw in draws:
            assert all(kernel() == Status.OK for kernel in kernels)
            draw[:] = case.memory[case.layout.states] / unit - mean
        assert (np.abs(draws.mean(axis=0)) <= bound * np.sqrt(variance / count) + TOLERANCE).all()
        error = np.sqrt((variance[:, None] * variance[..., None] + covariance**2) / count)
        assert (np.abs(np.einsum("dta,dtb->tab", draws, draws) / count - covariance) <= bound * error + TOLERANCE).all()


@each_system
def test_an_overrelaxed_path_crosses_its_mean_while_the_coefficient_moves(features):
    """What a draw adds to the mean less 0.8 times the last deviation is noise, with 0.36 of the smoothed variance."""
    count, bound = 1000, 4.5  # standard errors
    for case in cases(features, [None], [(1, 0), (1, 1)]):
        if not isinstance(case.filter, ScalarFilter):  # a flat start
            continue
        b, moved = case.numbers.b, case.numbers.b * np.arange(1, 1 + case.numbers.b.size) ** 2
        (old_mean, roots), (new_mean, _) = case.smoothed(b), case.smoothed(moved)
        plain, relaxed = (case.linker.link(replace(case.draws[0], relaxation=a)) for a in (0.0, 0.8))
        case.run(case.precision, case.filter)
        paths, variance = np.empty((count, 2, N, 1)), 0.36 * (roots**2).sum(axis=-1)
        for pair in paths:
            for path, coefficients, draw in zip(pair, (b, moved), (plain, relaxed), strict=True):
                case.memory[case.precision.leaves] = coefficients[1:]
                assert draw() == Status.OK
                path[:] = case.memory[case.layout.states] / case.numbers.unit
        noise = paths[:, 1] - new_mean + 0.8 * (paths[:, 0] - old_mean)
        assert (abs(noise.mean(axis=0)) <= bound * np.sqrt(variance / count) + TOLERANCE).all()
        assert (abs((noise**2).mean(axis=0) - variance) <= bound * variance * np.sqrt(2 / count) + TOLERANCE).all()


@pytest.mark.parametrize("features", [(), ("units",)])
def test_every_filter_finds_a_repeated_exact_observation_singular(features):
    for (m, k), seed in itertools.product(SIZES, range(5)):
        numbers = generate(m, k, features, seed)
        numbers.z[11], numbers.H[10:12] = numbers.z[10] * 0.7, 0
        case = Case(numbers)
        for frame in (case.filter, square_root_filter(case.layout)):
            assert case.linker.link(frame)() == Status.SINGULAR


@pytest.mark.parametrize("features", [(), ("missing", "varying", "units")])
def test_the_lattice_has_the_predictive_densities_of_the_oracle(features):
    """A lattice takes neither singular noise, nor an initial variance beyond what its points can cover."""
    s = generate(1, 0, features, seed=0)
    c, G, D = s.c[s.segment, 0, 0], s.G[s.segment, 0, 0], s.D[s.segment, 0]
    with pm.Model() as model:
        x = pml.StatePath("x", G[1:], D[1:], c=c[1:], a=c[0], P=1e4 * D[0], shape=N)
        pm.Normal("y", s.z[:, 0] * x[s.time], np.sqrt(s.H), observed=-s.o[:, 0])
    structure = read_model(model)
    lattice = Lattice(structure, structure.variables, structure.terms)
    lattice.frame.settings[:] = 0.2, 40  # fine and wide enough to leave only round-off
    (layout,) = exact_block(structure, structure.variables).layouts
    oracle, graph = square_root_filter(layout, record=True), structure.graph
    reads = graph.join([lattice.reads, Expr(graph, layout.nodes)])
    assert Runner(graph.leaves(np.zeros(0)), reads, [lattice.frame, oracle])(np.zeros(0)) == Status.OK
    errors, variances = oracle.history.errors, oracle.history.variances
    np.testing.assert_allclose(lattice.frame.terms, -(errors**2 + np.log(2 * np.pi * variances)) / 2, atol=TOLERANCE)


@pytest.mark.parametrize("spelling", ["autoregression", "companion form"])
def test_lags_are_copied_and_not_smoothed(spelling):
    """The draws of a path of order three have the moments of its dense posterior, with only one state smoothed."""
    n, rho, y = 12, np.array([0.5, -0.3, 0.4]), np.random.default_rng(0).normal(size=12)
    with pm.Model() as model:
        if spelling == "autoregression":
            x = pm.AR("x", rho, init_dist=pm.Normal.dist(), shape=n)
        else:
            x = pml.StatePath("x", np.r_[[rho], np.eye(2, 3)], np.array([1.0, 0, 0]), P=1.0, shape=(n - 2, 3))
            x = pm.math.concatenate([x[0, :0:-1], x[:, 0]])
        pm.Normal("y", x, 1, observed=y)
    steps = blocks_of(model)
    frames = sweep_program(binding_of(steps[0]).structure, steps).frames
    assert [frame.kept.tolist() for frame in frames if isinstance(frame, Filter)] == [[0]]

    shocks = np.eye(n) - np.r_[np.zeros((3, n)), sum(r * np.eye(n, k=-1 - k) for k, r in enumerate(rho))[3:]]
    covariance = np.linalg.inv(shocks.T @ shocks + np.eye(n))
    time = np.arange(n) if spelling == "autoregression" else np.arange(2, n)[:, None] - np.arange(3)
    assert_moments(fit(model, 2000).posterior["x"], (covariance @ y)[time], np.sqrt(np.diag(covariance))[time])
