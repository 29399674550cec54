"""Speed on count, choice, quantile and regime models, over that of the fastest other package.

The other packages are not run. Their costs are recorded in iterations of `MCMCtobit`, which is timed here.
"""

import numpy as np

from benchmarks import peers
from benchmarks.measure import REPEATS, TUNE, rates, row, spread, table
from benchmarks.mixing import DRAWS, ours
from cases.references import REFERENCES

TARGETS = {
    "logit_pima": 5,
    "logit_hmda": 3,
    "oprobit_housing": 3,
    "negbin_quine": 2,
    "poisson_warpbreaks": 1,
    "quantile90_engel": 1,
    "switching_gdp": 20,
}


def main(repeats=REPEATS):
    has_r, iterations, runs = peers.has_mcmcpack(), [], {case: [] for case in TARGETS}
    for seed in range(1, repeats + 1):
        iterations.append(peers.mcmctobit(DRAWS, seed)[1] / (TUNE + DRAWS) if has_r else np.nan)
        for case, done in runs.items():
            done.append(ours(case, seed))
    table("Case", "Our ESS/s", "Over the faster peer", "Target", "Posteriors agree")
    for case, target in TARGETS.items():
        mine, problems = rates(runs[case], case)
        ratio = spread(mine * min(REFERENCES[case]["cost"].values()) * np.array(iterations), 2) if has_r else "no R"
        row(f"`{case}`", spread(np.median(mine), 2), ratio, target, "; ".join(problems) or "yes")


if __name__ == "__main__":
    main()
