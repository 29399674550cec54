"""Time each new vintage of the New York Fed's 29 series: `python -m benchmarks.vintages FOLDER`.

The folder must hold `nyfed_vintages.csv` and `nyfed_spec.csv`. A default fit of the first vintage is followed through
the next ones, each by `news` and `update(refit=False)`. Times are seconds of processor time. `gap` is the difference
between the sum of the impacts and the change in the nowcast, where the vintage does not publish the quarter.
"""

import argparse
import logging
import time
import warnings
from itertools import islice
from pathlib import Path

import numpy as np

import pymc_latent as pml
from benchmarks.nowcasts import QUIET, factor_model, nyfed_vintages

TARGET = "GDPC1"


def timed(function, *args, **kwargs):
    began = time.process_time()
    return function(*args, **kwargs), time.process_time() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--vintages", type=int, default=12, help="how many follow the first; there are 79")
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")

    vintages = nyfed_vintages(options.folder)
    idata, seconds = timed(pml.sample, model=factor_model(*next(vintages)), **QUIET)
    print(f"default fit: {seconds:.1f} s, {idata.posterior.sizes['chain'] * idata.posterior.sizes['draw']} draws")
    print("values   news  update  nowcast      gap")
    before, times = pml.nowcast(idata, TARGET)["mean"], []
    for frames in islice(vintages, options.vintages):
        table, of_news = timed(pml.news, idata, frames, TARGET)
        idata, of_update = timed(pml.update, idata, frames, refit=False, **QUIET)
        after = pml.nowcast(idata, TARGET)["mean"]
        gap = (after - before - table["impact"].sum()).iloc[0]
        print(f"{len(table):6} {of_news:6.2f} {of_update:7.2f} {after.item():8.3f} {gap:8.1e}", flush=True)
        before = after
        times.append([of_news, of_update, of_news + of_update])
    news, update, both = np.median(times, axis=0)
    print(f"each vintage with its news: median {both:.2f} s (news {news:.2f}, update {update:.2f}), ", end="")
    print(f"slowest {np.max(times):.2f} s")


if __name__ == "__main__":
    main()
