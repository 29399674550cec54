"""Our steps beside one `pm.Metropolis`, in processor time: `python -m benchmarks.mixed [sweeps] [fits] [parallel]`.

`parallel` repeats the fits on two cores, and gives their elapsed time.
"""

import copy
import logging
import sys
import time
from functools import partial

import arviz as az
import numpy as np
import pymc as pm
from pymc.step_methods import CompoundStep

import pymc_latent as pml
from benchmarks.measure import QUIET, row, table
from cases.references import CASES
from pymc_latent._compat import start_steps
from pymc_latent.chains.python import PythonChain, PythonSweep, point_recorder
from pymc_latent.sampling.planning.assign import Plan
from pymc_latent.steps.compiled import steppers_of

SWEEPS, ROUNDS, TUNE, CHAINS = 100, 21, 1000, 2
RUNS = (
    "Our compiled part",
    "`step()` alone",
    "Both in turn",
    "`pml.sample`, not stored",
    "Stored",
    "A plain `CompoundStep`",
)


MODELS = CASES | {"star_with_threshold": partial(CASES["star_lynx"], free_threshold=True)}
ROWS = [
    ("star_lynx", "gamma"),
    ("star_lynx", "sigma2"),
    ("star_with_threshold", "threshold"),
    ("sv_oil", "mu"),
    ("sv_oil", "b"),  # phi = 2 b - 1
    ("sv_oil", "sigma"),
]


def processor_seconds(function, *arguments, **keywords):
    start = time.process_time()
    result = function(*arguments, **keywords)
    return time.process_time() - start, result


def sweep_times(model, name):
    """Return microseconds a sweep, with a row for each round and a column for each of the `RUNS`."""
    rng, metropolis = np.random.default_rng(1), pm.Metropolis([model[name]], model=model)
    plan, start = Plan(model, metropolis).settled(), model.initial_point()
    python = PythonSweep(model, plan.steps, point_recorder(model, [v.name for v in model.unobserved_RVs]), start)
    mixed = PythonChain(python, start, rng, TUNE, python.one_draw.allocate(SWEEPS))
    mixed.skip(TUNE + 3 * SWEEPS)  # the audits are frequent at first

    # The mixed chain's own kernels are timed, since how much they do depends on their tuning.
    machines = [stepper.machine for step in plan.ours for stepper in steppers_of(step)]
    compiled = [machine.link(machine.sweep) for machine in machines]

    def ours(times):
        for _ in range(times):
            for call in compiled:
                call()

    def in_turn(times):
        """The least that a sweep can take: nothing passes between the two, but they share the processor's cache."""
        point = mixed.point
        for _ in range(times):
            point, _ = metropolis.step(point)
            for call in compiled:
                call()

    def repeat(step, times=SWEEPS):
        point = mixed.point
        for _ in range(times):
            point, _ = step.step(point)

    plain = CompoundStep([pm.Metropolis([model[name]], model=model), *map(copy.copy, plan.ours)])
    start_steps([plain], rng, TUNE, SWEEPS)
    repeat(plain, TUNE)
    plain.stop_tuning()
    runs = [
        (ours, SWEEPS),
        (repeat, metropolis),
        (in_turn, SWEEPS),
        (mixed.skip, SWEEPS),
        (mixed.advance, SWEEPS),
        (repeat, plain),
    ]
    times = []
    for _ in range(ROUNDS):
        mixed.rewind()
        times.append([processor_seconds(*run)[0] for run in runs])
    return 1e6 * np.array(times) / SWEEPS


def sweeps():
    ratios = "(In turn - ours) / `step()`", "(Sweep - ours) / `step()`, at most 1.3", "The same, stored"
    table("Model", "Given to Metropolis", *(f"{run}, µs" for run in RUNS), *ratios)
    for case, name in ROWS:
        times = sweep_times(MODELS[case](), name)
        ours, alone, *mixed, _ = times.T
        cells = (f"{x:.0f}" for x in np.median(times, axis=0))
        row(f"`{case}`", name, *cells, *(f"{np.median((x - ours) / alone):.2f}" for x in mixed))


def fits(cores):
    clock, unit = (time.process_time, "Seconds") if cores == 1 else (time.perf_counter, f"Elapsed on {cores} cores")
    lengths = "Sweeps a chain", "Sweeps an effective draw"
    table("Model", "Given to Metropolis", f"{unit}, at most 10", *lengths, "Least ESS", "Largest R-hat")
    for case, name in ROWS:
        model = MODELS[case]()
        options = QUIET | {"model": model, "step": pm.Metropolis([model[name]], model=model), "chains": CHAINS}
        pml.sample(5, tune=5, **options | {"cores": 1})  # loads the kernels
        start = clock()
        idata = pml.sample(random_seed=1, **options | {"cores": cores})
        seconds = clock() - start
        attrs, names = idata.posterior.attrs, [v.name for v in model.unobserved_RVs if v.name != "h"]
        ess, r_hat = (np.hstack([*map(np.ravel, f(idata, var_names=names).values())]) for f in (az.ess, az.rhat))
        span = attrs["thin"] * idata.posterior.sizes["draw"]
        counts = f"{attrs['tuning_steps'] + span:,}", f"{CHAINS * span / ess.min():.0f}"
        row(f"`{case}`", name, f"{seconds:.1f}", *counts, f"{ess.min():.0f}", f"{r_hat.max():.3f}")


def main(parts=("sweeps", "fits")):
    if "sweeps" in parts:
        sweeps()
    if "fits" in parts:
        fits(cores=1)
    if "parallel" in parts:
        fits(cores=CHAINS)


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    main(sys.argv[1:] or ("sweeps", "fits"))
