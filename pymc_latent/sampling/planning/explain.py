"""Tells the user which step takes each variable, and why."""

from typing import Any

import pandas as pd

from pymc_latent._compat import goes_to_nutpie, pymc_choices
from pymc_latent.data.arguments import entry_point
from pymc_latent.reading.model import find_model
from pymc_latent.sampling.planning.assign import Plan
from pymc_latent.sampling.planning.given import sufficient
from pymc_latent.steps.compiled import CompiledStep, reasons_for
from pymc_latent.steps.metropolis import CompiledMetropolis
from pymc_latent.steps.nuts import CompiledNUTS


@entry_point
def explain(model: Any = None, step: Any = None) -> pd.DataFrame:
    """Return a table of the step that `sample` would give each free variable, and why."""
    model = find_model(model)
    plan = Plan(model, step).settled()
    rows: dict[str, tuple[str, str]] = {}

    def add(name: str, method: type, *reasons: str | None) -> None:
        rows.setdefault(name, (method.__name__, "; ".join(filter(None, [*reasons, plan.notes.get(name)]))))

    for chosen in sufficient(plan.steps):
        origin = "given in `step`" if chosen in plan.given else None
        reasons = reasons_for(chosen) if isinstance(chosen, CompiledStep) else {}
        declined = plan.declined if isinstance(chosen, CompiledMetropolis | CompiledNUTS) else {}
        for name in (model.values_to_rvs[value].name for value in chosen.vars):
            add(name, type(chosen), origin, reasons.get(name), declined.get(name))
    whole = "goes to nutpie, which is installed" if not plan.steps and goes_to_nutpie(model) else "PyMC's choice"
    for method, values in ({} if plan.complete else pymc_choices(model, sufficient(plan.steps))).items():
        for name in (model.values_to_rvs[value].name for value in values):
            rows.pop(name, None)
            add(name, method, whole, plan.declined.get(name))
    names = pd.Index([rv.name for rv in model.free_RVs], name="variable")
    return pd.DataFrame([rows[name] for name in names], index=names, columns=["step", "reason"])
