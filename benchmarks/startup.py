"""From building the model to the first draw, beside nutpie's compile time, each in a new process."""

import importlib.util
import os
import sys
import tempfile
import time

from benchmarks.measure import QUIET, in_new_process, row, spread, table


def measure(side, case):
    import pymc_latent as pml
    from cases.references import CASES

    nutpie = importlib.import_module("nutpie") if side == "nutpie" else None
    began = time.perf_counter()
    model = CASES[case]()
    nutpie.compile_pymc_model(model) if nutpie else pml.sample(1, tune=0, chains=1, model=model, **QUIET)
    print(time.perf_counter() - began)


def twice(side, case):
    """Seconds with empty caches, and then in a later process."""
    with tempfile.TemporaryDirectory() as folder:
        env = os.environ | {
            "NUMBA_CACHE_DIR": f"{folder}/numba",
            "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor",
        }
        return [in_new_process("benchmarks.startup", side, case, env=env)[0] for _ in range(2)]


def main():
    table("Seconds to the first draw", "Empty caches", "Later process", "nutpie, empty caches", "nutpie, later process")
    for case in ("sv_oil", "tobit_mroz", "local_level_nile"):
        theirs = map(spread, twice("nutpie", case)) if importlib.util.find_spec("nutpie") else ["absent"] * 2
        row(f"`{case}`", *map(spread, twice("ours", case)), *theirs)


if __name__ == "__main__":
    measure(*sys.argv[1:]) if sys.argv[1:] else main()
