"""Compare generated models with PyMC, and print every one that fails."""

import argparse
import gc
import logging
import sys
import textwrap
import time
from collections import Counter, defaultdict

from tests.differential.comparison import Outcome, describe_error, examine
from tests.differential.generator import LOOP_SEEDS, generate

_RARER = 20  # models for each further one that has a loop


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.differential", description=__doc__)
    parser.add_argument("--models", type=int, default=3000, help="how many models to generate")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first")
    parser.add_argument("--seeds", type=int, nargs="+", help="these seeds only")
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    gc.freeze()  # graphs are cyclic garbage, and collecting them should not walk through every library
    gc.set_threshold(50_000)
    counts, seeds_by_fault, started = Counter(), defaultdict(list), time.process_time()
    seeds = range(options.first, options.first + options.models)
    for seed in options.seeds or [*seeds, *(LOOP_SEEDS + seed for seed in seeds[: len(seeds) // _RARER])]:
        recipe = generate(seed)
        try:
            outcome = examine(recipe)
        except Exception as error:
            outcome = Outcome(Counter(generated=1), {"PyMC or the test raises": describe_error(error)})
        counts.update(outcome.counts, failed=int(bool(outcome.faults)))
        for kind, detail in outcome.faults.items():
            seeds_by_fault[kind].append(seed)
            print(f"seed {seed}: {kind}: {detail}")
        if outcome.faults:
            print(textwrap.indent(str(recipe), "    "), end="\n\n", flush=True)
    for name, count in counts.items():
        print(f"{count:8} {name}")
    print(f"{(time.process_time() - started) / max(counts['generated'], 1):8.2f} CPU seconds a model")
    for kind, seeds in seeds_by_fault.items():
        print(f"{kind}: seeds {', '.join(map(str, seeds))}")
    return bool(seeds_by_fault)


if __name__ == "__main__":
    sys.exit(main())
