import numpy as np
import pytest

from pymc_latent.montecarlo import MarkovChain, batch_means_se


def test_the_textbook_metropolis_matrix():
    chain = MarkovChain.metropolis_hastings([1 / 3, 2 / 3])
    np.testing.assert_allclose(chain.matrix, [[1 / 2, 1 / 2], [1 / 4, 3 / 4]])


def test_an_asymmetric_proposal_gives_the_weights_as_stationary_law():
    proposal = np.random.default_rng(1).dirichlet(np.ones(5), 5)
    weights = np.array([3, 0, 1, 4, 2])
    chain = MarkovChain.metropolis_hastings(weights, proposal)
    np.testing.assert_allclose(chain.stationary(), weights / 10)
    assert not chain.is_irreducible()


def test_the_stationary_law_is_accurate_when_moves_are_rare():
    np.testing.assert_allclose(MarkovChain([[1, 1e-20], [3e-20, 1]]).stationary(), [0.75, 0.25])


@pytest.mark.parametrize(("lengths", "period"), [((4, 6), 2), ((3, 4), 1), ((3, 6), 3)])
def test_the_period_of_two_loops_is_the_common_divisor_of_their_lengths(lengths, period):
    short, long = lengths
    matrix = np.roll(np.eye(long), 1, axis=1)
    matrix[short - 1, [0, short]] = 0.5
    assert MarkovChain(matrix).period() == period


def test_a_simulated_path_spends_the_stationary_share_of_time_in_each_state():
    path = MarkovChain([[0.9, 0.1], [0.3, 0.7]]).simulate(20_000, start=1, random_seed=1)
    assert path[0] == 1
    assert abs(path.mean() - 0.25) < 4 * batch_means_se(path)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MarkovChain(np.eye(2)).stationary(), "2 closed classes"),
        (lambda: MarkovChain(np.eye(2)).period(), "reducible"),
        (lambda: MarkovChain(np.eye(2)).simulate(5, start=2), "from 0 to 1"),
        (lambda: MarkovChain([[1, 0], [0.5, 0.6]]), "Row 1"),
        (lambda: MarkovChain([[1, 0]]), "square"),
        (lambda: MarkovChain.metropolis_hastings([1, -1]), "non-negative"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("layout", ["rising", "falling", "shuffled", "two wells"])
def test_the_stationary_law_of_a_queue_holds_where_its_probabilities_span_more_than_floating_point(layout):
    states = np.arange(200)
    up = np.where((states >= 100) | (layout != "two wells"), 0.5, 1e-4)
    down = 0.5001 - up
    P = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    P += np.diag(1 - P.sum(axis=1))
    log_law = np.r_[0, np.cumsum(np.log(up[:-1] / down[1:]))]  # detailed balance
    law = np.exp(log_law - log_law.max())
    order = {"rising": states, "falling": states[::-1], "two wells": np.roll(states, 1)}.get(layout)
    order = np.random.default_rng(0).permutation(states) if order is None else order
    found = MarkovChain(P[np.ix_(order, order)]).stationary()
    np.testing.assert_allclose(found, law[order] / law.sum(), rtol=1e-9, atol=1e-300)
