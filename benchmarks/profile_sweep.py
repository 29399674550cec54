"""Where the time of one sweep goes: `python -m benchmarks.profile_sweep [case ...]`."""

import sys
import time
from collections import Counter

import numpy as np

from cases.references import CASES
from pymc_latent.kernels.draws.driver import Sweep
from pymc_latent.kernels.runtime.frame import TUNING
from pymc_latent.sampling.planning.assign import Plan
from pymc_latent.steps.compiled import binding_of
from pymc_latent.sweep.machine import Machine
from pymc_latent.sweep.program import Program
from pymc_latent.sweep.starts.jitter import initial_state

SWEEPS = 2000


def profile(model):
    """Microseconds a sweep by kernel, each timed from Python less the cost of an empty call."""
    plan, rng = Plan(model, None), np.random.default_rng(1)
    actions = [action for step in plan.steps for action in binding_of(step).update.actions]
    program = Program(plan.structure, actions, cyclic=True)
    machine = Machine(program, initial_state(plan.structure, None, rng), rng)
    machine.clock[TUNING], sweep = 1, machine.link(machine.sweep)
    for _ in range(1000):
        sweep()
    machine.clock[TUNING] = 0
    frames = [*program.frames, Sweep(calls=[])]
    calls, seconds = [machine.link(frame) for frame in frames], np.zeros((SWEEPS, len(frames)))
    for row in seconds:
        for k, call in enumerate(calls):
            start = time.perf_counter()
            call()
            row[k] = time.perf_counter() - start
    typical = np.median(seconds.reshape(100, -1, len(frames)).mean(axis=1), axis=0)
    totals = Counter()
    for frame, spent in zip(program.frames, 1e6 * (typical[:-1] - typical[-1]), strict=True):
        totals[type(frame).__name__] += max(spent, 0)
    return totals


def main(cases):
    print("| Case | µs a sweep | ns an observation | By kernel, µs |\n|---|---|---|---|")
    for case in cases:
        model = CASES[case]()
        totals, n = profile(model), model.rvs_to_values[model["y"]].data.size
        large = [(name, spent) for name, spent in totals.most_common() if spent > 0.03 * totals.total()]
        parts = ", ".join(f"{name} {spent:.1f}" for name, spent in large)
        print(f"| `{case}` | {totals.total():.1f} | {1e3 * totals.total() / n:.0f} | {parts} |")


if __name__ == "__main__":
    main(sys.argv[1:] or CASES)
