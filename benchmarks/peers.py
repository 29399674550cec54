"""Installs and runs the packages that we compare with. A run is a pair (draws, seconds)."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from nutpie import compile_pymc_model, sample

import pymc_latent as pml
from benchmarks.measure import REPEATS, TUNE
from cases.references import CASES, REFERENCES, reference_draws

HERE, DATA = Path(__file__).parent, Path(pml.datasets.__file__).parent


def succeeds(*command):
    return shutil.which(command[0]) is not None and subprocess.run(command, capture_output=True).returncode == 0


def has_mcmcpack():
    """Return whether R's MCMCpack loads. If it does not and this runs as root, first try to install it with apt."""
    loads = ("Rscript", "-e", "library(MCMCpack)")
    if not succeeds(*loads) and os.geteuid() == 0 and succeeds("apt-get", "update"):
        succeeds("apt-get", "install", "-y", "--no-install-recommends", "r-cran-mcmcpack")
    return succeeds(*loads)


def mcmctobit(draws, seed):
    """Run MCMCpack's `MCMCtobit` once on the Mroz data, and return its draws and seconds."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = [HERE / "tobit.R", DATA / "mroz.csv", f"{folder}/draws.csv", TUNE, draws, seed]
        seconds = float(subprocess.check_output(["Rscript", *map(str, arguments)]))
        values = pd.read_csv(f"{folder}/draws.csv").to_numpy().T[:, None]
    return dict(zip(REFERENCES["tobit_mroz"]["posterior"], values, strict=True)), seconds


def rscript_with_stochvol():
    """Find an Rscript that loads stochvol: `$STOCHVOL_RSCRIPT`, the one on the PATH, or one that micromamba installs.

    Return None if there is none.
    """
    prefix = Path(f"{sys.prefix}-stochvol")
    candidates = [*filter(None, [os.environ.get("STOCHVOL_RSCRIPT")]), "Rscript", str(prefix / "bin" / "Rscript")]

    def find():
        return next((one for one in candidates if succeeds(one, "-e", "library(stochvol)")), None)

    if not (found := find()):
        succeeds("micromamba", "create", "--yes", "--prefix", prefix, "--channel", "conda-forge", "r-stochvol=3.2.9")
    return found or find()


def stochvol(rscript, y, errors, leverage, draws, seed):
    """Run stochvol once, with the priors of `cases.references.volatility`, and return its draws and seconds."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(f"{folder}/y.txt", y)
        options = [int(errors == "t"), int(leverage), TUNE, draws, seed]
        arguments = [HERE / "volatility.R", f"{folder}/y.txt", f"{folder}/draws.csv", *options]
        seconds = float(subprocess.check_output([rscript, *map(str, arguments)]))
        return {name: x.to_numpy()[None] for name, x in pd.read_csv(f"{folder}/draws.csv").items()}, seconds


def is_finished(sampler):
    try:
        return sampler.is_finished
    except TimeoutError:  # how nutpie can say no
        return False


def run_nutpie(compiled, draws, seed):
    """Run one chain of nutpie. Return its result, and the seconds of sampling without building that result."""
    sampler = sample(compiled, draws=draws, tune=TUNE, chains=1, seed=seed, progress_bar=False, blocking=False)
    began = time.perf_counter()
    while not is_finished(sampler):
        time.sleep(0.001)
    seconds = time.perf_counter() - began
    return sampler.wait(), seconds


def nutpie(case, draws):
    compiled = compile_pymc_model(CASES[case]())
    runs = (run_nutpie(compiled, draws, seed) for seed in range(1, REPEATS + 1))
    return [(reference_draws(idata, case), seconds) for idata, seconds in runs]


def newer_python():
    """Find Python 3.12 or later, which pymc-extras needs: this interpreter, or one on the PATH or in pyenv."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    candidates = [sys.executable, "python3.13", "python3.12", *map(str, pyenv.glob("versions/3.*/bin/python"))]
    return next((one for one in candidates if succeeds(one, "-c", "import sys; assert sys.version_info[1] > 11")), None)


def pymc_extras(draws):
    """Run the UK gas model in pymc-extras, in an environment of its own. Return None if it cannot be installed."""
    python = Path(f"{sys.prefix}-extras/bin/python")
    uv = (sys.executable, "-m", "uv")
    if not python.exists() and (base := newer_python()):
        succeeds(*uv, "venv", "--python", base, python.parents[1])
    if not succeeds(*uv, "pip", "install", "--compile-bytecode", "--python", python, "pymc-extras>=0.15", "nutpie"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        arguments = [HERE / "structural_extras.py", DATA / "uk_gas.csv", f"{folder}/runs.npz", TUNE, draws, REPEATS]
        subprocess.run([python, *map(str, arguments)], check=True, capture_output=True)
        with np.load(f"{folder}/runs.npz") as stored:
            labels = REFERENCES["structural_gas"]["posterior"]
            return [({k: stored[k][run] for k in labels}, stored["seconds"][run]) for run in range(REPEATS)]
