"""Any file of models beside nutpie: the default call's time and convergence, and effective draws per second.

`python -m benchmarks.gallery FILE [names] [--limit SECONDS] [--repeats R] [--no-nutpie]`

The file defines `MODELS`, which maps each name to a function that returns a model and the names of the variables whose
mixing counts. Speed is the worst ESS per second of one chain, with tuning and our pilot run counted, and compiling not.
Each sampler gets a process of its own for each model, which is ended at the time limit.
"""

import argparse
import logging
import multiprocessing
import runpy
import time
import warnings
from dataclasses import dataclass

import arviz as az
import numpy as np
import nutpie
import pymc as pm

import pymc_latent as pml
from benchmarks import peers
from benchmarks.everyday import columns, largest_gap, worst_ess
from benchmarks.measure import QUIET, TUNE, row, spread, table

LEAST_ESS, MOST_R_HAT = 400, 1.01
HEADINGS = ("Model", "Left to PyMC", "Default call (s)", "Converges", "Our ESS/s", "nutpie's", "Ratio", "Agrees")


@dataclass
class Chains:
    """Single chains of one sampler: their draws (chain, draw, entries), and each one's worst ESS per second."""

    draws: np.ndarray
    speeds: np.ndarray

    @staticmethod
    def of(runs, names):
        draws = np.concatenate([columns(idata, names) for idata, _ in runs])
        return Chains(draws, np.array([worst_ess(x[None]) / taken for x, (_, taken) in zip(draws, runs, strict=True)]))


def default_call(build):
    """Return the variables left to PyMC, and for a model that we keep, the default call's time and convergence."""
    steps = pml.explain(build()[0])["step"]
    left = [name for name, step in steps.items() if not hasattr(pml, step)]
    if len(left) == len(steps):
        return ["all", "", ""]
    pml.sample(1, tune=0, chains=1, model=build()[0], **QUIET)  # loads the kernels
    (model, names), began = build(), time.perf_counter()
    idata = pml.sample(model=model, random_seed=1, progressbar=False)
    taken, draws = time.perf_counter() - began, columns(idata, names)
    ess, r_hat = worst_ess(draws), np.nanmax([float(az.rhat(draws[..., k])) for k in range(draws.shape[-1])])
    verdict = "yes" if ess >= LEAST_ESS and r_hat <= MOST_R_HAT else "NO"
    return [", ".join(left) or "none", f"{taken:.1f}", f"{verdict}: ESS {ess:.0f}, R-hat {r_hat:.3f}"]


def our_chains(build, repeats):
    model, names = build()
    pml.sample(1, tune=0, chains=1, model=model, **QUIET)
    fits = [pml.sample(TUNE, tune=TUNE, chains=1, model=model, random_seed=1 + k, **QUIET) for k in range(repeats)]
    return Chains.of([(idata, idata.posterior.attrs["sampling_time"]) for idata in fits], names)


def nutpie_chains(build, repeats):
    """Return nutpie's chains and the seconds that it took to compile, or the reason why it cannot run the model."""
    (model, names), began = build(), time.perf_counter()
    if model.discrete_value_vars:
        return "discrete"
    compiled = nutpie.compile_pymc_model(model)
    compiling = time.perf_counter() - began
    return Chains.of([peers.run_nutpie(compiled, TUNE, 1 + k) for k in range(repeats)], names), compiling


def _answer(pipe, task, path, name, *arguments):
    warnings.simplefilter("ignore")
    logging.getLogger("pytensor").setLevel(logging.CRITICAL)
    logging.getLogger("pymc").setLevel(logging.ERROR)
    try:
        pipe.send(task(runpy.run_path(path)["MODELS"][name], *arguments))
    except Exception as error:
        pipe.send(f"failed: {type(error).__name__}")


def within(limit, task, path, name, *arguments):
    """Run a task on one model in a new process. Return its result, or a string that says why there is none."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_answer, args=(theirs, task, path, name, *arguments))
    process.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(limit) else f"over {limit:g} s"
    except EOFError:
        return "crashed"
    finally:
        process.kill()
        process.join()


def compare(path, name, limit, repeats, with_nutpie):
    """Print one model's row, and return our speed over nutpie's if both ran."""
    default = within(limit, default_call, path, name)
    default = ["", default, ""] if isinstance(default, str) else default
    ours = "handed over" if default[0] == "all" else within(limit, our_chains, path, name, repeats)
    peer = within(limit, nutpie_chains, path, name, repeats) if with_nutpie else ""
    theirs, compiling = (peer, "") if isinstance(peer, str) else (peer[0], f"{peer[1]:.0f}")
    speeds = [chains if isinstance(chains, str) else spread(np.median(chains.speeds), 2) for chains in (ours, theirs)]
    if isinstance(ours, str) or isinstance(theirs, str):
        row(f"`{name}`", *default, *speeds, "", "", compiling)
        return None
    agrees = "yes" if largest_gap(ours.draws, theirs.draws) <= 1 else "NO"
    row(f"`{name}`", *default, *speeds, spread(ours.speeds / theirs.speeds, 2), agrees, compiling)
    return np.median(ours.speeds / theirs.speeds)


def main(path, names=(), limit=300.0, repeats=3, with_nutpie=True):
    models = runpy.run_path(path)["MODELS"]
    if unknown := [name for name in names if name not in models]:
        raise SystemExit(f"{path} has no model {unknown[0]!r}. It has {', '.join(models)}.")
    print(f"PyMC {pm.__version__}, nutpie {nutpie.__version__}")
    table(*HEADINGS, "Its compiling (s)")
    if ratios := list(filter(None, [compare(path, name, limit, repeats, with_nutpie) for name in names or models])):
        print(f"\nRatio over {len(ratios)} models: {spread(ratios, 2)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path", metavar="FILE")
    parser.add_argument("names", nargs="*")
    parser.add_argument("--limit", type=float, default=300.0, help="seconds for each process")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--no-nutpie", dest="with_nutpie", action="store_false")
    main(**vars(parser.parse_args()))
