"""The likelihood of a system whose many series are collapsed, against the square-root filter on all the series."""

from dataclasses import replace

import numpy as np
import pytest

from pymc_latent.blocks.multivariate.observations import collapse_observations
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.expression.operations import ZERO
from pymc_latent.kernels.runtime.frame import Linker
from pymc_latent.sweep.filters import path_kernels
from tests.kernels.test_filters import TOLERANCE, Case, N, generate

SERIES = 19
HARD = ("missing", "varying", "lags", "collinear", "noiseless", "regressor", "precise")


def panel(m, features):
    """Return a case with m states and a coefficient, and its system under many series that mostly share their nodes."""
    case, rng = Case(generate(m, 1, ("diffuse",), seed=0)), np.random.default_rng(m)
    Z, H = rng.normal(size=(SERIES, m)), rng.uniform(0.3, 2, (N, SERIES))
    Z[:, -1] = 2 * Z[:, 0] if "collinear" in features else Z[:, -1]
    H[:, 5] *= 1e-12 if "precise" in features else 1
    design, variance = case.graph.leaves(Z).ids, case.graph.leaves(H).ids
    offset = np.stack([case.graph.leaves(rng.normal(size=(N, SERIES))).ids, np.full((N, SERIES), ZERO)], axis=-1)
    seen = rng.random((N, SERIES)) > np.linspace(-0.5, 1, N)[:, None] * ("missing" in features)
    if "lags" in features:  # only the first series loads on the later states, and it is seen at every third time
        design[1:, 1:], seen[np.arange(N) % 3 > 0, 0] = ZERO, False
    variance = variance if "varying" in features else variance[[0] * N]
    variance[:, 1] = ZERO if "noiseless" in features else variance[:, 1]
    offset[:, 2, 1] = case.graph.leaves(rng.normal(size=N)).ids if "regressor" in features else ZERO
    time, series = np.nonzero(seen)
    rows = {"offset": offset[seen], "design": design[series], "variance": variance[seen], "rows": np.arange(time.size)}
    return case, replace(case.layout, first_row=np.searchsorted(time, np.arange(N + 1)), **rows)


@pytest.mark.parametrize("m", [1, 3, 4])
@pytest.mark.parametrize("features", [(), *((name,) for name in HARD), HARD[:-1]], ids="+".join)
def test_the_collapsed_system_and_the_remainder_have_the_likelihood_of_all_the_series(m, features):
    case, whole = panel(m, features)
    collapsed, remainder = collapse_observations(whole, case.graph)
    assert 2 * collapsed.variance.size < whole.variance.size
    kernel, _ = path_kernels(collapsed, case.precision, case.ordering, case.graph, None)
    state = State(case.graph)
    state.evaluate(case.graph.join([Expr(case.graph, collapsed.nodes), remainder]))
    case.layout, case.memory, case.linker = whole, state.memory, Linker({"memory": state.memory})
    for b in (case.numbers.b, case.numbers.b * [1, 3]):
        ours = case.likelihood([kernel], b) + state[remainder]
        assert ours == pytest.approx(case.oracle(b)[0], rel=1e-8, abs=TOLERANCE)
