"""Fit many volatility series into a folder, and report the overhead above their sampling time, and memory.

    python -m benchmarks.many_series [--series 500] [--length 1000] [--draws 5000] [--cores 1] [--factory]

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


class Returns(Mapping):
    """Simulated series, each made when its turn comes. Notes the memory in use at that moment."""

    def __init__(self, count, length):
        self.count, self.length, self.megabytes = count, length, []

    def __getitem__(self, name):
        self.megabytes.append(psutil.Process().memory_info().rss / 1e6)
        shocks, errors = np.random.default_rng(name).standard_normal((2, self.length))
        return np.exp(lfilter([0.2], [1, -0.97], shocks) / 2) * errors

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
    given = parser.parse_args()
    options = {"cores": given.cores, "random_seed": 1, "progressbar": False}
    options |= {"draws": given.draws, "var_names": ["mu", "phi", "sigma"]}
    data = Returns(given.series, given.length)
    build = pml.models.stochastic_volatility if given.factory else volatility(np.ones(given.length), as_data=True)
    warnings.simplefilter("ignore", UserWarning)
    pml.sample_many(build, Returns(1, given.length), **options)  # loads the kernels

    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        fits = pml.sample_many(build, data, folder=folder, **options)
        wall, memory = time.perf_counter() - began, np.array(data.megabytes)
        sampling = sum(fit.posterior.attrs["sampling_time"] for fit in fits.values())
        rerun = seconds(pml.sample_many, build, data, folder=folder, **options)

    print(f"{len(fits)} fits of {given.length} returns on {given.cores} core(s); {len(fits.errors)} failed")
    print(f"wall time {wall:.1f} s, sampling {sampling:.1f} s, a rerun with nothing to do {rerun:.1f} s")
    print(f"overhead {given.cores * wall / sampling - 1:.0%} (target: under 20%)")
    quarters = ", ".join(f"{part.max():.0f}" for part in np.array_split(memory, min(4, memory.size)))
    print(f"peak memory in each quarter of the run: {quarters} MB")


if __name__ == "__main__":
    main()
