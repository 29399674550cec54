"""Timing, memory and Markdown tables, for all the benchmarks."""

import subprocess
import sys
import time
from pathlib import Path

import arviz as az
import numpy as np

from cases.references import disagreements

REPEATS = 5
TUNE = 1000
QUIET = {"progressbar": False, "compute_convergence_checks": False}


def seconds(function, *arguments, **keywords):
    start = time.perf_counter()
    function(*arguments, **keywords)
    return time.perf_counter() - start


def peak_bytes():
    """Return the peak memory of this process alone, on Linux. `getrusage` would also count its parent's."""
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def rate(draws, seconds):
    """Return the smallest bulk ESS of any parameter, per second."""
    return min(float(az.ess(values)) for values in draws.values()) / seconds


def rates(runs, case):
    """Return the ESS per second of each run (draws, seconds), and where the pooled draws miss the reference."""
    pooled = {label: np.concatenate([draws[label] for draws, _ in runs]) for label in runs[0][0]}
    return np.array([rate(*run) for run in runs]), disagreements(pooled, case)


def spread(values, digits=3):
    """Format the median and the range of some values."""
    low, middle, high = (f"{float(f'{x:.{digits}g}'):,.10g}" for x in np.quantile(values, [0, 0.5, 1]))
    return middle if np.size(values) == 1 else f"{middle} ({low}–{high})"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(*headings):
    print()
    row(*headings)
    row(*["---"] * len(headings))


def in_new_process(module, *arguments, python=sys.executable, env=None):
    """Run a module in a new process, and return the numbers on the last line that it prints."""
    command = [python, "-m", module, *map(str, arguments)]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr[-2000:]}")
    return [float(word) for word in done.stdout.splitlines()[-1].split()]
