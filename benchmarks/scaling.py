"""Time and peak memory of the volatility model as the series grows, each size in a new process."""

import sys
import time

import numpy as np
import psutil
from scipy.signal import lfilter

from benchmarks.measure import QUIET, in_new_process, peak_bytes, row, spread, table


def measure(n, source):
    import pymc_latent as pml

    shocks, errors = np.random.default_rng(1).standard_normal((2, n))
    y = np.exp(lfilter([0.15], [1, -0.97], shocks) / 2) * errors
    if source == "oil":
        returns = 100 * np.diff(np.log(pml.datasets.load("oil")["price"].to_numpy()))
        y = np.resize(returns - returns.mean(), n)
    pml.sample(5, tune=0, model=pml.models.stochastic_volatility(y[:50]), **QUIET)  # the kernels belong to the base
    base, began = psutil.Process().memory_info().rss, time.perf_counter()
    idata = pml.sample(1000, chains=2, cores=1, model=pml.models.stochastic_volatility(y), random_seed=1, **QUIET)
    seconds, peak = time.perf_counter() - began, peak_bytes() - base
    stored = sum(variable.nbytes for variable in idata.posterior.data_vars.values())
    print(seconds, idata.posterior.attrs["sampling_time"], peak, stored, float(idata.sample_stats["accepted"].mean()))


def main():
    table(
        "Returns",
        "Seconds",
        "Of which sampling",
        "Peak MB above the base",
        "Peak over stored draws",
        "Correction accepts",
    )
    for n, source in ((1000, "simulated"), (10_000, "simulated"), (100_000, "simulated"), (100_000, "oil")):
        seconds, sampling, peak, stored, accepted = in_new_process("benchmarks.scaling", n, source)
        row(f"{n:,}, {source}", *map(spread, (seconds, sampling, peak / 1e6, peak / stored)), f"{accepted:.0%}")


if __name__ == "__main__":
    measure(int(sys.argv[1]), sys.argv[2]) if sys.argv[1:] else main()
