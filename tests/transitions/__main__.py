"""Runs the transition test on many generated models: `python -m tests.transitions [--first 0] [--count 1000]`."""

import argparse
import logging
import sys
import time
import traceback
from collections import Counter

import numpy as np
import pymc as pm

from tests.transitions.check import FALSE_ALARMS, Outcome, check_model
from tests.transitions.coverage import TO_REACH
from tests.transitions.models import CONDITIONAL_SEEDS, GALLERY_SEEDS, LOOP_SEEDS

_CHECKS = 4  # of one model, at most
_RARER = 10  # models for each further one of the themes that have seeds of their own


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first model")
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--every", type=int, default=1, help="the step between seeds")
    parser.add_argument("--verbose", action="store_true", help="print the models that pass too")
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    began, failed, squares, reached = time.perf_counter(), 0, [], Counter()
    seeds = [*range(options.first, options.first + options.count * options.every, options.every)]
    for start in (CONDITIONAL_SEEDS, GALLERY_SEEDS, LOOP_SEEDS) if options.first < CONDITIONAL_SEEDS else ():
        seeds += range(start + options.first, start + options.first + options.count // _RARER)
    for seed in seeds:
        try:
            outcome = check_model(seed)
        except Exception:
            outcome = Outcome(seed, faults=[traceback.format_exc(limit=-4)])
        failed += bool(outcome.faults)
        squares += outcome.squares
        reached.update(outcome.reached)
        if outcome.faults or options.verbose:
            print("FAILED" if outcome.faults else "passed", outcome, sorted(outcome.reached & TO_REACH), flush=True)
    missed = sorted(TO_REACH - set(reached))
    print(f"PyMC {pm.__version__}: {failed} of {len(seeds)} models failed, in {time.perf_counter() - began:.0f} s.")
    print(f"Chance allows {FALSE_ALARMS * _CHECKS * len(seeds):.2g}.")
    print(f"The mean squared z-score of the pairs is {np.mean(squares):.3f}, and should be near 1.")
    print("Models that reach each step and kernel:", ", ".join(f"{name} {reached[name]}" for name in sorted(TO_REACH)))
    return int(bool(failed or missed))


if __name__ == "__main__":
    sys.exit(main())
