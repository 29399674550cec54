"""Fit many series into a folder, and report the time, the overhead above their sampling time, and memory.

    python -m benchmarks.many_series [--series 500] [--length 1000] [--draws 5000] [--cores 1] [--factory]
    python -m benchmarks.many_series --structural --series 2000 --length 30

The overhead is the wall time of all cores, over the time that the chains ran, less one.
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Mapping

import numpy as np
import psutil
from scipy.signal import lfilter

import pymc_latent as pml
from benchmarks.measure import seconds
from cases.references import volatility


def returns(rng, length):
    shocks, errors = rng.standard_normal((2, length))
    return np.exp(lfilter([0.2], [1, -0.97], shocks) / 2) * errors


def trend(rng, length):
    """Simulate a noisy walk with drift, of between half and one and a half times `length` rows."""
    steps, errors = rng.standard_normal((2, rng.integers(length // 2, 3 * length // 2)))
    return 100 + np.cumsum(rng.normal() + steps) + errors


class Simulated(Mapping):
    """Simulated series, each made when its turn comes. Notes the memory in use at that moment."""

    def __init__(self, simulate, count, length):
        self.simulate, self.count, self.length, self.megabytes = simulate, count, length, []

    def __getitem__(self, name):
        self.megabytes.append(psutil.Process().memory_info().rss / 1e6)
        return self.simulate(np.random.default_rng(name), self.length)

    def __iter__(self):
        return iter(range(self.count))

    def __len__(self):
        return self.count


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--series", type=int, default=500)
    parser.add_argument("--length", type=int, default=1000)
    parser.add_argument("--cores", type=int, default=1)
    parser.add_argument("--draws", type=int, default=5000)
    parser.add_argument("--factory", action="store_true", help="build and read a new model for each series")
    parser.add_argument("--structural", action="store_true", help="fit the default `structural` to trending series")
    given = parser.parse_args()
    options = {"cores": given.cores, "random_seed": 1, "progressbar": False}
    if given.structural:
        simulate, build = trend, pml.models.structural
    else:
        options |= {"draws": given.draws, "var_names": ["mu", "phi", "sigma"]}
        simulate = returns
        build = pml.models.stochastic_volatility if given.factory else volatility(np.ones(given.length), as_data=True)
    data = Simulated(simulate, given.series, given.length)
    warnings.simplefilter("ignore", UserWarning)
    pml.sample_many(build, Simulated(simulate, 1, given.length), **options)  # loads the kernels

    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        fits = pml.sample_many(build, data, folder=folder, **options)
        wall, memory = time.perf_counter() - began, np.array(data.megabytes)
        sampling = sum(fit.posterior.attrs["sampling_time"] for fit in fits.values())
        rerun = seconds(pml.sample_many, build, data, folder=folder, **options)

    print(f"{len(fits)} fits of about {given.length} rows on {given.cores} core(s); {len(fits.errors)} failed")
    print(f"wall time {wall:.1f} s, sampling {sampling:.1f} s, a rerun with nothing to do {rerun:.1f} s")
    print(f"overhead {given.cores * wall / sampling - 1:.0%} (target: under 20%)")
    quarters = ", ".join(f"{part.max():.0f}" for part in np.array_split(memory, min(4, memory.size)))
    print(f"peak memory in each quarter of the run: {quarters} MB")


if __name__ == "__main__":
    main()
