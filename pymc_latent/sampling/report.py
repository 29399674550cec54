"""Reports which step method samples each variable, in the log and in `sample_stats`, in `pm.sample`'s format."""

import contextlib
import logging
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from pymc.step_methods.compound import CompoundStep, flatten_steps

from pymc_latent._compat import pymc_choices, reported_stat_name, to_groups
from pymc_latent.kernels.runtime.supply import LOG
from pymc_latent.sampling.mixing import Mixing
from pymc_latent.sampling.planning.assign import Plan
from pymc_latent.steps.ffbs import FFBS
from pymc_latent.steps.integrating import IntegratingStep
from pymc_latent.steps.joined import is_pymcs


def log_steps(model: Any, steps: Sequence[Any], chains: int, cores: int, compiled: bool = True) -> None:
    """Log how many chains run at a time, and each step with its variables."""
    at_once, steps = min(chains, cores), flatten_steps(CompoundStep(steps))
    kind = "Compiled" if compiled else "Multiprocess" if at_once > 1 else "Sequential"
    LOG.info(f"{kind} sampling ({_counted(chains, 'chain')} in {_counted(at_once, 'thread' if compiled else 'job')})")
    lines = [_label(model, type(step), step.vars) for step in steps]
    for line in lines if len(lines) == 1 else ["CompoundStep", *(f">{line}" for line in lines)]:
        LOG.info(line)


def slow_step_advice(plan: Plan, mixing: Mixing) -> str:
    """Name the step of PyMC's that the user gave the slowest variable, and say what to write instead.

    The result is empty if that variable has any other step.
    """
    values = {rv.name: plan.model.rvs_to_values[rv] for rv in plan.model.free_RVs}
    name = next((str(name) for name in mixing.names[mixing.ess.argsort()] if name in values), None)
    if name is None or mixing.disagreeing:
        return ""
    steps = [step for step in plan.given if values[name] in step.vars]
    if not steps or not all(map(is_pymcs, steps)):
        return ""
    advice = f"The slowest variable is '{name}', which PyMC's {type(steps[0]).__name__} moves given all the others."
    if (entry := plan.replacement(name)) is None:
        return advice
    advice += f" Leave it out of `step`, and it gets `pml.{entry.move.__name__}`"
    if entry.move is not FFBS and not (entry.integrated and issubclass(entry.move, IntegratingStep)):
        return f"{advice}."
    variables, integrated = (", ".join(v.name for v in some) for some in (entry.variables, entry.integrated))
    arguments = f"[{variables}], integrate=[{integrated}]" if integrated else f"[{variables}]"
    return f"{advice}. Or keep that step, and add `pml.{entry.move.__name__}({arguments})` beside it."


def _label(model: Any, method: type, values: Sequence[Any]) -> str:
    return f"{method.__name__}: [{', '.join(model.values_to_rvs[value].name for value in values)}]"


def name_steps_in_stats(result: Any, model: Any, steps: Sequence[Any]) -> None:
    """Label each sampler stat that several steps report, with a coordinate `<stat>_step` of step and variable names.

    The stat's dimension keeps its integer index. An empty `steps` means that PyMC assigned the step methods.
    """
    groups = [result[name] for name in to_groups(result) if name.endswith("sample_stats")]
    stacked = [(group, name, x) for group in groups for name, x in group.data_vars.items() if x.ndim > 2]
    if not stacked:
        return
    parts = [(type(s), s.vars, stats) for s in flatten_steps(CompoundStep(steps)) for stats in s.stats_dtypes]
    for method, values in ({} if steps else pymc_choices(model, [])).items():
        blocks = [values] if getattr(method, "default_blocked", True) else [[value] for value in values]
        parts += [(method, block, method.stats_dtypes_shapes) for block in blocks]
    labels: dict[str | None, list[str]] = {}
    seen: Counter[str] = Counter()
    for method, values, stats in parts:
        seen[label := _label(model, method, values)] += 1
        for key in stats:
            repeat = f" ({seen[label]})" if seen[label] > 1 else ""
            labels.setdefault(reported_stat_name(key, keep_warning_stat=True), []).append(label + repeat)
    for group, name, x in stacked:
        _, _, dim, *_ = x.dims
        if len(labels.get(name, ())) == x.sizes[dim] > 1:
            group.coords[f"{name}_step"] = dim, labels[name]


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


@contextlib.contextmanager
def silenced(quiet: bool) -> Iterator[None]:
    """Within this context, drop the calling thread's log messages below the level of a warning, if `quiet` is set."""
    thread = threading.get_ident()

    def only_warnings(record: logging.LogRecord) -> bool:
        return not quiet or threading.get_ident() != thread or record.levelno >= logging.WARNING

    LOG.addFilter(only_warnings)
    try:
        yield
    finally:
        LOG.removeFilter(only_warnings)
