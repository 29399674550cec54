"""Everyday models beside nutpie: effective draws per second, agreement, and with `--wait` the whole wait.

`python -m benchmarks.everyday [--wait] [--repeats R] [names]`
"""

import argparse
import logging
import time
import warnings

import arviz as az
import numpy as np
import nutpie
import pymc as pm

import pymc_latent as pml
from benchmarks import peers
from benchmarks.measure import QUIET, REPEATS, TUNE, row, seconds, spread, table
from cases.diagnostics import standard_error
from cases.everyday import EVERYDAY

TARGETS = {
    "correlated_slopes": 5,
    **dict.fromkeys(("varying_intercepts", "crossed_effects", "changepoint_trend", "horseshoe"), 10),
    **dict.fromkeys(("few_large_groups", "var_with_lkj"), 20),
    **dict.fromkeys(("cumsum_level", "poisson_level"), 30),
    **dict.fromkeys(("tall_regression", "trend_with_two_volatilities"), 100),
    "gallery_volatility": 200,
}


def columns(idata, names):
    """Return the draws of the named variables as one array (chain, draw, entries)."""
    arrays = [idata.posterior[name].to_numpy() for name in names]
    return np.concatenate([x.reshape(*x.shape[:2], -1) for x in arrays], axis=-1)


def worst_ess(draws):
    return min(float(az.ess(draws[..., k])) for k in range(draws.shape[-1]))


def largest_gap(ours, theirs):
    """Return the largest difference of posterior means, over its allowance of 0.1 sd and four standard errors."""
    allowed = 0.1 * theirs.std(axis=(0, 1)) + 4 * np.hypot(standard_error(ours), standard_error(theirs))
    return (np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) / allowed).max()


def compare(name, repeats):
    """Print our speed and nutpie's on one model, from one chain for each seed. Our time includes any pilot run."""
    model, names = EVERYDAY[name]()
    began, compiled = time.perf_counter(), nutpie.compile_pymc_model(model)
    compiling = time.perf_counter() - began
    pml.sample(1, tune=0, chains=1, model=model, **QUIET)  # loads the kernels
    first_draw = seconds(pml.sample, 1, tune=0, chains=1, model=EVERYDAY[name]()[0], **QUIET)
    ours, theirs, divergences = [], [], 0
    for seed in range(1, repeats + 1):
        idata = pml.sample(TUNE, tune=TUNE, chains=1, model=model, random_seed=seed, **QUIET)
        ours.append((columns(idata, names), idata.posterior.attrs["sampling_time"]))
        idata, taken = peers.run_nutpie(compiled, TUNE, seed)
        theirs.append((columns(idata, names), taken))
        divergences += int(idata.sample_stats["diverging"].sum())
    mine, peer = (np.array([worst_ess(draws) / taken for draws, taken in runs]) for runs in (ours, theirs))
    gap = largest_gap(*(np.concatenate([draws for draws, _ in runs]) for runs in (ours, theirs)))
    agrees = ("yes" if gap <= 1 else "NO") + (f", {divergences} divergences" if divergences else "")
    speeds = (spread(speed, 2) for speed in (np.median(mine), np.median(peer), mine / peer))
    row(f"`{name}`", *speeds, TARGETS.get(name, 1), agrees, f"{first_draw:.1f}", f"{compiling:.0f}")


def whole_wait(name):
    samplers = (
        pml.sample,
        lambda **k: pm.sample(nuts_sampler="nutpie", **k),
        lambda **k: pm.sample(nuts_sampler="pymc", **k),
    )
    waits = [
        seconds(sample, model=EVERYDAY[name]()[0], chains=4, random_seed=1, progressbar=False) for sample in samplers
    ]
    row(f"`{name}`", *(f"{wait:.1f}" for wait in waits))


def main(names=tuple(EVERYDAY), repeats=REPEATS, wait=True):
    warnings.simplefilter("ignore")
    logging.getLogger("pytensor").setLevel(logging.CRITICAL)
    if repeats:
        table("Model", "Our ESS/s", "nutpie's", "Ratio", "Target", "Agrees", "Our first draw (s)", "Its compiling (s)")
    for name in names if repeats else ():
        compare(name, repeats)
    if wait:
        table("Seconds to four default chains", "`pml.sample`", "nutpie", "`pm.sample`")
        for name in names:
            whole_wait(name)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(EVERYDAY))
    parser.add_argument("--repeats", type=int, default=REPEATS)
    parser.add_argument("--wait", action="store_true")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    main(**vars(parser.parse_args()))
