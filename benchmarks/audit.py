"""What the audit adds to a warm fit with the default settings: `python -m benchmarks.audit`."""

from unittest import mock

import pymc_latent as pml
from benchmarks.large import seconds
from pymc_latent.sampling.fit import Fit
from tests.support.references import CASES


def audit_seconds(model):
    spent, upheld = [], Fit._upheld

    def timed(fit, run):
        spent.append(seconds(upheld, fit, run))
        return True

    with mock.patch.object(Fit, "_upheld", timed):
        whole = seconds(pml.sample, model=model, random_seed=1, progressbar=False, compute_convergence_checks=False)
    return sum(spent), whole


def main():
    print("\n| Case | Audit, s | Whole fit, s |\n|---|---|---|")
    for case, build in CASES.items():
        audit_seconds(build())
        audit, whole = audit_seconds(build())
        print(f"| `{case}` | {audit:.2f} | {whole:.2f} |", flush=True)


if __name__ == "__main__":
    main()
