"""A worker of `benchmarks.competitions`, which forecasts series by one method: `python -m benchmarks.forecasters NAME`.

Each line of its input is a JSON list of series, each with its `name`, past values `y`, `period` and `horizon`. It
answers with a line that lists their forecasts. Each method imports its own library, since they need separate
environments.
"""

import json
import logging
import os
import sys
import time
import warnings

import numpy as np

OURS, PEERS = "structural", ("AutoETS", "AutoTheta")
LEVEL = 95  # of the intervals, in percent
SEED = 1


def failure(error):
    return {"error": f"{type(error).__name__}: {error}"}


def answer(median, mean, lower, upper, seconds, messages=()):
    forecasts = {"median": median, "mean": mean, "lower": lower, "upper": upper}
    if not np.isfinite(list(forecasts.values())).all():
        raise ValueError("The forecast is not finite.")
    return {key: list(map(float, x)) for key, x in forecasts.items()} | {"seconds": seconds, "warnings": list(messages)}


def ours(batch):
    """Fit the default `structural` to a batch on one core. A series' processor time includes its forecast."""
    import pymc_latent as pml

    models, began = {}, {}

    def build(series):
        began[series["name"]] = time.process_time()
        seasonal = series["period"] if series["period"] > 1 else None
        models[series["name"]] = pml.models.structural(np.array(series["y"]), seasonal=seasonal)
        return models[series["name"]]

    data = {series["name"]: series for series in batch}
    fits = pml.sample_many(build, data, cores=1, random_seed=SEED, progressbar=False)
    fitting = dict(zip(began, np.diff([*began.values(), time.process_time()]), strict=True))  # one fit follows another

    def forecast(name):
        if name in fits.errors:
            return {"error": fits.errors[name]}
        start = time.process_time()
        try:
            with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
                future = pml.forecast(fits[name], data[name]["horizon"], model=models[name], random_seed=SEED)
            draws = np.concatenate(future.predictions["y"].to_numpy())  # (draws, horizon)
            lower, median, upper = np.percentile(draws, [50 - LEVEL / 2, 50, 50 + LEVEL / 2], axis=0)
            messages = [*fits.warnings.get(name, []), *(str(warning.message) for warning in caught)]
            seconds = fitting[name] + time.process_time() - start
            return answer(median, draws.mean(axis=0), lower, upper, seconds, messages)
        except Exception as error:
            return failure(error)

    return [forecast(name) for name in data]


def peer(method, series):
    """Forecast one series by a model of statsforecast, whose point forecast serves as both median and mean."""
    from statsforecast import models

    start = time.process_time()
    try:
        model = getattr(models, method)(season_length=series["period"])
        found = model.forecast(np.array(series["y"]), series["horizon"], level=[LEVEL])
        lower, upper = found[f"lo-{LEVEL}"], found[f"hi-{LEVEL}"]
        return answer(found["mean"], found["mean"], lower, upper, time.process_time() - start)
    except Exception as error:
        return failure(error)


def main(method):
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # what a library prints must not pass for an answer
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    for line in sys.stdin:
        batch = json.loads(line)
        found = ours(batch) if method == OURS else [peer(method, series) for series in batch]
        print(json.dumps(found), file=answers, flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
