"""How often `impact`'s 90% interval covers a true effect of zero, and how often it warns of a poor fit."""

import sys
import warnings

import numpy as np

import pymc_latent as pml
from benchmarks.measure import QUIET, row, table

ROWS, START, CONTROLS = 100, 70, 5


def _controls(rng, persistence):
    X = rng.normal(size=(ROWS, CONTROLS))
    for t in range(1, ROWS):
        X[t] += persistence * X[t - 1]
    return 100 + X


def still(rng):
    X = _controls(rng, 0.999)
    return 1.2 * X[:, 0] + rng.normal(size=ROWS), X, {}


def drifting(rng):
    X = _controls(rng, 0.8)
    return X[:, :2] @ [1.0, -0.5] + 0.1 * rng.normal(size=ROWS).cumsum() + rng.normal(size=ROWS), X, {}


def wandering(rng):
    X = _controls(rng, 0.8)
    return X[:, :2] @ [2.0, 1.0] + 0.5 * rng.normal(size=ROWS).cumsum() + rng.normal(size=ROWS), X, {}


def counts(rng):
    X = _controls(rng, 0.8)
    rate = np.exp(3 + 0.2 * (X[:, 0] - 100) + 0.02 * rng.normal(size=ROWS).cumsum())
    return rng.poisson(rate), X, {"family": "poisson"}


def coverage(simulate, count):
    """Return the shares of simulated series whose interval covers zero, and that get a warning of a poor fit."""
    covered = warned = 0
    for seed in range(count):
        y, X, options = simulate(np.random.default_rng(seed))
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = pml.impact(y, X, start=START, random_seed=seed, **options, **QUIET)
        summary = pml.impact_summary(result).loc["average"]
        covered += summary["lower"] <= 0 <= summary["upper"]
        warned += any("too poor" in str(warning.message) for warning in caught)
    return covered / count, warned / count


def main(count=200, kinds=(still, drifting, wandering, counts)):
    table("Series", "Covered", "Warned")
    for simulate in kinds:
        row(simulate.__name__, *(f"{share:.1%}" for share in coverage(simulate, count)))


if __name__ == "__main__":
    main(kinds=[globals()[name] for name in sys.argv[1:]] or (still, drifting, wandering, counts))
