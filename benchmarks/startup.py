"""The cost of setting up a fit: in a new process beside nutpie's compile time, and for a structure seen before."""

import importlib.util
import os
import sys
import tempfile
import time
import warnings

import numpy as np
import pymc as pm

import pymc_latent as pml
from benchmarks.measure import QUIET, REPEATS, in_new_process, row, spread, table
from cases.references import CASES


def regression(rng, n):
    X = rng.normal(size=(n, 3))
    with pm.Model() as model:
        beta, sd = pm.Normal("beta", 0, rng.uniform(5, 6), shape=3), pm.HalfNormal("sd", rng.uniform(2, 3))
        pm.Normal("y", X @ beta, sd, observed=rng.normal(X @ [1, 2, 3]))
    return model


def level_by_hand(rng, n):
    y = rng.normal(rng.normal(size=n).cumsum())
    with pm.Model() as model:
        level_sd, sd = (pm.HalfNormal(name, rng.uniform(2, 3)) for name in ("level_sd", "sd"))
        level = pm.GaussianRandomWalk("level", sigma=level_sd, init_dist=pm.Normal.dist(y[0], 10), shape=n)
        pm.Normal("y", level, sd, observed=y)
    return model


def hierarchical(rng, n):
    group = rng.integers(8, size=n)
    with pm.Model() as model:
        group_sd, sd = (pm.HalfNormal(name, rng.uniform(2, 3)) for name in ("group_sd", "sd"))
        effects = pm.Normal("effects", pm.Normal("mean", 0, rng.uniform(5, 6)), group_sd, shape=8)
        pm.Normal("y", effects[group], sd, observed=rng.normal(rng.normal(size=8)[group]))
    return model


def local_level(rng, n):
    return pml.models.local_level(rng.normal(rng.normal(size=n).cumsum()))


def structural(rng, n):
    y = np.log(pml.datasets.load("uk_gas")["gas"].to_numpy()[:n])
    return pml.models.structural(rng.normal(y, 0.01), seasonal=4)


def stochastic_volatility(rng, n):
    return pml.models.stochastic_volatility(rng.standard_t(5, size=3 * n))


def short_fit(model):
    """Return the processor seconds of a fit that is almost all set-up."""
    with warnings.catch_warnings(action="ignore", category=pml.ConvergenceWarning):
        began = time.process_time()
        pml.sample(10, tune=10, model=model)
        return time.process_time() - began


def repeated_structures():
    """Fit each kind of model several times, with other data, another length and other prior constants each time."""
    rng, seconds = np.random.default_rng(0), {}
    for make in (regression, level_by_hand, hierarchical, local_level, structural, stochastic_volatility):
        _, *seconds[make.__name__] = (short_fit(make(rng, 108 - k)) for k in range(1 + REPEATS))
    table("Model", "Processor seconds, for a structure seen before")
    for name, values in seconds.items():
        row(f"`{name}`", spread(values, 2))


def measure(side, case):
    nutpie = importlib.import_module("nutpie") if side == "nutpie" else None
    began = time.perf_counter()
    model = CASES[case]()
    nutpie.compile_pymc_model(model) if nutpie else pml.sample(1, tune=0, chains=1, model=model, **QUIET)
    print(time.perf_counter() - began)


def twice(side, case):
    """Seconds with empty caches, and then in a later process."""
    with tempfile.TemporaryDirectory() as folder:
        env = os.environ | {
            "NUMBA_CACHE_DIR": f"{folder}/numba",
            "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor",
        }
        return [in_new_process("benchmarks.startup", side, case, env=env)[0] for _ in range(2)]


def main():
    repeated_structures()
    table("Seconds to the first draw", "Empty caches", "Later process", "nutpie, empty caches", "nutpie, later process")
    for case in ("sv_oil", "tobit_mroz", "local_level_nile"):
        theirs = map(spread, twice("nutpie", case)) if importlib.util.find_spec("nutpie") else ["absent"] * 2
        row(f"`{case}`", *map(spread, twice("ours", case)), *theirs)


if __name__ == "__main__":
    measure(*sys.argv[1:]) if sys.argv[1:] else main()
