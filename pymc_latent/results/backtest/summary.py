"""The mean scores of a backtest by step, beside a naive forecast's: `pml.backtest_summary`."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.data.arguments import entry_point

_KEYS = ("step", "series")
_NAIVE = "naive_"


@entry_point
def backtest_summary(table: Any) -> pd.DataFrame:
    """Average the scores of a backtest for each step ahead, beside those of a naive forecast.

    Parameters
    ----------
    table : pandas.DataFrame
        What `backtest` returned, or some of its rows. `step` and `series` may be in the index or among the columns, as
        after `pd.read_csv`.

    Returns
    -------
    pandas.DataFrame
        A row for each `step`, and each `series` if there are several. `count` is the number of observed values. `bias`,
        `mae` and `rmse` describe the forecast's mean less the value, so a positive bias is a forecast that is too high.
        `crps` is in the units of y, and lower is better. `log_score` is better if higher. `coverage_90` is the share of
        the values inside the 90% interval. The same columns follow for the naive forecast, as in `naive_rmse`.

    Examples
    --------
    >>> flow = pml.datasets.load("nile")
    >>> table = pml.backtest(pml.models.local_level, flow, start=90, steps=2, refit_every=10, progressbar=False)
    >>> pml.backtest_summary(table)["count"].tolist()
    [10, 9]
    """
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"`table` must be the data frame that `pml.backtest` returned, not {type(table).__name__}.")
    rows = table.reset_index([key for key in _KEYS if key in table.index.names and key not in table.columns])
    rows = rows.reset_index(drop=True)
    if absent := [name for name in ("observed", "mean") if name not in rows]:
        raise ValueError(f"`table` has no column {absent[0]!r}. Pass the data frame that `pml.backtest` returned.")
    if "step" not in rows:
        raise ValueError("`table` has no `step`. To keep it, select with `table.query('step == 1')` or a mask.")
    keys = [key for key in _KEYS if key in rows]
    terms = pd.DataFrame(_terms(rows, "") | (_terms(rows, _NAIVE) if f"{_NAIVE}mean" in rows else {}), dtype=float)
    groups = [rows[key] for key in keys]
    summary = terms.groupby(groups, sort=False, dropna=False).mean()
    summary = summary.assign(**{name: np.sqrt(summary[name]) for name in summary if name.endswith("rmse")})
    summary.insert(0, "count", rows["observed"].groupby(groups, sort=False, dropna=False).count())
    return summary.iloc[np.argsort(summary.index.get_level_values("step"), kind="stable")]


def _terms(rows: pd.DataFrame, prefix: str) -> dict[str, pd.Series]:
    """Return what each row adds to each column of the summary, for the forecast whose columns begin with `prefix`."""
    errors = rows[f"{prefix}mean"] - rows["observed"]
    terms = {"bias": errors, "mae": errors.abs(), "rmse": errors**2}
    terms |= {name: rows[prefix + name] for name in ("crps", "log_score") if prefix + name in rows}
    covered = [name for name in rows if str(name).startswith(f"{prefix}covered_")]
    terms |= {f"coverage_{name.rpartition('_')[-1]}": rows[name] for name in covered}
    return {prefix + name: values for name, values in terms.items()}
