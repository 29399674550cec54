"""Sample with `pm.sample` itself, in the cases that the library's own sampling loop does not cover.

The cases are a model that is left entirely to PyMC or nutpie, a user's callback or trace backend, and population
samplers.
"""

from typing import Any, cast

import pymc as pm

from pymc_latent._compat import (
    beside_others,
    from_groups,
    goes_to_nutpie,
    keywords_for,
    needs_population,
    partial_result,
    pymc_choices,
    sample_with_nutpie,
    to_groups,
)
from pymc_latent._threads import checkpoint, is_cancellable
from pymc_latent.chains.step_state import StepState, data_of, data_put_back
from pymc_latent.graph.errors import Disagreement
from pymc_latent.kernels.runtime.supply import LOG
from pymc_latent.sampling.options import Options
from pymc_latent.sampling.planning.assign import Plan
from pymc_latent.sampling.planning.given import sufficient
from pymc_latent.steps.joined import JoinedSteps


class _Thinned(JoinedSteps):
    """A compound step that, after tuning, runs its steps `thin` times for each draw that `pm.sample` stores.

    `data` is a snapshot of the model's shared variables, which steps may change. It is restored when a chain begins or
    fails, since after Ctrl-C PyMC goes on to run the next chain or to build the result.
    """

    def __init__(self, methods: list[Any], thin: int, data: StepState) -> None:
        super().__init__(methods)
        self.thin, self._data = thin, data

    def set_rng(self, rng: Any) -> None:
        self._data.restore()
        super().set_rng(rng)

    def setup_chain(self, *arguments: Any, **keywords: Any) -> None:  # what PyMC calls in its place after 6.0
        self._data.restore()
        cast(Any, super()).setup_chain(*arguments, **keywords)

    def stop_tuning(self) -> None:
        super().stop_tuning()
        self.tune = False

    def step(self, point: Any) -> Any:
        try:
            for _ in range(0 if self.tune else self.thin - 1):
                checkpoint()
                point = super().step(point)[0]
            return super().step(point)
        except BaseException:
            self._data.restore()
            raise


def require_reach(plan: Plan, options: Options) -> None:
    """Raise a `ValueError` if the user gave a sampler option that cannot be applied to its step method.

    One case is an external `nuts_sampler`, which can only sample a whole model, when NUTS is one of several Gibbs
    steps. The other is a keyword such as `target_accept` for a step that the user has already constructed and passed in
    `step`.
    """
    if not (options.steps or options.external_sampler):
        return
    given = {getattr(step, "name", None) for step in plan.given}
    built = set() if plan.complete else {method.name for method in pymc_choices(plan.model, sufficient(plan.steps))}
    if options.external_sampler and "nuts" in given | built:
        raise ValueError(
            f"`nuts_sampler={options.external_sampler!r}` takes only a whole model, and here NUTS runs as one step of "
            "a sweep. Leave `nuts_sampler` out, or call `pm.sample`."
        )
    for name, keywords in options.steps.items():
        if keywords and name in given - built:
            listed = ", ".join(f"`{keyword}`" for keyword in keywords)
            raise ValueError(f"The `{name}` step in `step` is already built. Give {listed} to its constructor.")


def sample_through_pymc(
    model: Any, steps: list[Any] | None, draws: int, thin: int, options: Options, **keywords: Any
) -> Any:
    """Run `pm.sample` with these steps, keep every `thin`-th draw, and return the result.

    If `steps` is None, PyMC or nutpie chooses and initialises its own. An exception carries the draws so far as
    `idata`.
    """
    keywords |= options.for_pymc()
    if steps is None and options.steps:
        keywords |= keywords_for(pymc_choices(model, []), options.steps)
    # For a population of chains, PyMC takes a compound step apart and runs the parts itself.
    every = thin if steps is None or any(map(needs_population, steps)) else 1
    if every > 1 and ("trace" in keywords or not options.returns_inferencedata):
        raise ValueError("PyMC's trace would hold every draw here, so `thin` rules out `trace` and a `MultiTrace`.")
    suits = options.suit_nutpie and not keywords["initvals"] and keywords["tune"] > 0  # without tuning, it panics
    if is_cancellable():  # nutpie can be stopped from the main thread only
        keywords["nuts_sampler"] = "pymc"
    elif steps is None and suits and goes_to_nutpie(model):
        try:
            return _thinned(sample_with_nutpie(model, draws * every, **keywords), every)
        except Exception as error:  # PyMC's own sampler may still manage, or will say what is wrong
            LOG.info("nutpie could not sample the model, so PyMC does: %s", error)
    traces, callback = {}, keywords.get("callback")
    shared = data_of(model, steps or []) if steps or callback else []
    data, last = StepState(shared, []), keywords["tune"] + draws * every - 1

    def watch(trace: Any, draw: Any) -> None:
        traces[draw.chain] = trace
        try:
            checkpoint()
            if callback is not None:
                callback(trace=trace, draw=draw)
        except BaseException:
            data.restore()
            raise
        if draw.draw_idx == last:  # the data that a step has set reach neither the next chain nor the result
            data.restore()

    if steps is not None:
        sweep = _Thinned([beside_others(step, model) for step in steps], thin // every, data)
        keywords |= {"step": sweep, "nuts_sampler": "pymc"}
    if steps is not None or not options.external_sampler:
        keywords["callback"] = watch
    try:
        with data_put_back(shared):
            result = pm.sample(draws * every, model=model, **keywords)
    except Exception as error:
        if isinstance(cause := error.__cause__ or error, Disagreement):  # PyMC wraps an error from another process
            raise cause from None
        held = [] if "trace" in keywords else list(traces.values())  # a user's backend keeps its own draws
        error.idata = _thinned(partial_result(model, held, keywords["tune"]), every)  # type: ignore[attr-defined]
        raise
    return _thinned(result, every)


def _thinned(result: Any, every: int) -> Any:
    """Return a result with only every `every`-th draw after tuning."""
    if every == 1 or result is None:
        return result
    groups = to_groups(result)
    for name in groups.keys() & {"posterior", "unconstrained_posterior", "sample_stats"}:
        kept = groups[name].isel(draw=slice(every - 1, None, every)).copy(deep=True)
        groups[name] = kept.assign_coords(draw=range(kept.sizes["draw"]))
    return from_groups(groups)
