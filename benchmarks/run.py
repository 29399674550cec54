"""`make bench`: every comparison with the peers, as Markdown tables. Run nothing else meanwhile."""

import logging
import platform
from importlib.metadata import version

from benchmarks import (
    arima,
    audit,
    backtests,
    default_fits,
    everyday,
    families,
    filters,
    forecasts,
    gibbs,
    impact_coverage,
    large,
    loops,
    mixed,
    mixing,
    multivariate,
    path_draws,
    profile_sweep,
    scaling,
    startup,
    sticking,
    structural,
)
from cases.references import CASES

logging.getLogger("pymc").setLevel(logging.ERROR)
print(f"Python {platform.python_version()},", ", ".join(f"{name} {version(name)}" for name in ("pymc", "numba")))
for benchmark in (
    default_fits,
    everyday,
    families,
    filters,
    gibbs,
    mixed,
    mixing,
    sticking,
    structural,
    arima,
    multivariate,
    impact_coverage,
    path_draws,
    forecasts,
    backtests,
    startup,
    scaling,
    loops,
    large,
    audit,
):
    benchmark.main()
print()
profile_sweep.main(CASES)
