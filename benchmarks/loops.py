"""The cost of models that are written with `scan` as their series grows, each size in a new process."""

import sys
import time

import numpy as np
import psutil

from benchmarks.measure import QUIET, in_new_process, peak_bytes, row, spread, table
from cases.recursions import MODELS

SCALED, LENGTHS = ("garch11", "arma11_scan"), (1000, 10_000)
_SECONDS_OF_GRADIENTS = 0.2


def gradient_seconds(model, draw):
    """Return the processor time of one log-density and its gradient at a draw, laid out as NUTS runs them."""
    from pymc_latent.graph.evaluate import schedule
    from pymc_latent.graph.gradient import gradient
    from pymc_latent.graph.layout import laid_out
    from pymc_latent.kernels.expression.tape import External
    from pymc_latent.kernels.runtime.frame import Linker
    from pymc_latent.reading.model import read_model

    structure = read_model(model)
    graph, leaves = structure.graph, structure.leaves(structure.variables)
    wanted = laid_out(graph.join([structure.total, gradient(structure.total, leaves)]), graph.descendants(leaves))
    state, nothing, repeats, runs = structure.state_at(draw), np.zeros(0), 50, 0
    state.evaluate(wanted)
    frames = schedule(graph, graph.ancestors(wanted, known=~graph.descendants(leaves)))
    repeated = External(body=frames * repeats, arguments=nothing, results=nothing, inputs=nothing, outputs=nothing)
    run, began = Linker({"memory": state.memory}).link(repeated), time.process_time()
    while (spent := time.process_time() - began) < _SECONDS_OF_GRADIENTS:
        run()
        runs += repeats
    return spent / runs


def measure(name, n):
    import pymc_latent as pml

    # Kernels are loaded by another model, so that this one's graphs are rewritten within the measurement.
    pml.sample(5, tune=5, model=MODELS["egarch" if name != "egarch" else "garch11"](30), **QUIET)
    model, base, began = MODELS[name](n), psutil.Process().memory_info().rss, time.perf_counter()
    idata = pml.sample(model=model, cores=1, random_seed=1, **QUIET)
    seconds, peak, posterior = time.perf_counter() - began, peak_bytes() - base, idata.posterior
    draw = {rv.name: posterior[rv.name].to_numpy()[0, -1] for rv in model.free_RVs}
    print(gradient_seconds(model, draw), seconds, seconds - posterior.attrs["sampling_time"], peak)


def main():
    table("Model", "n", "Gradient, µs", "Default fit, s", "Of which set-up and audit", "Peak MB above the base")
    for name in MODELS:
        results = [in_new_process("benchmarks.loops", name, n) for n in LENGTHS[: None if name in SCALED else 1]]
        for n, (gradient, seconds, set_up, peak) in zip(LENGTHS, results, strict=False):
            row(name, f"{n:,}", *map(spread, (gradient * 1e6, seconds, set_up, peak / 1e6)))
        if name in SCALED:
            row(name, "ratio", *map(spread, np.divide(*results[::-1])))


if __name__ == "__main__":
    measure(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else main()
