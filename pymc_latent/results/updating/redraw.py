"""Draws a model's states again on new data, given each of an earlier fit's draws of its parameters."""

import contextlib
import json
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc.util import get_random_generator

from pymc_latent._compat import from_groups, sampling_result, starting_values, to_groups
from pymc_latent._threads import single_threaded_blas
from pymc_latent._version import __version__
from pymc_latent.chains.chain import Draws
from pymc_latent.chains.compiled import CompiledSweep
from pymc_latent.chains.python import PythonSweep, point_recorder
from pymc_latent.chains.replay import CompiledReplay, PythonReplay, point_maker
from pymc_latent.chains.tuned import needs_tuning
from pymc_latent.chains.tuning import tuning_put_back
from pymc_latent.data.arguments import require_memory
from pymc_latent.data.notices import warn
from pymc_latent.graph.errors import Disagreement, Unreadable, faults_as_unreadable
from pymc_latent.graph.expression import Floats
from pymc_latent.reading.model import Structure, read_model
from pymc_latent.results.matching import Groups
from pymc_latent.results.rebuilding import UPDATE_ATTRIBUTE
from pymc_latent.results.updating.earlier import EarlierDraws
from pymc_latent.results.updating.held import StatesPlan
from pymc_latent.results.updating.settling import settle
from pymc_latent.sampling.chains import run_on_threads
from pymc_latent.sampling.diagnostics import ConvergenceWarning
from pymc_latent.sampling.fit import FORMAT_VERSION, recorded_variables, seed_text, step_names
from pymc_latent.sampling.log_densities import wanted_log_densities, with_log_densities
from pymc_latent.sampling.options import Options, checked_seed
from pymc_latent.storing.description import ATTRIBUTE, describe

_TUNING_DRAWS, _TUNING_SWEEPS = 30, 300  # the draws of a chain from which the steps tune, and their sweeps in all
_MOST_SWEEPS, _MOST_IN_PYTHON = 256, 64  # from each draw
_OF_OLD_DATA = ["lp", "energy"]  # sampler stats


def redraw_states(
    idata: Any,
    model: Any,
    *,
    random_seed: Any = None,
    cores: int = 1,
    step: Any = None,
    var_names: Sequence[str] | None = None,
    options: Options | None = None,
) -> Any:
    """Return the result for `model`, which holds new data, with the parameters' draws of `idata` and new states.

    Each draw's states come from their conditional given its parameters and the new data. The other arguments are as in
    `sample`. Whether the parameters still fit the data is not checked.
    """
    groups, seed, options, began = (
        to_groups(idata),
        checked_seed(random_seed),
        options or Options(),
        time.perf_counter(),
    )
    names = stored_names(groups, model) if var_names is None else list(var_names)
    log_densities = wanted_log_densities(model, options, names)
    with single_threaded_blas():
        redraw = _Redraw(groups, model, recorded_variables(model, names), step, options)
        drawn = redraw.draws(seed, cores)
    earlier = groups["posterior"]
    result = sampling_result(model, {"posterior": drawn}, {}, options.idata)
    new = to_groups(result)
    steps = json.loads(earlier.attrs.get("steps", "{}")) | redraw.step_names
    attrs = {key: value for key, value in earlier.attrs.items() if key != ATTRIBUTE} | new["posterior"].attrs
    attrs |= {
        "sampling_time": time.perf_counter() - began,
        "pymc_latent_version": __version__,
        "pymc_latent_format": FORMAT_VERSION,
        "random_seed": seed_text(seed),
        "steps": json.dumps({rv.name: steps.get(rv.name, "PyMC's choice") for rv in model.free_RVs}),
        UPDATE_ATTRIBUTE: earlier.attrs.get(UPDATE_ATTRIBUTE, 0.0),
    }
    attrs |= describe(model, redraw.plan.structure, {name: values[0, -1] for name, values in redraw.values.items()})
    labels = {dim: earlier[dim].to_numpy().copy() for dim in ("chain", "draw")}
    new["posterior"] = new["posterior"].assign_coords(labels).assign_attrs(attrs)
    if "sample_stats" in groups:  # they tell how the parameters were drawn
        new["sample_stats"] = groups["sample_stats"].drop_vars(_OF_OLD_DATA, errors="ignore").copy(deep=True)
    return with_log_densities(from_groups(new), model, log_densities, options)


def stored_names(groups: Groups, model: Any) -> list[str] | None:
    """Return the `var_names` that store what an earlier fit did, or None if it stored every variable that it drew."""
    posterior = groups["posterior"]
    if all(name in posterior for name in json.loads(posterior.attrs.get("steps", "{}"))):
        return None
    return [variable.name for variable in model.unobserved_RVs if variable.name in posterior] or None


def reading_of(model: Any) -> Structure | None:
    """Return the model as the compiled samplers read it, or None if they cannot."""
    with contextlib.suppress(Unreadable):
        return read_model(model)
    return None


class _Redraw:
    """The steps for a model's states, and the earlier draws from which they start.

    `values` (chain, draw, ...) holds every free variable by name. The states among them are overwritten as they move.
    """

    def __init__(self, groups: Groups, model: Any, recorded: list[Any], step: Any, options: Options) -> None:
        self._model, self._recorded, self._options = model, recorded, options
        structure = reading_of(model)
        start = structure.start if structure else starting_values(model, None, 0)
        self._earlier = EarlierDraws(groups, model, start)
        parameters = self._earlier.parameters(observed_shapes(model, structure))
        self._states = [rv for rv in model.free_RVs if rv not in parameters]
        self._moving = [*self._states, *(variable for variable in recorded if variable not in model.free_RVs)]
        self._shape = groups["posterior"].sizes["chain"], groups["posterior"].sizes["draw"]
        entries = sum(np.size(value) for value in start.values())
        require_memory(self._shape[0] * self._shape[1] * entries, "The draws", "Pass a result with fewer draws.")
        self.plan = StatesPlan(model, parameters, step, options)
        self.values: dict[str, Floats] = {}

    @property
    def step_names(self) -> dict[str, str]:
        return step_names(self._model, self.plan.moving)

    def draws(self, seed: Any, cores: int) -> dict[str, np.ndarray]:
        """Redraw the states, and return the draws (chain, draw, ...) of the variables to store."""
        rngs = get_random_generator(seed).spawn(self._shape[0])
        try:
            stored = self._compiled(rngs, cores) or self._in_python(rngs)
        except Disagreement as disagreement:
            if self.plan.by_hand or self.plan.structure is None or self.plan.structure.constrained:
                raise
            warn(f"{disagreement} Our draws are dropped, and PyMC's steps draw the states instead.")
            self.plan.hand_over(str(disagreement))
            stored = self._in_python(rngs)
        found = self.values | stored.posterior
        return {variable.name: found[variable.name].astype(variable.dtype, copy=False) for variable in self._recorded}

    def _storage(self, one_draw: Draws) -> Draws:
        """Lay out the earlier draws as `values`, and return storage for the new ones that shares their states."""
        self.values = {rv.name: self._earlier.values(rv) for rv in self._model.free_RVs}
        computed = {name: one for name, one in one_draw.posterior.items() if name not in self.values}
        room = Draws(computed, one_draw.stats).allocate(*self._shape)
        return Draws({name: (self.values | room.posterior)[name] for name in one_draw.posterior}, room.stats)

    def _of_chain(self, chain: int) -> dict[str, Floats]:
        return {name: values[chain] for name, values in self.values.items()}

    def _compiled(self, rngs: list[np.random.Generator], cores: int) -> Draws | None:
        """Redraw the states in compiled code. Return None if a step or a deterministic needs Python."""
        if (structure := self.plan.structure) is None or not self.plan.compiled:
            return None
        try:
            with faults_as_unreadable():
                outputs = {variable.name: structure.translator.expr(variable) for variable in self._moving}
        except Unreadable:
            return None
        is_exact = self.plan.is_exact
        first = [] if is_exact else self._earlier.continuation(structure)
        sweep = CompiledSweep(structure, self.plan.moving, outputs)
        stored = self._storage(sweep.one_draw)
        if not outputs:
            return stored
        chains = [CompiledReplay(sweep, self._of_chain(k), first, rng, stored[k]) for k, rng in enumerate(rngs)]
        tunes = not is_exact and needs_tuning(sweep.program)
        self._run(lambda work: run_on_threads(chains, work, cores), tunes, _MOST_SWEEPS)
        sweep.audit_densities(chains)
        try:
            sweep.audit_deterministics(chains)
        except Disagreement as disagreement:
            warn(f"{disagreement} The states are drawn again, with PyMC computing that.")
            return None
        return stored

    def _in_python(self, rngs: list[np.random.Generator]) -> Draws:
        model, to_point = self._model, point_maker(self._model)
        steps = self.plan.all_steps(self._options.steps, self._options.compile_kwargs)
        record = point_recorder(model, [variable.name for variable in self._moving or self._recorded])
        example = to_point({rv.name: self._earlier.values(rv, [0])[0, 0] for rv in model.free_RVs})
        with tuning_put_back(steps):
            sweep = PythonSweep(model, steps, record, example, fits_scales=True)
            stored = self._storage(sweep.one_draw)
            if self._moving:
                chains = [PythonReplay(sweep, self._of_chain(k), to_point, x, stored[k]) for k, x in enumerate(rngs)]
                self._run(lambda work: [*map(work, chains)], not self.plan.is_exact, _MOST_IN_PYTHON)
        return stored

    def _run(self, on_each_chain: Any, tunes: bool, most: int) -> None:
        """Tune the steps if they need it, and sweep from every draw until the states have their new conditional."""
        if tunes:
            draws = min(_TUNING_DRAWS, self._shape[1])
            on_each_chain(lambda chain: chain.tune(draws, _TUNING_SWEEPS // draws))

        def sweep(count: int) -> None:
            on_each_chain(lambda chain: chain.replay(count))

        names = [rv.name for rv in self._states if self.values[rv.name].size]
        if self.plan.is_exact or not names:
            sweep(1)
            return
        states = {name: self.values[name].reshape(self._shape[0] * self._shape[1], -1) for name in names}
        if slow := settle(sweep, states, {name: self._earlier.new_entries(name) for name in names}, most):
            warn(
                f"The state {slow[0]!r} has not settled after {most} sweeps from each draw, so it may still reflect "
                "the old data. Use `refit=True`, or give it a better step.",
                ConvergenceWarning,
            )


def observed_shapes(model: Any, structure: Structure | None) -> dict[str, tuple[int, ...]]:
    """Return the shape of each observed variable, by name. One with missing values counts whole."""
    whole = [model.named_vars.get(rv.name.removesuffix("_observed"), rv) for rv in model.observed_RVs]
    with contextlib.suppress(Unreadable), faults_as_unreadable():
        if structure is not None:
            return {variable.name: structure.translator.expr(variable).shape for variable in whole}
    return {rv.name: tuple(model.rvs_to_values[rv].shape.eval(mode="FAST_COMPILE")) for rv in model.observed_RVs}
