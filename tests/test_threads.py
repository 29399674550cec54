"""Calls on several threads leave the process as they found it."""

import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_latent as pml
from pymc_latent._threads import single_threaded_blas
from pymc_latent.data.notices import collected_warnings


class Careless:
    """Data that save and restore the filters as they are read, as pandas and xarray do."""

    def __init__(self, seconds):
        self.seconds = seconds

    def __array__(self, dtype=None, copy=None):
        with warnings.catch_warnings(action="ignore"):
            time.sleep(self.seconds)
        return np.random.default_rng(0).normal(size=30)


def fit(y):
    return pml.sample(100, tune=0, model=pml.models.local_level(y), chains=2, cores=1, progressbar=False)


def test_fits_on_threads_keep_the_filters_and_each_gives_its_warning():
    with pytest.warns(pml.ConvergenceWarning) as seen:
        fit(Careless(0))  # libraries may add filters of their own as they are first imported
        before = list(warnings.filters)
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(fit, map(Careless, [0.01, 0.02, 0.03, 0.04])))
        assert warnings.filters == before
    assert sum(warning.category is pml.ConvergenceWarning for warning in seen) == 5


def test_a_thread_collects_its_own_warnings_only_and_keeps_a_filter_that_is_added_meanwhile():
    with warnings.catch_warnings(record=True, action="default") as shown:
        before = list(warnings.filters)
        with collected_warnings() as collected:
            other = threading.Thread(target=warnings.warn, args=["theirs"])
            other.start()
            other.join()
            warnings.warn("ours", stacklevel=1)
            warnings.warn("of another class", RuntimeWarning, stacklevel=1)
            warnings.simplefilter("error", BytesWarning)
        assert warnings.filters == [("error", None, BytesWarning, None, 0), *before]
    assert collected == ["ours"]
    assert [str(warning.message) for warning in shown] == ["theirs", "of another class"]


def test_blas_gets_its_threads_back_when_the_last_of_overlapping_calls_ends():
    def threads():
        return min(library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas")

    first, second = single_threaded_blas(), single_threaded_blas()
    with threadpool_limits(2):
        before = threads()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() == 1
        second.__exit__(None, None, None)
        assert threads() == before


def test_importing_the_package_leaves_the_filters_as_they_were():
    code = "import warnings; before = list(warnings.filters); import pymc_latent; assert warnings.filters == before"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(pml.__file__).parents[1])
