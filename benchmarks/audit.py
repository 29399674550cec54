"""What the audit adds to a warm fit with the default settings: `python -m benchmarks.audit`."""

import time
from unittest import mock

import pymc_latent as pml
from benchmarks.measure import QUIET, row, seconds, table
from cases.references import CASES
from pymc_latent.sampling.fit import Fit


def audit_seconds(model):
    spent, upheld = [], Fit._upheld

    def timed(fit, run):
        began, verdict = time.perf_counter(), upheld(fit, run)
        spent.append(time.perf_counter() - began)
        return verdict

    with mock.patch.object(Fit, "_upheld", timed):
        whole = seconds(pml.sample, model=model, random_seed=1, **QUIET)
    return sum(spent), whole


def main():
    table("Case", "Audit, s", "Whole fit, s")
    for case, build in CASES.items():
        audit_seconds(build())
        audit, whole = audit_seconds(build())
        row(f"`{case}`", f"{audit:.2f}", f"{whole:.2f}")


if __name__ == "__main__":
    main()
