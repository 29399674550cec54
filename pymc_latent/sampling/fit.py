"""Sample one model: assign step methods to its variables, run the chains and build the result."""

import copy
import json
import numbers
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.util import get_random_generator

from pymc_latent._compat import needs_population, own_choices, sampling_result, starting_points, to_groups
from pymc_latent._version import __version__
from pymc_latent.blocks.conditionals.clamping import warn_of_clamped_draws
from pymc_latent.chains.compiled import CompiledChain, CompiledSweep
from pymc_latent.chains.processes import python_chains
from pymc_latent.chains.python import PythonSweep, point_recorder
from pymc_latent.chains.step_state import data_put_back
from pymc_latent.chains.tuned import TunedMoves
from pymc_latent.chains.tuning import tuning_put_back
from pymc_latent.data.arguments import require_memory
from pymc_latent.data.notices import warn
from pymc_latent.graph.errors import Disagreement, Unreadable, faults_as_unreadable
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.sampling.chains import Chains, Run
from pymc_latent.sampling.diagnostics import check_result
from pymc_latent.sampling.lengths import Lengths, TunedStoppingRule, require_counts
from pymc_latent.sampling.log_densities import wanted_log_densities, with_log_densities
from pymc_latent.sampling.options import Options
from pymc_latent.sampling.planning.assign import Plan
from pymc_latent.sampling.planning.given import compiled_parts, sufficient
from pymc_latent.sampling.planning.pilot import checked_entries
from pymc_latent.sampling.report import log_steps, name_steps_in_stats, silenced, slow_step_advice
from pymc_latent.sampling.through_pymc import require_reach, sample_through_pymc
from pymc_latent.sampling.warm_start import TUNING_ATTRIBUTE, WarmStart
from pymc_latent.steps.compiled import CompiledStep, blocks_as_sampled, sweep_updates
from pymc_latent.storing.description import describe
from pymc_latent.sweep.starts.dispersal import Dispersal
from pymc_latent.sweep.starts.modes import ModeSearch, mode_searches
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.term import Variable

FORMAT_VERSION = 1  # of what a result records about itself
_MOST_CHAINS = 50_000
_LEAST_KEPT_TUNING = 500  # sweeps


@dataclass(frozen=True)
class Settings:
    """The arguments of `sample` that decide what is drawn and kept."""

    lengths: Lengths
    chains: int
    var_names: list[str] | None
    compute_convergence_checks: bool

    @staticmethod
    def checked(
        draws: int | None,
        tune: int | None,
        chains: int,
        thin: int | None,
        var_names: Any,
        checks: bool,
        keeps_warmup: bool = False,
        target_ess: float | None = None,
    ) -> "Settings":
        """Validate these arguments of `sample` and return them as `Settings`."""
        require_counts(chains=chains)
        lengths = Lengths.checked(draws, tune, thin, target_ess, int(chains), keeps_warmup)
        if chains > _MOST_CHAINS:
            raise ValueError(f"`chains` is {chains:,}, and at most {_MOST_CHAINS:,} can run. Use fewer, longer chains.")
        names = [var_names] if isinstance(var_names, str) else None if var_names is None else list(map(str, var_names))
        return Settings(lengths, int(chains), names, bool(checks))


class Fit:
    """A PyMC model prepared for sampling, with its step methods chosen and the variables to store.

    `sweep` is one Gibbs iteration over all the steps, in compiled form. It is None if a step, a stored variable or a
    sampling option needs Python. If there is a sweep, run the chains from `chains()` and pass the outcome to
    `complete`, which builds the result. Otherwise `complete` does all the sampling itself. With `warm`, the chains
    start where those of an earlier fit ended.
    """

    def __init__(
        self, model: Any, step: Any, settings: Settings, options: Options | None = None, warm: WarmStart | None = None
    ) -> None:
        self.model, self.settings, self.options, self._warm = model, settings, options or Options(), warm
        self._log_densities = wanted_log_densities(model, self.options, settings.var_names)
        self._recorded = recorded_variables(model, settings.var_names)
        # A slow variable holds back the others, so a run that chooses its length also watches those it does not store.
        self._watched = [rv for rv in model.free_RVs if settings.lengths.chosen and rv not in self._recorded]
        self.plan = Plan(model, step, self.options.nuts_tuning, self.options.compiled_nuts)
        if self.options.idata.get("include_transformed") and settings.var_names is None:
            self._recorded += _transformed(model)
        outputs = self._outputs()
        self._require_memory(outputs)
        began = time.perf_counter()
        # A pilot run would only repeat the earlier fit's, if that kept the same steps.
        is_settled = warm is not None and warm.steps == step_names(model, self.plan.steps)
        structure, self.sweep = (self.plan if is_settled else self.plan.settled()).structure, None
        self._pilot_seconds = time.perf_counter() - began
        if structure is not None and self.plan.compiled and outputs is not None and not self.options.needs_pymc:
            self.sweep = CompiledSweep(structure, self.plan.steps, outputs)

    def reload(self) -> None:
        """Load the model's current observed data into the sampler, so that it can be reused for a new series.

        This affects only the observed variables that were marked as reloadable when the model was analysed. Other data
        are constants of the sampler.
        """
        if self.plan.structure is not None:
            self.plan.structure.reload_observations()

    def chains(self, seed: Any, initvals: Sequence[Any] | None = None) -> Chains:
        """Create the MCMC chains of the compiled sampler, each with its starting point and random generator.

        The chains have not been run yet.
        """
        assert self.sweep is not None
        rngs = self._streams(seed)
        return self._chains(self.sweep, self._starts(rngs, initvals), rngs, CompiledChain)

    def run(self, seed: Any, initvals: Sequence[Any] | None, cores: int, progressbar: bool) -> Run:
        """Run the compiled chains: with an earlier fit's tuning if they converge with it, and else as a new fit."""
        if chains := self._tuned_chains(seed):
            run = chains.run(cores, progressbar)
            if run.mixing is None or not run.mixing.failing.any():
                return run
            self._warm = None
        return self.chains(seed, initvals).run(cores, progressbar)

    def _tuned_chains(self, seed: Any) -> Chains | None:
        """Create chains with an earlier fit's last draws and tuning. Return None unless both suit this model."""
        sweep, warm = self.sweep, self._warm
        if sweep is None or warm is None or self.options.keeps_warmup or self.options.nuts_tuning:
            return None
        if not (tuning := warm.tuning(sweep.program)) or not (starts := self._warm_states()):
            return None
        pairs, lengths = list(zip(starts, self._streams(seed), strict=True)), warm.shortened(self.settings.lengths)
        chains = Chains(sweep, pairs, CompiledChain, lengths, False, partial(TunedStoppingRule, thin=warm.thin))
        for chain in chains.chains:
            assert isinstance(chain, CompiledChain)
            tuning.start(chain)
        return chains

    def _warm_states(self) -> list[State] | None:
        structure = self.plan.structure
        return self._warm.states(structure, self.settings.chains) if self._warm and structure else None

    def _chains(self, sweep: Any, starts: list[Any], rngs: list[np.random.Generator], new_chain: Any) -> Chains:
        pairs = list(zip(starts, rngs, strict=True))
        return Chains(sweep, pairs, new_chain, self.settings.lengths, self.options.keeps_warmup)

    def complete(
        self, run: Run | None, seed: Any, initvals: Sequence[Any] | None, cores: int, progressbar: bool | str
    ) -> Any:
        """Finish sampling, warn of poor convergence, and return the result in the form that `pm.sample` returns.

        `run` holds the draws of the compiled chains. Before they are accepted, the library's log-density and
        deterministics are compared with PyMC's at some of those draws. If the log-densities differ, the model is
        sampled again by PyMC's step methods. If only a deterministic differs, it is sampled again with PyMC computing
        the deterministics.

        If `run` is None, nothing has been sampled yet, and the step methods are now run from Python. An exception
        raised by sampling carries the draws so far as its attribute `idata`.
        """
        try:
            if run is None or not _despite_ctrl_c(self._upheld, run):
                return self._in_python(seed, initvals, cores, progressbar)
        except Disagreement as disagreement:
            if run is not None and isinstance(run.stopped_by, KeyboardInterrupt):
                raise
            return self._handed_over(disagreement)._in_python(seed, initvals, cores, progressbar)
        return self._result(run, self.plan.steps, seed)

    def _upheld(self, run: Run) -> bool:
        """Check the compiled sampler's computations against PyMC's, and return whether to keep its draws.

        The check is made at some of the draws in `run`. If the log-densities differ, `Disagreement` is raised. If only
        a deterministic differs, the answer is False, since the same step methods can then run again with PyMC computing
        the deterministics.
        """
        assert self.sweep is not None
        if run.operation_raised:  # it would raise in the audit too, and hide the failure that names the step
            return True
        self.sweep.audit_densities(run.chains)
        try:
            self.sweep.audit_deterministics(run.chains)
        except Disagreement as disagreement:
            if run.stopped_by is not None:
                raise
            warn(f"{disagreement} The model is sampled again, with PyMC computing that.")
            return False
        return True

    def _handed_over(self, disagreement: Disagreement) -> "Fit":
        """Return a copy of this fit in which PyMC's step methods replace the library's, and warn of that.

        This is the fallback when the library's log-density has been found to disagree with PyMC's. `Disagreement` is
        raised instead if the user chose the library's steps explicitly, or if the model has a Markov chain or
        noise with a singular covariance, which PyMC's steps cannot sample.
        """
        if self.plan.by_hand:
            raise Disagreement(f"{disagreement} The draws are not kept. Leave our steps out of `step`.") from None
        if self.plan.structure is not None and self.plan.structure.constrained:
            raise Disagreement(f"{disagreement} PyMC's own steps cannot sample singular noise either.") from None
        if chains := [rv.name for rv in self.model.free_RVs if family(rv) is Family.MARKOV_CHAIN]:
            raise Disagreement(f"{disagreement} No step of PyMC's suits the Markov chain '{chains[0]}'.") from None
        warn(f"{disagreement} Our draws are dropped, and PyMC samples the model instead.")
        fit = copy.copy(self)
        fit.plan, fit.sweep = copy.copy(self.plan), None
        fit.plan.hand_over(str(disagreement))
        return fit

    def _result(self, run: Run, steps: list[Any], seed: Any) -> Any:
        """Convert the chains' draws to the result that `pm.sample` would return.

        If a chain failed, its exception is raised, with the partial result as the attribute `idata`. After Ctrl-C, the
        draws so far are returned with a warning.
        """
        result = None
        if not run.empty:
            groups = dict(sorted(run.groups.items()))
            for name in ("posterior", "warmup_posterior"):
                groups[name] = {v.name: groups[name][v.name].astype(v.dtype, copy=False) for v in self._recorded}
            attrs = {"sampling_time": run.seconds + self._pilot_seconds, "tuning_steps": run.stage.burn_in}
            result = _despite_ctrl_c(sampling_result, self.model, groups, attrs, self.options.idata)
            result = _despite_ctrl_c(self._finished, result, steps, seed, run.stage.thin, run)
        if isinstance(run.stopped_by, KeyboardInterrupt) and result is not None:
            tuning = " The steps were still tuning, so take them as a rough guide only." if run.stage.tuning else ""
            warn(f"Sampling was interrupted: these are the draws so far.{tuning}")
        elif run.stopped_by is not None:
            run.stopped_by.idata = result  # type: ignore[attr-defined]
            raise run.stopped_by
        else:
            _despite_ctrl_c(self._check, result, run)
        return result

    def _check(self, result: Any, run: Run | None = None) -> None:
        if "posterior" in to_groups(result):
            blocks = [block for step in compiled_parts(self.plan.steps) for block in blocks_as_sampled(step)]
            warn_of_clamped_draws(blocks, partial(self._draws_of, result["posterior"], run))
            convergence = self.settings.compute_convergence_checks and not self.options.quiet
            advise = partial(slow_step_advice, self.plan)
            check_result(result, self.model, convergence, self.settings.lengths, run.mixing if run else None, advise)

    def _draws_of(self, posterior: Any, run: Run | None, variable: Variable) -> np.ndarray:
        """Return a variable's draws from `posterior`, or, if it was not stored, the few kept to check the log-density.

        Only compiled chains keep such draws, so the result may be empty.
        """
        if variable.name in posterior:
            return posterior[variable.name].to_numpy()
        chains = [chain for chain in run.chains if isinstance(chain, CompiledChain)] if run else []
        if self.sweep is None or not chains:
            return np.zeros(0)
        kept = np.concatenate([chain.machine.kept(self.sweep.keep.draws) for chain in chains])
        return kept[..., np.isin(self.sweep.keep.draws.leaves, variable.leaves.ids)]

    def _in_python(self, seed: Any, initvals: Sequence[Any] | None, cores: int, progressbar: bool | str) -> Any:
        """Sample the model with a Python loop over its step methods, and return the result.

        Variables that have not been assigned a step get one of PyMC's. The loop is normally the library's own. It is
        left to `pm.sample` in three cases: PyMC takes the whole model, by NUTS or for fixed lengths; an option such as
        `callback` needs PyMC's machinery; or a step is a population method, which reads the other chains. A run of
        `pm.sample` cannot be continued, so it keeps the lengths that it begins with.
        """
        plan, options, rngs = self.plan, self.options, self._streams(seed)
        choices = None if plan.steps else own_choices(self.model, [])
        all_nuts = list(choices or ()) == [pm.NUTS]  # which has its own `init`
        if plan.structure is not None and not all_nuts:
            points = [plan.structure.point(state) for state in self._starts(rngs, initvals)]
            initvals = [{rv.name: point(rv).astype(rv.dtype) for rv in self.model.free_RVs} for point in points]
        if choices is not None and (all_nuts or options.needs_pymc or not self.settings.lengths.chosen):
            return self.by_pymc_alone(seed, initvals, cores, progressbar)
        require_reach(plan, options)
        steps = plan.all_steps(options.steps, options.compile_kwargs)
        with silenced(options.quiet):
            plan.log_replacements(steps)
        with tuning_put_back(steps):
            if options.needs_pymc or any(map(needs_population, steps)):
                return self._run_pymc(steps, seed, rngs[0], initvals=initvals, cores=cores, progressbar=progressbar)
            rngs = rngs[0].spawn(len(rngs))  # the streams that `pm.sample` makes of the seed above
            run = self._run_python(steps, rngs, initvals, cores, bool(progressbar))
        if isinstance(run.stopped_by, Disagreement):  # our steps audit themselves as they run
            raise run.stopped_by
        return self._result(run, steps, seed)

    def _run_python(
        self, steps: list[Any], rngs: list[np.random.Generator], initvals: Any, cores: int, progressbar: bool
    ) -> Run:
        """Run a chain of these steps for each random generator, in the library's own Python loop."""
        options = self.options
        starts = starting_points(self.model, initvals, rngs)
        keeps_warnings, chosen = options.keywords.get("keep_warning_stat", False), self.settings.lengths.chosen
        sweep = PythonSweep(self.model, steps, self._python_recorder(), starts[0], keeps_warnings, "tune" in chosen)
        processes = python_chains(sweep, len(rngs), cores, options.keywords)
        with silenced(options.quiet), data_put_back(sweep.data), processes as new_chain:
            log_steps(self.model, sweep.steps, len(rngs), cores, compiled=False)
            chains = self._chains(sweep, starts, rngs, new_chain)
            return chains.run(cores, progressbar, partial(slow_step_advice, self.plan))

    def _python_recorder(self) -> Callable[[Any], dict[str, np.ndarray]]:
        """Return a function that maps a PyMC point to the values to record for that draw, by variable name.

        These are the variables to store. If the run's length is chosen automatically, they also include a few entries
        of every other free variable, to monitor convergence.
        """
        record = point_recorder(self.model, [variable.name for variable in [*self._recorded, *self._watched]])

        def with_watched(point: Any) -> dict[str, np.ndarray]:
            values = record(point)
            return values | {rv.name: _some_entries(values[rv.name]) for rv in self._watched}

        return with_watched if self._watched else record

    def by_pymc_alone(self, seed: Any, initvals: Sequence[Any] | None, cores: int, progressbar: bool | str) -> Any:
        """Sample the whole model with `pm.sample` and the user's options, using none of the library's steps."""
        # Other samplers than PyMC's own take one start for all chains.
        start = initvals[0] if initvals and all(given is initvals[0] for given in initvals) else initvals
        keywords = {"initvals": start, "cores": cores, "progressbar": progressbar}
        return self._run_pymc([], seed, self._streams(seed)[0], **keywords)

    def _run_pymc(self, steps: list[Any], seed: Any, rng: np.random.Generator, **keywords: Any) -> Any:
        """Call `pm.sample` with these steps, or with none to let PyMC choose, and return the finished result."""
        s, ours = self.settings, self.options.returns_inferencedata
        keywords |= {"tune": s.lengths.tune, "chains": s.chains, "random_seed": rng, "var_names": s.var_names}
        keywords["compute_convergence_checks"] = s.compute_convergence_checks and not ours
        result = sample_through_pymc(
            self.model, steps or None, s.lengths.draws, s.lengths.thin, self.options, **keywords
        )
        if ours:
            self._check(result := self._finished(result, steps, seed, s.lengths.thin))
        return result

    def _streams(self, seed: Any) -> list[np.random.Generator]:
        return get_random_generator(seed).spawn(self.settings.chains)

    def _starts(self, rngs: list[np.random.Generator], initvals: Sequence[Any] | None) -> list[State]:
        if starts := self._warm_states():
            return starts
        given, searches = initvals or [None] * len(rngs), self._searches
        starts = self._dispersal.states(given, rngs)
        for search in searches:
            starts = [x if fixed else search.improve(x, rng) for x, fixed, rng in zip(starts, given, rngs, strict=True)]
        return starts

    @cached_property
    def _searches(self) -> list[ModeSearch]:
        """The searches for a good posterior mode in which to start the chains, one for each factor model.

        The list is empty if the model sets any `initval`.
        """
        if any(value is not None for value in self.model.rvs_to_initial_values.values()):
            return []
        return mode_searches(sweep_updates([step for step in self.plan.steps if isinstance(step, CompiledStep)]))

    @cached_property
    def _dispersal(self) -> Dispersal:
        assert self.plan.structure is not None
        return Dispersal(self.plan.structure)

    def _outputs(self) -> dict[str, Expr] | None:
        """Translate the variables to record at each draw into expressions that the compiled sampler can evaluate.

        They are returned by name, and include entries that are recorded only to monitor convergence. Return None if the
        model or any of these variables cannot be translated, in which case PyMC has to compute the values.
        """
        if self.plan.structure is None:
            return None
        try:
            with faults_as_unreadable():
                expr = self.plan.structure.translator.expr
                watched = {rv.name: _some_entries(expr(rv)) for rv in self._watched}
                return {variable.name: expr(variable) for variable in self._recorded} | watched
        except Unreadable:
            return None

    def _require_memory(self, outputs: dict[str, Expr] | None) -> None:
        """Raise a `MemoryError` before sampling if the draws would not fit in the free memory."""
        sizes = {name: value.size for name, value in (outputs or self.model.initial_point(0)).items()}
        kept = self.settings.lengths.draws + self.settings.lengths.tune * self.options.keeps_warmup
        largest = max(sizes, key=sizes.__getitem__, default="")
        way_out = f"Keep fewer `draws` with a larger `thin`, or leave '{largest}' out of `var_names`."
        require_memory(self.settings.chains * kept * sum(sizes.values()), "The draws", way_out)

    def _finished(self, result: Any, steps: list[Any], seed: Any, thin: int, run: Run | None = None) -> Any:
        """Add to a result the pointwise log-densities that were asked for, and the record of how it was made.

        The record has the version, seed, steps and thinning, and describes a factory's model, in attributes that NetCDF
        can hold.
        """
        name_steps_in_stats(result, self.model, steps)
        model = self.model
        result = with_log_densities(result, model, self._log_densities, self.options)
        assigned = step_names(model, steps)
        described = result["posterior" if "posterior" in to_groups(result) else "warmup_posterior"].attrs
        whole = "nutpie" if described.get("inference_library") == "nutpie" else "PyMC's choice"
        described |= {
            "pymc_latent_version": __version__,
            "pymc_latent_format": FORMAT_VERSION,
            "random_seed": seed_text(seed),
            "steps": json.dumps({rv.name: assigned.get(rv.name, whole) for rv in model.free_RVs}),
            "thin": thin,
        }
        described |= describe(model, self.plan.structure, self._some_draw(result, run)) | self._tuning(run)
        return result

    def _tuning(self, run: Run | None) -> dict[str, str]:
        """Return the attribute that holds the compiled moves' tuning, if they have had enough to be worth keeping."""
        if run is None or run.stopped_by is not None or not isinstance(chain := run.chains[0], CompiledChain):
            return {}
        if chain.tuning_length >= _LEAST_KEPT_TUNING:
            tuned = TunedMoves.of(chain)
        else:
            tuned = self._warm.tuning(chain.machine.program) if self._warm else None
        return {TUNING_ATTRIBUTE: tuned.text()} if tuned else {}

    def _some_draw(self, result: Any, run: Run | None) -> dict[str, Any] | None:
        """Return the values of all the free variables at one draw, or None if neither result nor chains hold them."""
        posterior, rvs = to_groups(result).get("posterior", ()), self.model.free_RVs
        if all(rv.name in posterior for rv in rvs):
            return {rv.name: posterior[rv.name].to_numpy()[0, -1] for rv in rvs}
        if run is None or self.plan.structure is None or not isinstance(chain := run.chains[0], CompiledChain):
            return None
        structure, state = self.plan.structure, State(self.plan.structure.graph)
        state[structure.leaves(structure.variables)] = chain.machine.state()
        point = structure.point(state)
        return {rv.name: np.asarray(point(rv)) for rv in rvs}


def step_names(model: Any, steps: list[Any]) -> dict[str, str]:
    """Return the class name of the first of `steps` that samples each free variable, by the variable's name."""
    backwards = reversed(sufficient(steps))
    return {model.values_to_rvs[value].name: type(step).__name__ for step in backwards for value in step.vars}


def seed_text(seed: Any) -> str:
    """Return a seed as a result records it: JSON, or the type of a generator."""
    is_plain = isinstance(seed, numbers.Integral | list | tuple | np.ndarray)
    return json.dumps(np.asarray(seed).tolist()) if is_plain else type(seed).__name__


def _despite_ctrl_c(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return `function(*arguments)`, retrying once if Ctrl-C interrupts it, so that finished draws are not lost."""
    try:
        return function(*arguments)
    except KeyboardInterrupt:
        return function(*arguments)


def _some_entries(values: Any) -> Any:
    return values.ravel()[checked_entries(values.size)]


def recorded_variables(model: Any, names: list[str] | None) -> list[Any]:
    """Return the free variables and deterministics to store: those in `names`, or all if that is None."""
    known = [variable.name for variable in model.unobserved_RVs]
    if unknown := [name for name in names or () if name not in known]:
        raise ValueError(f"`var_names` has {unknown[0]!r}, which is not among the model's variables {known}.")
    variables = [variable for variable in model.unobserved_RVs if names is None or variable.name in names]
    if not variables:
        raise ValueError("There is nothing to sample: no free variable or deterministic would be stored.")
    return variables


def _transformed(model: Any) -> list[Any]:
    """Return the unconstrained form of each transformed free variable, under PyMC's name, such as `sigma_log__`."""
    return [
        transform.forward(rv, *rv.owner.inputs).copy(name=model.rvs_to_values[rv].name)
        for rv in model.free_RVs
        if (transform := model.rvs_to_transforms[rv]) is not None
    ]
