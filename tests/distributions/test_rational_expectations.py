import numpy as np
import pytest
from schur_method import schur_solution

from pymc_latent.distributions.linear_ops import StableSolution


def solve(*matrices):
    return StableSolution().compute(*(np.atleast_2d(np.array(matrix, dtype=float)) for matrix in matrices))


def test_hybrid_equation_has_the_smaller_root_of_its_quadratic():
    forward, backward = 0.6, 0.3
    G, R = solve(-forward, 1, -backward, -1)
    root = (1 - np.sqrt(1 - 4 * forward * backward)) / (2 * forward)
    np.testing.assert_allclose([G.item(), R.item()], [root, 1 / (1 - forward * root)], rtol=1e-14)


def test_random_sparse_systems_agree_with_the_schur_method():
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(400):
        A, B, C = rng.normal(size=(3, 5, 5)) * (rng.random((3, 5, 5)) < 0.4)
        B += np.diag(rng.normal(size=5))
        D, units = rng.normal(size=(5, 2)), 10 ** rng.uniform(-6, 6, (5, 1))
        expected, (G, R) = schur_solution(A, B, C), solve(units * A, units * B, units * C, units * D)
        verdicts.append(expected is not None)
        if expected is None:
            assert np.isnan(G).all() and np.isnan(R).all()
        else:
            np.testing.assert_allclose(G, expected, atol=1e-8 * max(1, abs(expected).max()))
            np.testing.assert_allclose((A @ G + B) @ R, -D, atol=1e-8)
    assert 50 < sum(verdicts) < 350


def test_singular_current_matrix_is_solved():
    # The system is built from its factors: (A λ + impact)(λ - G), with B = impact - A G singular.
    G, A = np.array([[0, 0], [2.0, 0]]), np.array([[0, 0.5], [0, 0]])
    B = np.eye(2) - A @ G
    assert np.linalg.matrix_rank(B) == 1
    np.testing.assert_allclose(solve(A, B, -G, np.eye(2)), [G, -np.eye(2)], atol=1e-12)


@pytest.mark.parametrize(
    "system",
    [
        (-2, 1, 0, 1),
        (0, 1, -1.01, 1),
        (0, 1, -1, 1),
        (-1, 1, 0, 1),
        (0, 0, 0, 1),
        (np.nan, 1, 0, 1),
        (np.diag([-2, 0]), np.eye(2), np.diag([0, -2]), np.eye(2)),
    ],
    ids=[
        "indeterminate",
        "explosive",
        "unit root",
        "borderline",
        "empty",
        "nan",
        "right count in wrong places",
    ],
)
def test_no_unique_stable_solution_gives_nan(system):
    assert all(np.isnan(matrix).all() for matrix in solve(*system))
