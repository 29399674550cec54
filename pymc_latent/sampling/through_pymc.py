"""Runs a sweep that includes PyMC's steps, through `pm.sample`."""

from typing import Any

import pymc as pm
from pymc.step_methods.compound import CompoundStep

from pymc_latent._compat import from_groups, partial_result, to_groups


class _Thinned(CompoundStep):
    """Sweeps `thin` times for each draw after tuning, so that the others are never stored."""

    def __init__(self, methods: list[Any], thin: int) -> None:
        super().__init__(methods)
        self.thin = thin

    def stop_tuning(self) -> None:
        super().stop_tuning()
        self.tune = False

    def step(self, point: Any) -> Any:
        for _ in range(0 if self.tune else self.thin - 1):
            point = super().step(point)[0]
        return super().step(point)


def sample_through_pymc(model: Any, steps: list[Any] | None, draws: int, thin: int, **options: Any) -> Any:
    """With no `steps`, PyMC chooses and initialises its own. A failure carries the draws so far as `idata`."""
    traces = {}
    step = None if steps is None else _Thinned(steps, thin)
    every = thin if step is None else 1

    def watch(trace: Any, draw: Any) -> None:
        traces[draw.chain] = trace

    try:
        result = pm.sample(
            draws * every, step=step, model=model, callback=watch, compute_convergence_checks=False, **options
        )
    except Exception as error:
        error.idata = _thinned(partial_result(model, list(traces.values()), options["tune"]), every)  # type: ignore[attr-defined]
        raise
    return _thinned(result, every)


def _thinned(result: Any, every: int) -> Any:
    if every == 1 or result is None:
        return result
    groups = to_groups(result)
    for name in ("posterior", "sample_stats"):
        kept = groups[name].isel(draw=slice(every - 1, None, every)).copy(deep=True)
        groups[name] = kept.assign_coords(draw=range(kept.sizes["draw"]))
    return from_groups(groups)
