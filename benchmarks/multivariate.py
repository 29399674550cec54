"""Speed on vector autoregressions and factor volatility in plain PyMC, over that of a specialised package.

That package is not run. Its cost is recorded in iterations of `MCMCtobit`, which is timed here.

    python -m benchmarks.multivariate [FOLDER]

All but one of the cases need the folder that `cases/external.py` describes.
"""

import sys
import warnings
from pathlib import Path

import arviz as az
import numpy as np

import pymc_latent as pml
from benchmarks import peers
from benchmarks.measure import QUIET, TUNE, in_new_process, peak_bytes, row, table
from cases.references import MANY_SERIES, REFERENCES, disagreements, reference_draws

# The draws, and the target.
CASES = {
    "var_sv_3": (20_000, 5),
    "var_sv_20": (5000, 10),
    "factor_sv_eustock": (20_000, 5),
    "factor_sv_exrates": (5000, 5),
}
PARAMETERS = ("B", "intercept", "u", "U", "loading", "mu", "phi", "sigma", "factor_phi", "factor_sigma")
UNIT_DRAWS = 10_000


def measure(folder, case):
    warnings.simplefilter("ignore")
    model = MANY_SERIES[case](Path(folder))
    names = [name for name in PARAMETERS if name in model.named_vars]
    idata = pml.sample(CASES[case][0], model=model, chains=1, var_names=names, random_seed=1, **QUIET)
    sizes = az.ess(idata, var_names=[name for name in names if name != "U"])
    least = min(float(sizes[name].min()) for name in names if name != "U")
    problems = disagreements(reference_draws(idata, case), case, allowed=0.25)
    print(least, idata.posterior.attrs["sampling_time"], peak_bytes() / 1e9, len(problems))


def main(folder=None):
    table("Case", "Worst ESS", "Seconds", "Over the peer", "Target", "Peak GB", "Parameters that disagree")
    for case, (_, target) in CASES.items():
        if not folder and case != "factor_sv_eustock":
            continue
        unit = peers.mcmctobit(UNIT_DRAWS, 1)[1] / (TUNE + UNIT_DRAWS) if peers.has_mcmcpack() else np.nan
        least, seconds, peak, wrong = in_new_process("benchmarks.multivariate", folder, case)
        ratio = least / seconds * REFERENCES[case]["cost"]["peer"] * unit
        checked = f"{wrong:.0f} of {len(REFERENCES[case]['posterior'])}"
        row(f"`{case}`", f"{least:.0f}", f"{seconds:.1f}", f"{ratio:.1f}", target, f"{peak:.1f}", checked)
    growth = 400 * np.log(pml.datasets.load("us_macro")[["realgdp", "realcons", "realinv"]]).diff().dropna()
    idata = pml.sample(1000, model=pml.models.dynamic_factor(growth), chains=2, random_seed=1, **QUIET)
    print(
        f"\nThe worst ESS of a loading of `dynamic_factor`: {float(az.ess(idata)['loadings'].min()):.0f} (target 400)"
    )


if __name__ == "__main__":
    measure(*sys.argv[1:]) if sys.argv[2:] else main(*sys.argv[1:])
