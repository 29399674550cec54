"""Processor time of each specialised Kalman filter, beside the more general one that could replace it."""

import time

import numpy as np

import pymc_latent as pml
from benchmarks.measure import REPEATS, row, spread, table
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.draws.driver import Sweep
from pymc_latent.kernels.filters.square_root_filter import square_root_filter
from pymc_latent.kernels.runtime.frame import CLOCK_SIZE, OK, Linker
from pymc_latent.kernels.runtime.lanes import LANES
from pymc_latent.reading.model import read_model
from pymc_latent.results.evidence.paths import Paths, exact_block
from pymc_latent.sweep.filters import lane_stages
from pymc_latent.sweep.marginal import GaussianTarget

N, RUNS = 1000, 20
RNG = np.random.default_rng(1)
Y = RNG.normal(size=N).cumsum() + np.resize(RNG.normal(size=12), N) + RNG.normal(size=N)
MODELS = {
    "Local level": lambda: pml.models.local_level(Y),
    "Trend and quarterly seasonal": lambda: pml.models.structural(Y, seasonal=4),
    "Quarterly, 5% missing": lambda: pml.models.structural(np.where(RNG.random(N) < 0.05, np.nan, Y), seasonal=4),
    "Trend and monthly seasonal": lambda: pml.models.structural(Y, seasonal=12),
}


def microseconds(linker, frames):
    """The processor time of running some kernels once, in each of several repeats."""
    run, times = linker.link(Sweep(calls=frames * RUNS)), []
    for _ in range(REPEATS):
        start = time.process_time()
        assert run() == OK
        times.append(1e6 * (time.process_time() - start) / RUNS)
    return np.array(times)


def comparisons(model):
    """Each specialised filter's name and times, and those of the more general one."""
    structure = read_model(model)
    graph, paths = structure.graph, Paths(structure).gaussian
    (component,) = exact_block(structure, paths).components
    (layout,) = component.layouts
    (_, general), (_, chosen) = (GaussianTarget(component, method).frames for method in ("durbin-koopman", None))
    lane = int(graph.leaves(0.0).ids)
    moving = graph.descendants(structure.leaves([v for v in structure.variables if v not in paths]))
    state, stages = State(graph), lane_stages(chosen, graph, moving, lane)
    state.evaluate(Expr(graph, layout.nodes))
    linker = Linker({"memory": state.memory, "clock": np.zeros(CLOCK_SIZE, np.int64)}, private=True)
    for state.memory[lane] in range(LANES):
        linker.link(Sweep(calls=stages.prepare))()

    covariance_form, alone = microseconds(linker, [general]), microseconds(linker, [chosen])
    yield "Covariance form", covariance_form, "Square root", microseconds(linker, [square_root_filter(layout)])
    if type(chosen) is not type(general):
        yield "One state", alone, "Covariance form", covariance_form
    in_lanes = microseconds(linker, stages.prepare * LANES + stages.together + stages.finish * LANES) / LANES
    yield "In lanes, a point", in_lanes, "One point alone", alone


def main():
    table("Model", "Filter", "µs", "Against", "µs", "Ratio")
    for label, build in MODELS.items():
        for name, special, other, general in comparisons(build()):
            row(label, name, spread(special), other, spread(general), f"{np.median(general / special):.1f}")


if __name__ == "__main__":
    main()
